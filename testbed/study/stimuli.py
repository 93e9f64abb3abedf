"""Makes a study's stimuli, each once, and their manifest."""

import json
import shutil
import tempfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, replace
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

from filelock import FileLock

from testbed.assessment.experience import Basis, ClientRun, experience_of
from testbed.assessment.pictures.film import write_film
from testbed.assessment.pictures.scores import score_pictures
from testbed.assessment.pictures.stored import rungs_of, screen_of, settings_of
from testbed.assessment.video_file import measure
from testbed.errors import InputError, writing
from testbed.media import cache, packaging
from testbed.media.clip import Clip
from testbed.media.grades import graded_size
from testbed.media.recipe import OUTDATED, Recipe
from testbed.processes import cores
from testbed.quality.qoe import QoeWeights
from testbed.results import outputs
from testbed.results.files import csv_text, replace_file
from testbed.results.playbacks import playback_json
from testbed.results.run import RunFolder
from testbed.study import migrations
from testbed.study.identity import key_of, loss_seed, viewer_of
from testbed.study.impairing import impair
from testbed.study.loading import Stimulus, StudyFile
from testbed.study.plan import used_stimuli
from testbed.study.schema import Recording

FOLDER = "stimuli"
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


def as_begun(study: StudyFile, folder: Path) -> StudyFile:
    """The study with the method and encoder of the stimuli that it has, so that all its subjects see the same."""
    for stimulus in used_stimuli(study):
        if stimulus.recording:
            continue
        note = _note(study, stimulus, folder / FOLDER)
        method = note.get("method", study.method)
        encoder = study.encoder or note.get("encoder", "")
        if method > study.method or (method, encoder) == (study.method, study.encoder):
            continue
        begun = replace(study, method=method, encoder=encoder)
        if note.get("key") == key_of(begun, stimulus):
            return begun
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
    _check_folder(wanted, place)
    made: dict[str, Facts] = {}
    if any(not s.recording and study.recipes(s)[0].is_outdated for s in wanted):
        tell(f"these stimuli are kept, though an earlier version read their sources otherwise. {_AFRESH.capitalize()}")

    def provide(stimulus: Stimulus) -> tuple[Facts, bool]:
        facts = _kept(study, stimulus, place)
        sha256 = seen.get(stimulus.name)
        fresh = not facts or sha256 not in (None, facts["sha256"])
        if fresh:
            facts = _make(study, stimulus, place, sha256)
        elif facts.get("vmaf_screen") not in (None, study.screen_name):
            facts = _measure_again(study, stimulus, place, facts, tell)
        if facts != _stored_note(stimulus, place):
            replace_file(place / f"{stimulus.name}.json", json.dumps(facts, indent=1, ensure_ascii=False) + "\n")
        return facts, fresh

    with writing("stimuli", place):
        place.mkdir(parents=True, exist_ok=True)
        with cache.in_use(), FileLock(place / ".lock"), ThreadPool(jobs or cores()) as threads:
            for facts, fresh in threads.imap_unordered(provide, wanted):
                made[facts["stimulus"]] = facts
                if fresh:
                    tell(f"{len(made)} of {len(wanted)}: {facts['stimulus']}")
            replace_file(place / "manifest.csv", _manifest(study, made))
    return made


def _check_folder(wanted: Iterable[Stimulus], place: Path) -> None:
    """Refuses to replace a file in a folder `stimuli` that no study has filled."""
    manifest = place / "manifest.csv"
    outputs.check_replaceable(manifest, outputs.STIMULUS_MANIFEST)
    if manifest.exists():
        return
    for stimulus in wanted:
        for path in (place / file_name(stimulus), place / f"{stimulus.name}.json"):
            if path.exists() and "key" not in _stored_note(stimulus, place):
                raise outputs.not_ours(path)


def file_name(stimulus: Stimulus) -> str:
    """What is streamed is a folder. It too lies with the study, since a cache may be pruned."""
    return f"{stimulus.name}.{'dash' if stimulus.condition.live else 'mp4'}"


def _manifest(study: StudyFile, made: dict[str, Facts]) -> str:
    header = [*_COLUMNS, *study.settings.measures]
    if "vmaf" in study.settings.measures:
        header.append("vmaf_screen")
    rows = [header]
    for _, facts in sorted(made.items()):
        values = facts | facts.get("measures", {})
        rows.append([values.get(column) for column in header])
    return csv_text(rows)


def _kept(study: StudyFile, stimulus: Stimulus, place: Path) -> Facts:
    """The stimulus's note. Empty unless the stimulus is there, whole, and what the study asks for."""
    facts = _note(study, stimulus, place)
    if facts.get("key") != key_of(study, stimulus):
        return {}
    if not stimulus.condition.live and facts.get("measured") != sorted(study.settings.measures):
        return {}
    if not cache.still_is(place / file_name(stimulus), facts.get("sha256", "")):
        return {}
    return facts


