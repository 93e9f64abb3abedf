"""Makes a study's stimuli, each once, and their manifest."""

import hashlib
import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

from filelock import FileLock

from testbed.assessment.pictures.film import write_film
from testbed.assessment.pictures.stored import screen_of, settings_of
from testbed.assessment.video_file import measure
from testbed.errors import InputError, nearest, writing
from testbed.media import cache, packaging
from testbed.media.clip import Clip
from testbed.media.recipe import FIRST_METHOD, OUTDATED, Recipe
from testbed.processes import cores
from testbed.results.files import csv_text, replace_file
from testbed.results.run import HostFolder, RunFolder
from testbed.scenario.plan import derive_seed
from testbed.study.impairing import impair
from testbed.study.loading import Stimulus, StudyFile
from testbed.study.plan import used_stimuli
from testbed.study.schema import Recording

# Goes up whenever the same study gives other stimuli.
_METHOD = 1
_AFRESH = "if nobody has voted yet, remove the folder of stimuli to have all made afresh"
_COLUMNS = (
    "stimulus",
    "source",
    "condition",
    "file",
    "duration_s",
    "codec",
    "bitrate_kbps",
    "asked_loss_pct",
    "loss_pct",
    "freezes",
    "frozen_s",
    "freeze_list",
    "si",
    "ti",
)
Facts = dict[str, Any]


def key_of(study: StudyFile, stimulus: Stimulus) -> str:
    """The same for the same stimulus, wherever its files lie."""
    if recording := stimulus.recording:
        parts: list[Any] = [cache.content_sha256(_viewer(recording)[1].events)]
    else:
        condition = stimulus.condition
        parts = [[recipe.key for recipe in study.recipes(stimulus)], condition.loss, condition.freezes, condition.live]
        parts += [_seed(study, stimulus) if condition.loss else 0]
    return hashlib.sha256(repr([_METHOD, *parts]).encode()).hexdigest()[:24]


def as_begun(study: StudyFile, folder: Path) -> StudyFile:
    """A study goes on by the method of the stimuli that it has, so that all its subjects see the same."""
    first = replace(study, method=FIRST_METHOD)
    notes = ((s, _note(s, folder / "stimuli")) for s in used_stimuli(study) if not s.recording)
    return first if any(note and note.get("key") == key_of(first, s) for s, note in notes) else study


def make_stimuli(study: StudyFile, folder: Path, jobs: int | None, tell: Callable[[str], None]) -> dict[str, Facts]:
    """What is true of each, by name. One that is there, and is what the study asks for, is not made again."""
    study, wanted, place = as_begun(study, folder), used_stimuli(study), folder / "stimuli"
    made: dict[str, Facts] = {}
    if any(not s.recording and study.recipes(s)[0].is_outdated for s in wanted):
        tell(f"these stimuli are kept, though an earlier version read their sources otherwise. {_AFRESH.capitalize()}")
    with writing("stimuli", place):
        place.mkdir(parents=True, exist_ok=True)
        with cache.in_use(), FileLock(place / ".lock"), ThreadPool(jobs or cores()) as threads:
            for facts, fresh in threads.imap_unordered(lambda stimulus: _make(study, stimulus, place), wanted):
                made[facts["stimulus"]] = facts
                if fresh:
                    tell(f"{len(made)} of {len(wanted)}: {facts['stimulus']}")
            measures = study.settings.measures
            rows = ([*map(f.get, _COLUMNS), *map(f.get("measures", {}).get, measures)] for _, f in sorted(made.items()))
            replace_file(place / "manifest.csv", csv_text([[*_COLUMNS, *measures]]) + csv_text(rows))
    return made


def _make(study: StudyFile, stimulus: Stimulus, place: Path) -> tuple[Facts, bool]:
    names = {"stimulus": stimulus.name, "source": stimulus.source.name, "condition": stimulus.condition.name}
    if stimulus.condition.live:
        _check_makeable(stimulus, (recipe for recipe in study.recipes(stimulus) if not cache.is_cached(recipe)))
        folders = list(map(cache.prepare, study.recipes(stimulus)))
        length_s = float(packaging.loop_s(list(map(Clip, folders))))
        package = packaging.package(folders, study.settings.media.segment_s, length_s)
        return names | {"package": str(package), "duration_s": length_s, "codec": "h264"}, False
    film, note = place / f"{stimulus.name}.mp4", place / f"{stimulus.name}.json"
    key, measures = key_of(study, stimulus), sorted(study.settings.measures)
    facts = _note(stimulus, place)
    with suppress(OSError, KeyError):
        if (facts["key"], facts["measured"], facts["bytes"]) == (key, measures, film.stat().st_size):
            return facts, False
    _check_makeable(stimulus, () if stimulus.recording else study.recipes(stimulus))
    note.unlink(missing_ok=True)
    if stimulus.recording:
        facts = _record(stimulus.recording, film)
    else:
        facts = impair(study.recipes(stimulus)[0], stimulus.condition, _seed(study, stimulus), measures, film)
    found, stalls = measure(film, parts=["siti"]).summary, facts["playback"]["stalls"]
    facts |= (
        names
        | {name: found[name] for name in ("duration_s", "si", "ti")}
        | {"file": film.name, "bytes": film.stat().st_size}
    )
    facts |= {
        "freezes": len(stalls),
        "frozen_s": sum(stall["duration_s"] for stall in stalls),
        "key": key,
        "measured": measures,
    }
    facts["freeze_list"] = "; ".join(f"{stall['duration_s']:g} s at {stall['position_s']:g} s" for stall in stalls)
    replace_file(note, json.dumps(facts, indent=1, ensure_ascii=False) + "\n")
    return facts, True


def _note(stimulus: Stimulus, place: Path) -> Facts:
    try:
        return dict(json.loads((place / f"{stimulus.name}.json").read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}


def _check_makeable(stimulus: Stimulus, recipes: Iterable[Recipe]) -> None:
    if any(recipe.is_outdated for recipe in recipes):
        mend = f"undo any change, or run `testbed study stimuli` with the version that began the study; {_AFRESH}"
        raise InputError(f"{stimulus.name} would have to be made, but {OUTDATED}", mend, stimulus.source.file)


def _seed(study: StudyFile, stimulus: Stimulus) -> int:
    return derive_seed(study.settings.seed, "loss", stimulus.name)


def _viewer(recording: Recording) -> tuple[str, HostFolder]:
    folder = RunFolder(Path(recording.run))
    players = folder.record().players
    if (name := recording.client or next(iter(players), "")) not in players:
        raise InputError(f"the run has no player '{name}'", nearest(name, players), recording.run)
    return name, folder.host(name)


def _record(recording: Recording, film: Path) -> Facts:
    """The film begins at the first picture, so its playback has no initial loading."""
    folder, (name, files) = RunFolder(Path(recording.run)), _viewer(recording)
    record = folder.record()
    client = next(client for client in settings_of(record, folder).clients if client.name == name)
    write_film(screen_of(record, folder, client), film)
    playback, found = json.loads(files.playback.read_text(encoding="utf-8")), record.clients[name]
    playback["stalls"] = [stall for stall in playback["stalls"] if stall["position_s"]]
    measures = {
        model: found[f"{model}_mean"] for model in ("psnr", "ssim", "vmaf", "combined") if f"{model}_mean" in found
    }
    return {
        "codec": playback["segments"][0]["codec"],
        "bitrate_kbps": found.get("bitrate_kbps"),
        "measures": measures,
        "playback": playback,
    }
