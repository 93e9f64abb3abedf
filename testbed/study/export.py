"""Votes out of the database: as a table, or in the forms that `testbed fit` reads."""

import json
import os
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from functools import cache
from pathlib import Path
from statistics import fmean
from typing import Any

from testbed.assessment.models import find_model
from testbed.errors import InputError, InputWarning, unreadable
from testbed.quality import fullreference
from testbed.results.files import Cell, csv_text
from testbed.results.playbacks import playback_from
from testbed.scenario.models import PLAYBACK_MODELS
from testbed.study.validity import RATED_EARLY

Vote = dict[str, Any]
DATABASE_VARIABLE = "TESTBED_DATABASE"
MODEL_PREFIX = "model_"
_FIRST = ("subject", "stimulus", "source", "condition", "quality")
_SQLITE = b"SQLite format 3\0"


def is_database(place: str) -> bool:
    if "://" in place or Path(place).is_dir():
        return True
    try:
        with Path(place).open("rb") as file:
            return file.read(len(_SQLITE)) == _SQLITE
    except OSError as error:
        raise unreadable(error, place) from None


def stored_votes(place: str, study: str | None, synthetic: bool = False) -> list[Vote]:
    """From a URL, an SQLite file, or a study's folder. A rehearsal's come if asked for, or if there are no others."""
    from testbed.study import places, storage

    if os.path.isdir(place):  # noqa: PTH112 (it never raises)
        place, named = places.to_read(Path(place), os.environ.get(DATABASE_VARIABLE))
        study = study or named
    with closing(storage.Database(place)) as database:
        every = database.votes(study)
    synthetic |= all(vote["synthetic"] for vote in every)
    if not (votes := [vote for vote in every if vote["synthetic"] == synthetic]):
        raise InputError(f"there are no {'synthetic votes' if every else 'votes yet'}", "", database.shown)
    if not synthetic and (others := len(every) - len(votes)):
        warnings.warn(
            f"{others} votes of a rehearsal are left out; --synthetic gives those", InputWarning, stacklevel=1
        )
    if others := sum(map(_has_vmaf_for_another_screen, votes)):
        said = (
            f"{others} votes hold a VMAF that was not taken for the study's screen, {votes[0]['screen']}; "
            "the column vmaf_screen tells which"
        )
        warnings.warn(said, InputWarning, stacklevel=1)
    return votes


def long_rows(votes: Sequence[Vote]) -> list[list[Cell]]:
    """A header, and a row for each vote. Each model's column holds its MOS.

    Where the votes hold VMAF for several screens, only that for the study's screen becomes a model's MOS. A measure
    of the whole clip becomes none for a subject who saw only a part.
    """
    # `qoe` goes by VMAF or else by bit rate. Prepared and streamed clips can be compared only by the same one.
    by_bitrate = any("run" in vote["facts"] and _lacks_vmaf(_playback(vote)) for vote in votes)
    vmaf_screens = {vote["facts"].get("vmaf_screen") for vote in votes} - {None}
    rows = []
    for vote in votes:
        facts = dict(vote["facts"])
        playback, measures, network = _playback(vote), facts.pop("measures", {}), facts.pop("network", None)
        row = {name: vote[name] for name in _FIRST} | {"content_vote": vote["content"]}
        row |= {name: facts[name] for name in ("valid", "invalid_reason")}
        row |= {name: vote[name] for name in ("step", "revision", "time", "synthetic")}
        row |= {name: value for name, value in facts.items() if name not in ("playback", "tab")} | {
            "asked_link": json.dumps(network) if network else None
        }
        row |= {name: playback["segments"][-1][name] for name in ("width", "height", "fps") if playback["segments"]}
        row["study_screen"] = vote["screen"]
        row |= {f"form_{name}": answer for name, answer in vote["form"].items()} | measures
        if facts.get("watched_pct", 100) == 100:
            row |= {MODEL_PREFIX + name: fullreference.to_mos(name, score) for name, score in measures.items()}
        if len(vmaf_screens) > 1 and _has_vmaf_for_another_screen(vote):
            row.pop(MODEL_PREFIX + "vmaf", None)
        if by_bitrate:
            playback["segments"] = [segment | {"vmaf": None} for segment in playback["segments"]]
        if vote["quality"] is not None:
            row |= _modelled(json.dumps(playback))
        rows.append(row)
    header = list(dict.fromkeys(name for row in rows for name in row))
    return [list(header), *([row.get(name) for name in header] for row in rows)]


