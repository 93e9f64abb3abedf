"""From a study file to its stimuli. Every fault is found here, before anything is made."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

from testbed.errors import nearest
from testbed.inputs import units
from testbed.inputs.document import Document, Key
from testbed.inputs.fields import MisfitError, existing, validate
from testbed.inputs.kinds import read_as
from testbed.media import cache
from testbed.media.recipe import METHOD, Recipe
from testbed.scenario import coherence
from testbed.scenario.file_pattern import FilePattern
from testbed.scenario.loading import file_slots
from testbed.scenario.media import PATTERN, Rung
from testbed.scenario.overrides import Override, apply_override
from testbed.scenario.protocols import DEFAULT, PROTOCOLS
from testbed.scenario.schema import Settings
from testbed.scenario.shipped_files import find_file
from testbed.study.schema import Condition, Recording, Source, Study

MAX_STIMULI = 100_000
REFERENCE = "reference"
_PATTERN_S = 10.0


@dataclass(frozen=True, slots=True)
class Video:
    """One source. `variant` tells patterns apart."""

    name: str
    file: str
    duration_s: float
    variant: int = 0


@dataclass(frozen=True)
class Stimulus:
    """A source under a condition, with the condition's `link` and `impairments` as written; or a recording."""

    source: Video
    condition: Condition
    network: dict[str, Any]
    recording: Recording | None = None

    @property
    def name(self) -> str:
        return self.recording.name if self.recording else f"{self.source.name}_{self.condition.name}"


@dataclass(frozen=True)
class StudyFile:
    """`grid` has a row for each source, and in it a stimulus for each condition.

    `method` is that of its recipes. If `encoder` is set, its cached clips are used before any is encoded anew.
    """

    path: Path
    settings: Study
    grid: list[list[Stimulus]]
    recordings: list[Stimulus]
    overview: list[Stimulus]
    training: list[Stimulus]
    method: int = METHOD
    encoder: str = ""

    @property
    def stimuli(self) -> list[Stimulus]:
        """All that the file describes, whether or not a subject is shown them."""
        tested = [stimulus for row in self.grid for stimulus in row]
        return [*tested, *self.recordings, *self.overview, *self.training]

    @property
    def screen(self) -> tuple[int, int]:
        return self.settings.screen

    @property
    def screen_name(self) -> str:
        return units.size_text(self.screen)

    def recipes(self, stimulus: Stimulus) -> tuple[Recipe, ...]:
        """From the top rung down. Without a bit rate, the one recipe serves only to render the source."""
        condition, video = stimulus.condition, stimulus.source
        media = self.settings.media.model_copy(
            update={"source": video.file, "codec": condition.codec or self.settings.media.codec}
        )
        ladder = media.rungs([1.0])
        if not condition.live:
            coded = Rung.model_construct(
                bitrate_bps=condition.bitrate_bps or 0.0, size=condition.size, fps=condition.fps
            )
            ladder = [coded]
        elif condition.rung:
            pinned = ladder[::-1][
                condition.rung.among([(r.bitrate_bps, (r.size or media.size)[1]) for r in ladder[::-1]])
            ]
            ladder = [pinned.model_copy(update={"fps": condition.fps or pinned.fps})]
        whole = Rung.model_construct(bitrate_bps=0.0, size=media.size, fps=media.fps)
        recipes = cache.ladder_recipes(media, [*ladder, whole], video.duration_s, media.b_frames or 0, self.method)[:-1]
        pictures = recipes[0].pictures if video.file != PATTERN else math.ceil(video.duration_s * recipes[0].master[2])
        return tuple(replace(recipe, variant=video.variant, pictures=pictures) for recipe in recipes)


def load_study(name: str | Path, changes: Iterable[str] = ()) -> StudyFile:
    """A bare name means a shipped study."""
    path = find_file(name, "study")
    document, _ = read_as(path, "study")
    overrides = list(map(Override.typed, changes))
    for override in overrides:
        apply_override(document, override)
    folders = {override.origin: override.folder for override in overrides}

    def folder_of(key: Key) -> Path:
        return folders.get(document.where(key), path.resolve().parent)

    try:
        for key, holder in file_slots(document.data.get("conditions"), ("conditions",)):
            holder[str(key[-1])] = str(_existing(key, folder_of(key), holder[str(key[-1])]))
        settings = validate(Study, document.data, document)
        return _lay_out(path, settings, document, folder_of)
    except MisfitError as error:
        raise document.error(error.key, *error.args) from None


