"""Makes a study's stimuli, each once, and their manifest."""

import hashlib
import json
import shutil
import tempfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from itertools import product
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

FOLDER = "stimuli"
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


def key_of(study: StudyFile, stimulus: Stimulus, encoder: str = "") -> str:
    """The same for the same stimulus, wherever its files lie. Only the first version's keys name an `encoder`."""
    if recording := stimulus.recording:
        parts: list[Any] = [cache.content_sha256(_viewer(recording)[1].events)]
    else:
        condition, recipes = stimulus.condition, [replace(r, encoder=encoder).key for r in study.recipes(stimulus)]
        parts = [recipes, condition.loss, condition.freezes, condition.live]
        parts += [_seed(study, stimulus) if condition.loss else 0]
        parts += [study.settings.media.segment_s] * (condition.live and not encoder)
    return hashlib.sha256(repr([_METHOD, *parts]).encode()).hexdigest()[:24]


def first_encoders(study: StudyFile) -> Iterable[str]:
    """The first version stored only hashes of the encoder's name, so each that it could run on is tried."""
    numbers = product(range(18, 22), range(5), range(3))
    others = (f"PyAV {number}" for number in (version("av"), *(".".join(map(str, n)) for n in numbers)))
    return [study.encoder] if study.encoder else dict.fromkeys(others)


def as_begun(study: StudyFile, folder: Path) -> StudyFile:
    """A study goes on by the method of the stimuli that it has, so that all its subjects see the same."""
    first = replace(study, method=FIRST_METHOD)
    notes = [(s, note) for s in used_stimuli(study) if not s.recording and (note := _note(s, folder / FOLDER))]
    for stimulus, note in notes:
        if "sha256" in note and note.get("key") == key_of(first, stimulus):
            return replace(first, encoder=study.encoder or note.get("encoder", ""))
    for encoder in first_encoders(study):
        if any("sha256" not in note and note.get("key") == key_of(first, s, encoder) for s, note in notes):
            return replace(first, encoder=encoder)
    return study


def are_made(study: StudyFile, folder: Path) -> bool:
    study = as_begun(study, folder)
    return all(_kept(study, stimulus, folder / FOLDER) for stimulus in used_stimuli(study))


def make_stimuli(
    study: StudyFile, folder: Path, jobs: int | None, tell: Callable[[str], None], seen: Mapping[str, str] = {}
) -> dict[str, Facts]:
    """What is true of each, by name. One that is there, and is what the study asks for, is not made again.

    `seen` has the SHA-256 of those that have been voted on. Raises InputError if one of them would be another now.
    """
    study, wanted, place = as_begun(study, folder), used_stimuli(study), folder / FOLDER
    made: dict[str, Facts] = {}
    if any(not s.recording and study.recipes(s)[0].is_outdated for s in wanted):
        tell(f"these stimuli are kept, though an earlier version read their sources otherwise. {_AFRESH.capitalize()}")

    def provide(stimulus: Stimulus) -> tuple[Facts, bool]:
        facts, sha256 = _kept(study, stimulus, place), seen.get(stimulus.name)
        if fresh := not facts or sha256 not in (None, facts["sha256"]):
            facts = _make(study, stimulus, place, sha256)
        if facts != _note(stimulus, place):
            replace_file(place / f"{stimulus.name}.json", json.dumps(facts, indent=1, ensure_ascii=False) + "\n")
        return facts, fresh

    with writing("stimuli", place):
        place.mkdir(parents=True, exist_ok=True)
        with cache.in_use(), FileLock(place / ".lock"), ThreadPool(jobs or cores()) as threads:
            for facts, fresh in threads.imap_unordered(provide, wanted):
                made[facts["stimulus"]] = facts
                if fresh:
                    tell(f"{len(made)} of {len(wanted)}: {facts['stimulus']}")
            measures = study.settings.measures
            rows = ([*map(f.get, _COLUMNS), *map(f.get("measures", {}).get, measures)] for _, f in sorted(made.items()))
            replace_file(place / "manifest.csv", csv_text([[*_COLUMNS, *measures]]) + csv_text(rows))
    return made


def file_name(stimulus: Stimulus) -> str:
    """What is streamed is a folder. It too lies with the study, since a cache may be pruned."""
    return f"{stimulus.name}.{'dash' if stimulus.condition.live else 'mp4'}"


def _kept(study: StudyFile, stimulus: Stimulus, place: Path) -> Facts:
    """Empty unless it is there, whole, and what the study asks for."""
    facts, path, key = _note(stimulus, place), place / file_name(stimulus), key_of(study, stimulus)
    with suppress(OSError, KeyError):
        as_first = key_of(study, stimulus, study.encoder), path.stat().st_size
        if "sha256" not in facts and (facts["key"], facts["bytes"]) == as_first:
            facts |= {"key": key, "sha256": cache.content_sha256(path), "encoder": study.encoder}
        measured = stimulus.condition.live or facts["measured"] == sorted(study.settings.measures)
        if facts["key"] == key and measured and cache.still_is(path, facts["sha256"]):
            return facts
    return {}


def _make(study: StudyFile, stimulus: Stimulus, place: Path, sha256: str | None) -> Facts:
    """What is there stays until the new one is whole, and is known to be right."""
    path = place / file_name(stimulus)
    with tempfile.TemporaryDirectory(prefix=".part-", dir=place) as unfinished:
        new = Path(unfinished, path.name)
        facts = (_package if stimulus.condition.live else _film)(study, stimulus, new)
        if (found := cache.content_sha256(new)) != (sha256 or found):
            cause = "this has been voted on, and it is gone or changed, or cannot be made the same again"
            raise InputError(cause, "restore it and undo any change, or use the PyAV that made it", str(path))
        if path.is_dir():
            shutil.rmtree(path)
        new.replace(path)
    names = {"stimulus": stimulus.name, "source": stimulus.source.name, "condition": stimulus.condition.name}
    return facts | names | {"key": key_of(study, stimulus), "sha256": found}


def _package(study: StudyFile, stimulus: Stimulus, path: Path) -> Facts:
    recipes = [
        first if cache.is_cached(first := replace(recipe, encoder=study.encoder)) else recipe
        for recipe in study.recipes(stimulus)
    ]
    _check_makeable(stimulus, (recipe for recipe in recipes if not cache.is_cached(recipe)))
    folders = list(map(cache.prepare, recipes))
    length_s = float(packaging.loop_s(list(map(Clip, folders))))
    shutil.copytree(packaging.package(folders, study.settings.media.segment_s, length_s), path)
    return {"duration_s": length_s, "codec": "h264"}


def _film(study: StudyFile, stimulus: Stimulus, film: Path) -> Facts:
    measures = sorted(study.settings.measures)
    if stimulus.recording:
        facts = _record(stimulus.recording, film)
    else:
        _check_makeable(stimulus, study.recipes(stimulus))
        facts = impair(study.recipes(stimulus)[0], stimulus.condition, _seed(study, stimulus), measures, film)
    found, stalls = measure(film, parts=["siti"]).summary, facts["playback"]["stalls"]
    return facts | {
        **{name: found[name] for name in ("duration_s", "si", "ti")},
        "file": film.name,
        "bytes": film.stat().st_size,
        "freezes": len(stalls),
        "frozen_s": sum(stall["duration_s"] for stall in stalls),
        "freeze_list": "; ".join(f"{stall['duration_s']:g} s at {stall['position_s']:g} s" for stall in stalls),
        "measured": measures,
    }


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