def exported(votes: Sequence[Vote], form: str, stimuli: Path | None) -> str:
    """The votes as text. Only the `long` form can mark a vote as invalid, so the others leave those out."""
    valid = [vote for vote in votes if _is_usable(vote, form)]
    if len(valid) < len(votes):
        fate = "have `valid` false" if form == "long" else "are left out; the long form gives the reasons"
        warnings.warn(f"{len(votes) - len(valid)} of {len(votes)} votes are invalid, and {fate}", InputWarning, 1)
    if form == "long":
        return csv_text(long_rows(votes))
    votes = valid
    groups: defaultdict[Any, list[Vote]] = defaultdict(list)
    for vote in votes:
        groups[vote["stimulus"], json.dumps(_playback(vote)) if form == "playbacks" else ""].append(vote)
    if form == "wide":
        subjects = sorted({vote["subject"] for vote in votes})
        header = ["stimulus", "source", "condition", "reference", "synthetic", *(f"s{subject}" for subject in subjects)]
        rows = (
            [
                name,
                same[0]["source"],
                same[0]["condition"],
                same[0]["facts"]["reference"],
                _synthetic(same),
                *map({vote["subject"]: vote["quality"] for vote in same}.get, subjects),
            ]
            for (name, _), same in sorted(groups.items())
        )
        return csv_text([header]) + csv_text(rows)
    rated = [(same[0], fmean(vote["quality"] for vote in same), same) for _, same in sorted(groups.items())]
    if form == "videos":
        films = [
            (str((stimuli or Path()) / v["facts"]["file"]), mos, v["source"], _synthetic(same))
            for v, mos, same in rated
            if "file" in v["facts"]
        ]
        return csv_text([("video", "rating", "source", "synthetic"), *films])
    return "".join(
        json.dumps(
            _playback(v) | {"content": v["source"], "rating": mos, "votes": len(same), "synthetic": _synthetic(same)}
        )
        + "\n"
        for v, mos, same in rated
        if _playback(v)["segments"]
    )


def _is_usable(vote: Vote, form: str) -> bool:
    """A vote that was cast early is wrong for its condition, but right for its playback, which ends there."""
    facts = vote["facts"]
    # This fault is listed last, so a reason that begins with it has no other.
    return facts["valid"] or (form == "playbacks" and facts["invalid_reason"].startswith(RATED_EARLY))


def _lacks_vmaf(playback: dict[str, Any]) -> bool:
    return any("vmaf" not in segment for segment in playback["segments"])


def _playback(vote: Vote) -> dict[str, Any]:
    """What the subject was shown, on the study's screen."""
    facts = vote["facts"]
    device = "phone" if facts.get("device") == "phone" else "pc"
    playback = {**facts["playback"], "id": vote["stimulus"], "device": device, "screen": vote["screen"]}
    if _has_vmaf_for_another_screen(vote):
        playback["segments"] = [dict(segment) for segment in playback["segments"]]
        for segment in playback["segments"]:
            if "vmaf" in segment:
                # No model reads this key.
                segment["vmaf_for_another_screen"] = segment.pop("vmaf")
    return playback


def _has_vmaf_for_another_screen(vote: Vote) -> bool:
    return vote["facts"].get("vmaf_screen") not in (None, vote["screen"])


def _synthetic(votes: Sequence[Vote]) -> bool:
    return any(vote["synthetic"] for vote in votes)


@cache
def _modelled(playback: str) -> dict[str, float]:
    """Empty for one that a browser's notes have made impossible."""
    try:
        played = playback_from(json.loads(playback))
    except InputError:
        return {}
    return {MODEL_PREFIX + name: find_model(name).whole(played)[1] for name in PLAYBACK_MODELS}