def _lay_out(path: Path, settings: Study, document: Document, folder_of: Callable[[Key], Path]) -> StudyFile:
    treatments = [_treatment(settings, n, document) for n in range(len(settings.conditions))]
    if settings.hidden_reference:
        treatments.append((Condition.model_validate({"name": REFERENCE, "reference": True}), {}))
    every = (
        (source.training, video)
        for n, source in enumerate(settings.sources)
        for video in _videos(n, source, folder_of(("sources", n)))
    )
    if len(videos := list(islice(every, MAX_STIMULI + 1))) * max(1, len(treatments)) > MAX_STIMULI:
        raise MisfitError(("sources",), f"more than {MAX_STIMULI} stimuli", "use fewer")
    tested = [video for training, video in videos if not training]
    recordings = [
        Stimulus(Video(found.name, "", 0.0), Condition.model_validate({"name": found.name}), {}, found)
        for n, given in enumerate(settings.recordings)
        for found in [
            given.model_copy(update={"run": str(_existing(("recordings", n), folder_of(("recordings", n)), given.run))})
        ]
    ]
    _check(settings, tested, [condition for condition, _ in treatments], bool(recordings))
    practice = [video for training, video in videos if training] or [
        Video("practice", PATTERN, min(_PATTERN_S, tested[0].duration_s) if tested else 1.0)
    ]
    by_name = {condition.name: (condition, network) for condition, network in treatments}
    ends = list(dict.fromkeys([*by_name][:1] + [*by_name][-1:]))
    parts = []
    for key, names in (
        ("overview", ends if settings.overview is None else settings.overview),
        ("training", ends[::-1] if settings.training is None else settings.training),
    ):
        if unknown := next((name for name in names if name not in by_name), None):
            raise MisfitError((key,), f"there is no condition '{unknown}'", nearest(unknown, by_name))
        parts.append([Stimulus(practice[n % len(practice)], *by_name[name]) for n, name in enumerate(names)])
    grid = [[Stimulus(video, *treatment) for treatment in treatments] for video in tested]
    named: dict[str, Stimulus] = {}
    for stimulus in (*(s for row in grid for s in row), *recordings, *parts[0], *parts[1]):
        if named.setdefault(stimulus.name.lower(), stimulus) != stimulus:
            raise MisfitError(
                ("sources",), f"two stimuli would be named {stimulus.name}", "give the sources their own names"
            )
    return StudyFile(path, settings, grid, recordings, parts[0], parts[1])


def _check(settings: Study, videos: list[Video], conditions: list[Condition], recorded: bool) -> None:
    if bool(videos) != bool(conditions) or not (videos or recorded):
        raise MisfitError(("conditions" if videos else "sources",), "a study needs sources and conditions", "add one")
    for key, named in (("sources", videos), ("conditions", conditions), ("form", settings.form)):
        names = Counter(item.name.lower() for item in named)
        if twice := next((name for name, count in names.items() if count > 1), None):
            raise MisfitError((key,), f"two are named '{twice}'", "give each its own `name`")
    if sum(condition.reference for condition in conditions) > 1:
        raise MisfitError(("conditions",), "more than one condition is the reference", "keep one, or hidden_reference")
    if settings.media.codec not in (codecs := PROTOCOLS[DEFAULT].codecs):
        raise MisfitError(("media", "codec"), f"only a call has {settings.media.codec}", f"use {' or '.join(codecs)}")
    if "quality" not in settings.questions:
        raise MisfitError(("questions",), "the quality question is always asked", "add it")


def _treatment(settings: Study, number: int, document: Document) -> tuple[Condition, dict[str, Any]]:
    condition, written = settings.conditions[number], document.data["conditions"][number]
    network = {key: written[key] for key in ("link", "impairments") if written.get(key)}
    if condition.live:
        if not settings.media.ladder or settings.media.codec != "h264":
            raise MisfitError(
                ("conditions", number), "a live condition needs a ladder in H.264", "set media.ladder, as to standard"
            )
        media = {key: value for key, value in document.data["media"].items() if key != "source"}
        try:
            data = {
                "name": "trial",
                "duration": "2min",
                "server": {"protocol": "dash"},
                "media": {"fps": "30"} | media,
                **network,
            }
            coherence.check_coherence(Settings.model_validate(data))
        except MisfitError as error:
            raise MisfitError(
                error.key if error.key[0] == "media" else ("conditions", number, *error.key), *error.args
            ) from None
    return condition, network


def _videos(number: int, source: Source, folder: Path) -> Iterator[Video]:
    if source.file == PATTERN:
        for n in range(1, source.count + 1):
            name = source.name or f"pattern{f'-{number + 1}' * bool(number)}"
            yield Video(
                name + f"-{n}" * (source.count > 1), PATTERN, source.duration_s or _PATTERN_S, 1000 * number + n
            )
        return
    key = "sources", number
    several = _matching(key, folder, source.file) if "*" in source.file else []
    for file in (_existing(key, folder, text) for text in several or [source.file]):
        stem = (
            "".join(sign if sign.isalnum() or sign in "_.+-" else "-" for sign in file.stem)[:80].strip(".") or "video"
        )
        yield Video(source.name if source.name and not several else stem, str(file), source.duration_s or 3600.0)


def _matching(key: Key, folder: Path, pattern: str) -> list[str]:
    if "\0" in pattern:
        raise MisfitError(key, "this cannot be a pattern", "write one such as clips/*.mp4")
    try:
        return sorted(set(map(str, FilePattern(folder, pattern).files())))
    except OSError as error:
        raise MisfitError(key, f"cannot read {error.filename}: {error.strerror}", "check the path") from None


def _existing(key: Key, folder: Path, text: str) -> Path:
    try:
        return existing(folder, text)
    except ValueError as error:
        raise MisfitError(key, *error.args) from None
