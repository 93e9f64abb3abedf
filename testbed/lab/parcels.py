"""Moves a job's files to another machine, once each, and its results back."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from testbed.engines.job import Job
from testbed.engines.user_code.entries import entries_of
from testbed.engines.user_code.entry import Entry
from testbed.errors import Error, InputError
from testbed.media.cache import source_sha256
from testbed.media.clip import INDEX_FILE, VIDEO_FILE, Index
from testbed.media.grades import graded_size, grades_file
from testbed.scenario.imports import is_installed
from testbed.scenario.loading import file_slots
from testbed.scenario.plan import Scenario
from testbed.scenario.served_folder import LINKED_OUT, ServedFolder

_ONE_FILE = "file"


@dataclass(frozen=True, slots=True)
class Parcel:
    """Files that belong together, by name, and the hash of them all."""

    digest: str
    files: dict[str, Path]


def check_portable(scenario: Scenario, site: str) -> None:
    """What only means something on the user's own machine."""
    if path := next((path for condition in scenario.conditions for path in condition.handed_files), None):
        cause = f"a command is given the swept file {path}, and a command's files are not sent to {site}"
        raise InputError(cause, "run it on this machine, or list the paths that it has there", str(scenario.path))
    for settings in (condition.settings for condition in scenario.conditions):
        if settings.server.outside:
            cause = f"`server.outside` leads to what this machine can reach, so it does not work on {site}"
            raise InputError(cause, "run it on this machine", str(scenario.path))
        if name := next((name for name, page in settings.pages.items() if page.file), None):
            cause = f"the `page` of {name} is a file, and its folder is not sent to {site}"
            mend = "run it on this machine, or serve the page with `server.command` and give its address"
            raise InputError(cause, mend, str(scenario.path))
    for folder in {condition.settings.server.folder for condition in scenario.conditions}:
        if folder:
            _check_media_is_sent(ServedFolder(Path(folder)), site)


def _check_media_is_sent(served: ServedFolder, site: str) -> None:
    """The other machine could not say why a linked segment is missing."""
    list(served.files())
    for file in served.withheld.values():
        if file.affects_playback and file.reason == LINKED_OUT:
            raise InputError(f"this is not sent to {site}: {file.reason}", file.fix, str(served.folder / file.name))


def pack_job(job: Job, media: bool = True) -> tuple[dict[str, Any], list[Parcel]]:
    """The job with a hash in place of each path, and the parcels that these stand for."""
    data, parcels = deepcopy(job.to_json()), []
    data["with_source"] = media and job.plan.settings.has_camera
    data["code_folders"] = {}
    code_files = {}
    for host, entry in entries_of(job.plan.settings).items():
        if packed := _code(entry, job.code_files.get(entry.file or entry.module, ())):
            parcel, folders = packed
            parcels.append(parcel)
            data["code_folders"][host] = folders
            if entry.file:
                code_files[entry.file] = f"{folders[0]}/{Path(entry.file).name}"
    for key, holder in _named_files(data):
        if holder[key] in code_files:
            holder[key] = code_files[holder[key]]
            continue
        path = Path(holder[key])
        inner = {_ONE_FILE: path}
        if path.is_dir():
            served = ServedFolder(path, job.plan.settings.script_files)
            inner = {f"{_ONE_FILE}/{name}": file for name, file in served.files()}
        parcels.append(_parcel(inner))
        holder[key] = f"{parcels[-1].digest}/{_ONE_FILE}"
    clips = [_clip(folder, job) for folder in job.clips * media]
    data["clips"] = [parcel.digest for parcel in clips]
    return data, parcels + clips


def _code(entry: Entry, known: Sequence[str]) -> tuple[Parcel, list[str]] | None:
    """The user's code with its helpers and data, laid out as here, and the folders in it to search for imports.

    The folder of a file comes first. An installed module is not sent, and must be installed there.
    """
    imports = entry.imports()
    needed = [*imports.files, *imports.named_files, *map(Path, known)]
    files = [file for file in needed if file.is_file() and (str(file) == entry.file or not is_installed(file))]
    if not files:
        return None
    folders = [Path(os.path.abspath(folder)) for folder in entry.search_path()]  # noqa: PTH100 (it also removes "..")
    folders = [folder for folder in folders if any(file.is_relative_to(folder) for file in files)]
    top = Path(os.path.commonpath([*folders, *(file.parent for file in files)]))
    parcel = _parcel({file.relative_to(top).as_posix(): file for file in files})
    return parcel, [str(parcel.digest / folder.relative_to(top)) for folder in folders]


def _clip(folder: Path, job: Job) -> Parcel:
    recipe = Index.read(folder).recipe
    grades = (grades_file(folder, graded_size(recipe, screen)) for screen in job.plan.settings.screens)
    files = [folder / VIDEO_FILE, folder / INDEX_FILE, *filter(Path.exists, grades)]
    return _parcel({file.name: file for file in sorted(files)})


class Store:
    """A machine's parcels. Several processes may fill it at once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()

    def has(self, digest: str) -> bool:
        # Its time tells `testbed cache prune` that it is wanted.
        with suppress(OSError):
            os.utime(inside(self._folder, digest))
        return inside(self._folder, digest).is_dir()

    def begin(self) -> Path:
        self._folder.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=".part-", dir=self._folder))

    def keep(self, unfinished: Path, digest: str) -> None:
        try:
            if _parcel(dict(files_in(unfinished))).digest != digest:
                raise Error("a file was damaged on its way")
            unfinished.rename(inside(self._folder, digest))
        except OSError:
            if not self.has(digest):
                raise
        finally:
            shutil.rmtree(unfinished, ignore_errors=True)

    def unpack_job(self, packed: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        """The job with this machine's paths. Its commands run in `folder`, where its results go."""
        data = deepcopy(dict(packed))
        for key, holder in _named_files(data):
            holder[key] = str(inside(self._folder, holder[key]))
        for folders in data["code_folders"].values():
            folders[:] = [str(inside(self._folder, name)) for name in folders]
        data["clips"] = [str(inside(self._folder, digest)) for digest in data["clips"]]
        data["folder"] = data["plan"]["condition"]["folder"] = str(folder)
        return data


def files_in(folder: Path) -> Iterator[tuple[str, Path]]:
    """By relative name. Links are skipped."""
    for path in sorted(folder.rglob("*")):
        if path.is_file() and not path.is_symlink():
            yield path.relative_to(folder).as_posix(), path


def append(folder: Path, name: str, data: bytes) -> None:
    (path := inside(folder, name)).parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:
        file.write(data)


def inside(folder: Path, name: str) -> Path:
    """A name that came from another machine cannot lead out of the folder."""
    relative = PurePosixPath(name)
    if relative.is_absolute() or ".." in relative.parts or "\\" in name or not relative.parts:
        raise Error(f"'{name}' is not a name inside the folder")
    return folder / relative


def _named_files(job: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    """The source video is needed only where a camera is made of it."""
    slots = file_slots(job["plan"]["condition"]["data"])
    return [(str(key[-1]), holder) for key, holder in slots if key != ("media", "source") or job["with_source"]]


def _parcel(files: dict[str, Path]) -> Parcel:
    hashes = [f"{name} {source_sha256(path)}" for name, path in sorted(files.items())]
    return Parcel(hashlib.sha256("\n".join(hashes).encode()).hexdigest(), files)
