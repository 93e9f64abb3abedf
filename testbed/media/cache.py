"""Encodes each recipe once, into a folder that any number of processes may share."""

import hashlib
import math
import os
import shutil
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock

from testbed.errors import InputError, InputWarning, MachineError
from testbed.media.clip import VIDEO_FILE, Clip, Index
from testbed.media.grades import Grades, Size
from testbed.media.recipe import FIRST_METHOD, METHOD, Recipe
from testbed.scenario.media import PATTERN, Media, Rung
from testbed.scenario.schema import Settings

if TYPE_CHECKING:
    from testbed.media.source import Source

_PATTERN_S = 40.0


def cache_folder() -> Path:
    if chosen := os.environ.get("TESTBED_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qoe-testbed"


@contextmanager
def in_use(alone: bool = False, folder: Path | None = None) -> Iterator[None]:
    """Any number may use a cache at once, and it is pruned only by one that has it `alone`."""
    folder = folder or cache_folder()
    with ExitStack() as stack:
        try:
            import fcntl

            folder.mkdir(parents=True, exist_ok=True)
            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if alone else fcntl.LOCK_SH)
        except BlockingIOError:
            raise MachineError("the cache is in use", "wait until no run or study is under way") from None
        except (ImportError, OSError):
            pass
        yield


def recipes_for(settings: Settings) -> tuple[Recipe, ...]:
    """Of the rungs that the server will read, from the top down. Raises InputError if the source cannot be read."""
    ladder = settings.ladder
    used = ladder if settings.server.adaptation == "switch" or settings.server.row.manifest else ladder[:1]
    recipes = ladder_recipes(settings.media, ladder, settings.duration_s, settings.b_frames)[: len(used)]
    return tuple(replace(r, stamp=len(used) - n) if settings.stamped else r for n, r in enumerate(recipes, 1))


def recipe_for(media: Media, duration_s: float) -> Recipe:
    return ladder_recipes(media, media.rungs([1.0]), duration_s, media.b_frames or 0)[0]


def ladder_recipes(
    media: Media, ladder: Sequence[Rung], duration_s: float, b_frames: int, method: int = METHOD
) -> tuple[Recipe, ...]:
    def keyframe_pictures(fps: float) -> int:
        return max(1, round(media.keyframe_interval_s * fps))

    forms = [(rung.size or media.size, rung.fps or media.fps, rung.bitrate_bps) for rung in ladder]
    master = *max((size for size, _, _ in forms), key=math.prod), max(fps for _, fps, _ in forms)
    length_s, has_sound, digest = _PATTERN_S, True, ""
    if media.source != PATTERN:
        source = _examine(media.source, (path := Path(media.source)).stat().st_mtime_ns)
        digest = source_sha256(path)
        length_s, has_sound = source.stated_s + 1 if source.stated_s else math.inf, source.has_sound
        if source.counted_s > length_s and method > FIRST_METHOD:
            length_s = math.inf
    pictures = math.ceil(min(length_s, duration_s) * master[2])
    if media.source == PATTERN:
        pictures = math.ceil(pictures / keyframe_pictures(master[2])) * keyframe_pictures(master[2])
    audio_bps, encoder = media.audio_bps if has_sound else 0.0, f"PyAV {version('av')}"
    return tuple(
        Recipe(
            media.source,
            digest,
            media.codec,
            *size,
            fps,
            float(round(bps)),
            media.vbv_s,
            keyframe_pictures(fps),
            audio_bps,
            pictures,
            encoder,
            master,
            b_frames,
            method=method,
        )
        for size, fps, bps in forms
    )


def clip_folder(recipe: Recipe) -> Path:
    return cache_folder() / "media" / recipe.key


def is_cached(recipe: Recipe) -> bool:
    """Whether the clip is there, and is still what was encoded."""
    folder = clip_folder(recipe)
    try:
        return file_sha256(folder / VIDEO_FILE) == Index.read(folder).sha256
    except (OSError, ValueError, TypeError, KeyError):
        return False


def prepare(recipe: Recipe, sizes: Collection[Size] = ()) -> Path:
    """The clip's folder, with its grades for these sizes."""

    def make(unfinished: Path) -> None:
        from testbed.media.encoding import encode

        encode(recipe, unfinished)

    make_once(folder := clip_folder(recipe), lambda: is_cached(recipe), make)
    for size in sizes:
        grades_of(folder, recipe, size)
    return folder


def grades_of(folder: Path, recipe: Recipe, size: Size) -> Grades | None:
    """Measured now, if they are not there. None if FFmpeg lacks libvmaf."""
    return Grades.read(folder, size) or _grade(folder, recipe, size)


def _grade(folder: Path, recipe: Recipe, size: Size) -> Grades | None:
    from testbed.media import grading

    if not grading.can_grade():
        return None
    clip = Clip(folder)
    clip.recipe = recipe
    grades = grading.grade(clip, size)
    with suppress(OSError):
        grades.write(folder, size)
    return grades


def make_once(folder: Path, is_made: Callable[[], bool], make: Callable[[Path], None]) -> None:
    """The folder appears whole or not at all, however many processes ask for it."""
    if is_made():
        # Its time tells `testbed cache prune` that it is wanted. A cache that is read-only is still of use.
        with suppress(OSError):
            os.utime(folder)
        return
    unfinished = folder.with_name(f"{folder.name}.part")
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_name(f"{folder.name}.lock")):
            if not is_made():
                for stale in (folder, unfinished):
                    shutil.rmtree(stale, ignore_errors=True)
                unfinished.mkdir()
                try:
                    make(unfinished)
                    unfinished.rename(folder)
                finally:
                    shutil.rmtree(unfinished, ignore_errors=True)
    except OSError as error:
        mend = "free some space, or set TESTBED_CACHE to a folder that you can write to"
        raise MachineError(f"cannot write the media cache: {error.strerror}", mend, str(folder.parent)) from None


def content_sha256(path: Path) -> str:
    """Of a file, or of all the files in a folder with their names."""
    if not path.is_dir():
        return source_sha256(path)
    files = sorted(file for file in path.rglob("*") if file.is_file())
    return hashlib.sha256(
        repr([(file.relative_to(path).as_posix(), source_sha256(file)) for file in files]).encode()
    ).hexdigest()


def still_is(path: Path, sha256: str) -> bool:
    with suppress(OSError):
        return content_sha256(path) == sha256
    return False


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def source_sha256(path: Path) -> str:
    """A file is read again only if it has been written or replaced."""
    found = path.stat()
    return _sha256(path, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)


@lru_cache(maxsize=65536)
def _sha256(path: Path, *_version: int) -> str:
    return file_sha256(path)


@lru_cache(maxsize=256)
def _examine(path: str, _modified_ns: int) -> "Source":
    from testbed.media.source import describe

    if not Path(path).is_file():
        raise InputError("the source is not a file", "give a video file, or `pattern`", path)
    source = describe(path)
    for doubt in source.doubts:
        warnings.warn(f"{Path(path).name}: {doubt}", InputWarning, stacklevel=1)
    return source