def _measure_again(
    study: StudyFile, stimulus: Stimulus, place: Path, kept: Facts, tell: Callable[[str], None]
) -> Facts:
    """The facts with VMAF for the study's screen. They stay as they are if the same stimulus cannot be made again."""
    tell(f"{stimulus.name}: measuring VMAF for the screen {study.screen_name}")
    try:
        facts = _make(study, stimulus, place, kept["sha256"])
    except InputError:
        cause = f"{stimulus.name} cannot be made the same again, so it keeps its VMAF for another screen"
        tell(f"{cause}. {_AFRESH.capitalize()}")
        return kept
    if stimulus.condition.live:
        return facts
    return facts | {"measures": kept["measures"] | facts["measures"]}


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
    identity = {"key": key_of(study, stimulus), "sha256": found, "method": study.method, "encoder": study.encoder}
    return {"format": migrations.NOTE_VERSION} | facts | names | identity


def _package(study: StudyFile, stimulus: Stimulus, path: Path) -> Facts:
    recipes = []
    for recipe in study.recipes(stimulus):
        preferred = replace(recipe, encoder=study.encoder)
        recipes.append(preferred if cache.is_cached(preferred) else recipe)
    _check_makeable(stimulus, (recipe for recipe in recipes if not cache.is_cached(recipe)))
    folders = list(map(cache.prepare, recipes))
    length_s = float(packaging.loop_s(list(map(Clip, folders))))
    shutil.copytree(packaging.package(folders, study.settings.media.segment_s, length_s), path)
    return {"duration_s": length_s, "codec": "h264"} | _vmaf_series(study, recipes)


def _vmaf_series(study: StudyFile, recipes: Iterable[Recipe]) -> Facts:
    """The VMAF over time of each rendition, from the lowest up. A vote is scored for the stretches that it covers."""
    series = []
    for recipe in sorted(recipes, key=lambda recipe: recipe.bitrate_bps):
        grades = cache.grades_of(cache.prepare(recipe), recipe, graded_size(recipe, study.screen))
        if not grades:
            return {}
        series.append(asdict(grades))
    return {"vmaf_series": series, "vmaf_screen": study.screen_name}


def _film(study: StudyFile, stimulus: Stimulus, film: Path) -> Facts:
    measures = sorted(study.settings.measures)
    if stimulus.recording:
        facts = _record(stimulus.recording, study.screen, film)
    else:
        _check_makeable(stimulus, study.recipes(stimulus))
        recipe = study.recipes(stimulus)[0]
        facts = impair(recipe, stimulus.condition, loss_seed(study, stimulus), measures, study.screen, film)
        if recipe.bitrate_bps:
            facts |= _vmaf_series(study, [recipe])
    if "vmaf" in facts["measures"] or any("vmaf" in segment for segment in facts["playback"]["segments"]):
        facts["vmaf_screen"] = study.screen_name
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


def _note(study: StudyFile, stimulus: Stimulus, place: Path) -> Facts:
    return migrations.upgraded_note(_stored_note(stimulus, place), study, stimulus, place / file_name(stimulus))


def _stored_note(stimulus: Stimulus, place: Path) -> Facts:
    try:
        return dict(json.loads((place / f"{stimulus.name}.json").read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}


def _check_makeable(stimulus: Stimulus, recipes: Iterable[Recipe]) -> None:
    if any(recipe.is_outdated for recipe in recipes):
        mend = f"undo any change, or run `testbed study stimuli` with the version that began the study; {_AFRESH}"
        raise InputError(f"{stimulus.name} would have to be made, but {OUTDATED}", mend, stimulus.source.file)


def _record(recording: Recording, screen: tuple[int, int], film: Path) -> Facts:
    """Writes what the run's viewer saw, and scores it for `screen` in place of the run's own.

    The video begins at the first frame, so its playback has no startup delay.
    """
    folder = RunFolder(Path(recording.run))
    name, files = viewer_of(recording)
    record = folder.record()
    settings = settings_of(record, folder)
    client = next(client for client in settings.clients if client.name == name)
    client = client.model_copy(update={"screen": screen})
    write_film(screen_of(record, folder, client), film)
    session = ClientRun(record.run, settings, client, files, rungs_of(record), record.players[name]["impaired_s"])
    viewing = session.viewing()
    experience = experience_of(session, viewing, Basis(screen, QoeWeights()))
    playback = playback_json(experience.playback)
    playback["stalls"] = [stall for stall in playback["stalls"] if stall["position_s"]]
    columns = record.clients[name]
    measures = {model: columns[f"{model}_mean"] for model in ("psnr", "ssim") if f"{model}_mean" in columns}
    if "vmaf_mean" in columns:
        measures |= score_pictures(screen_of(record, folder, client), viewing, settings, ["vmaf"]).means
    return {
        "codec": playback["segments"][0]["codec"],
        "bitrate_kbps": columns.get("bitrate_kbps"),
        "measures": measures,
        "playback": playback,
    }
