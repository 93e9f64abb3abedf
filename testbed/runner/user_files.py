"""The user's files on which runs depend, each with its hash: code, its helpers and data, pages, and programs.

Some are known from the scenario. The others are added as the runs read them.
"""

import os
import shlex
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from datetime import datetime
from itertools import islice, pairwise
from pathlib import Path

from testbed.engines.user_code.entries import entries_of
from testbed.engines.user_code.entry import Entry
from testbed.engines.user_code.process import CodeError, CodeProcess, close_idle_templates
from testbed.errors import InputError
from testbed.media import cache
from testbed.results import files_read
from testbed.results.files_read import MISSING
from testbed.results.manifest import Manifest
from testbed.results.run import RunFolder
from testbed.scenario.imports import find_module, imports_of, is_installed
from testbed.scenario.plan import Condition, Scenario

SCRIPTS = (".py", ".sh", ".js", ".mjs", ".rb", ".pl")
_PAGE_CODE = (".js", ".mjs", ".css", ".wasm")
_MOST_PAGE_FOLDERS = 200
_AGAIN = "undo the change, or run into a new folder"


@dataclass
class _Group:
    """The files of one class, script, page or command, by their names from its `folder`."""

    folder: Path
    hashes: dict[str, str] = field(default_factory=dict)
    # What the code writes is its output, even if it reads that too.
    written: set[str] = field(default_factory=set)

    def path(self, name: str) -> Path:
        return Path(os.path.normpath(self.folder / name))

    def add(self, files: Iterable[Path]) -> None:
        for file in files:
            self.hashes[os.path.relpath(file, self.folder)] = _hash(file)

    def changed(self, hashes: dict[str, str]) -> Iterator[Path]:
        """Those of these files that have another hash today."""
        for name, sha256 in hashes.items():
            if _hash(self.path(name)) != sha256:
                yield self.path(name)

    def learn(self, log: Path) -> Iterator[Path]:
        """Add the files in a run's log, and yield those of which the run read another version."""
        for name, sha256 in files_read.take_log(log).items():
            if sha256 is None:
                self.written.add(name)
                self.hashes.pop(name, None)
                continue
            # A temporary file is gone by now, and another host's own file was never here.
            is_ours = name in self.hashes or sha256 == MISSING or self.path(name).exists()
            if is_ours and name not in self.written and self.hashes.setdefault(name, sha256) != sha256:
                yield self.path(name)


class UserFiles:
    """With `local`, the commands run on this machine, so programs on its PATH count too."""

    def __init__(self, scenario: Scenario, local: bool = True) -> None:
        self._local = local
        self._groups: dict[object, _Group] = {}
        for condition in scenario.conditions:
            self._groups_of(condition)

    @property
    def hashes(self) -> list[dict[str, str]]:
        """As a manifest keeps them. The order follows the scenario, and no name depends on where its folder lies."""
        return [dict(sorted(group.hashes.items())) for group in self._groups.values()]

    def try_code(self) -> None:
        """Import each class and script once, and note the files that this reads. Raises InputError if one fails."""
        try:
            for entry, group in self._groups.items():
                if isinstance(entry, Entry):
                    _try(entry, group)
        finally:
            close_idle_templates()

    def adopt(self, stored: Manifest, mend: str = _AGAIN) -> None:
        """Go on from stored runs of the same scenario. Raises InputError, which names a file that has changed since."""
        if stored.files is None:
            changed = self._written_since(datetime.fromisoformat(stored.created).timestamp() + 1)
        else:
            changed = self._changed_since(stored.files)
        if path := next(changed, None):
            raise InputError("this has changed since the stored runs were made", mend, str(path))
        for group, hashes in zip(self._groups.values(), stored.files or (), strict=False):
            group.hashes |= hashes

    def check(self, condition: Condition) -> None:
        """Raises InputError if a file of this condition has changed."""
        for group in self._groups_of(condition):
            if path := next(group.changed(group.hashes), None):
                raise changed_meanwhile(path)

    def learn(self, condition: Condition, folder: RunFolder) -> None:
        """Add the files that a run has read. Raises InputError if it read another version than the runs before."""
        settings = condition.settings
        logs: list[tuple[object, Path]] = []
        for host, entry in entries_of(settings).items():
            logs.append((entry, folder.host(host).path / files_read.CODE_LOG))
        for host, page in settings.pages.items():
            if page.file:
                logs.append((Path(page.file), folder.host(host).path / files_read.PAGE_LOG))
        for key, log in logs:
            if changed := list(self._groups[key].learn(log)):
                raise changed_meanwhile(changed[0])

    def code_files(self, condition: Condition) -> dict[str, list[str]]:
        """By the file or module of each class and script, the files that it is known to read."""
        files: dict[str, list[str]] = {}
        for entry in entries_of(condition.settings).values():
            group = self._groups[entry]
            files.setdefault(entry.file or entry.module, []).extend(str(group.path(name)) for name in group.hashes)
        return files

    def _changed_since(self, stored: Sequence[dict[str, str]]) -> Iterator[Path]:
        if len(stored) != len(self._groups):
            return
        for (key, group), hashes in zip(self._groups.items(), stored, strict=True):
            # With another class or page, the scenario itself has changed.
            is_command = isinstance(key, tuple)
            if not is_command and next(iter(group.hashes), None) not in hashes:
                continue
            yield from group.changed(hashes)
            added = [name for name in group.hashes if name not in hashes]
            if isinstance(key, Entry):
                yield from (group.path(name) for name in added if name.endswith(".py"))
            elif is_command and len(hashes) == len(group.hashes):
                # PATH may lead to another program of the same name.
                yield from (group.path(name) for name in added if group.hashes[name] not in hashes.values())

    def _written_since(self, time_s: float) -> Iterator[Path]:
        """For results that hold no hashes of these files."""
        for key, group in self._groups.items():
            # The fingerprint has the hash of the file that the scenario names.
            named = key.file if isinstance(key, Entry) else str(key)
            for path in map(group.path, group.hashes):
                if str(path) != named and path.exists() and path.stat().st_mtime > time_s:
                    yield path

    def _groups_of(self, condition: Condition) -> list[_Group]:
        settings = condition.settings
        keys: list[object] = []
        for entry in entries_of(settings).values():
            keys.append(entry)
            if entry not in self._groups:
                self._add(entry, entry.folder(), entry.imports().files)
        for page in (Path(page.file) for page in settings.pages.values() if page.file):
            keys.append(page)
            if page not in self._groups:
                self._add(page, page.parent, [page, *_page_code(page.parent)])
        for command in settings.commands:
            keys.append(command)
            if command not in self._groups:
                self._add_command(command, Path(condition.folder))
        return [self._groups[key] for key in keys]

    def _add(self, key: object, folder: Path, files: Iterable[Path]) -> None:
        self._groups[key] = _Group(folder)
        self._groups[key].add(files)

    def _add_command(self, command: Sequence[str], folder: Path) -> None:
        self._add(command, folder, ())
        for file in _programs(command, folder, self._local):
            name = os.path.relpath(file, folder) if file.is_relative_to(folder) else str(file)
            self._groups[command].hashes[name] = _hash(file)


def changed_meanwhile(path: object) -> InputError:
    mend = "undo the change and add --resume, or run into a new folder"
    return InputError("this has changed since the first run began", mend, str(path))


def _hash(path: Path) -> str:
    try:
        return cache.source_sha256(path)
    except (OSError, ValueError):
        return MISSING


def _try(entry: Entry, group: _Group) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        log = Path(scratch, "logs", files_read.CODE_LOG)
        try:
            with closing(CodeProcess(entry, 0, log)):
                pass
        except CodeError as error:
            what = "class" if entry.method else "function"
            mend = "" if entry.files() else "install it or set PYTHONPATH; for a file, write mine.py:Name"
            raise InputError(f"cannot use the {what} {entry.name}: {error}", mend, entry.file or entry.module) from None
        if changed := list(group.learn(log)):
            raise changed_meanwhile(changed[0])
    # The code may have extended `sys.path`, so that only importing it found these.
    modules = [group.path(name) for name in group.hashes if name.endswith(".py")]
    folders = [*entry.search_path(), *dict.fromkeys(str(module.parent) for module in modules)]
    known = set(map(group.path, group.hashes))
    group.add(file for file in imports_of(modules, folders, entry.own_package).files if file not in known)


def _page_code(folder: Path) -> Iterator[Path]:
    """The scripts and styles around a page. Any other file counts once it has been served."""

    def walk() -> Iterator[tuple[str, list[str]]]:
        for place, folders, names in os.walk(folder):
            skipped = ("node_modules", "results", "runs")
            folders[:] = sorted(name for name in folders if not name.startswith(".") and name not in skipped)
            yield place, names

    for place, names in islice(walk(), _MOST_PAGE_FOLDERS):
        yield from (Path(place, name) for name in names if name.endswith(_PAGE_CODE) and not name.startswith("."))


def _programs(command: Sequence[str], folder: Path, local: bool) -> Iterator[Path]:
    """The programs and scripts that a command names, with what those in Python import.

    Its other words may be files that it writes.
    """
    words = list(command)
    for flag, script in pairwise(command):
        if flag.startswith("-") and flag.endswith("c"):
            # As in `sh -c "./play $url"`.
            lexer = shlex.shlex(script, posix=True, punctuation_chars=True)
            lexer.whitespace_split = True
            try:
                words += list(lexer)
            except ValueError:
                words += script.split()
    files = []
    if local and "/" not in words[0] and (program := shutil.which(words[0])):
        files.append(Path(program))
    for before, word in pairwise(["", *words]):
        path = Path(os.path.normpath(folder / word))
        if before == "-m":
            files += find_module(word, [str(folder)]) + find_module(f"{word}.__main__", [str(folder)])
        elif os.path.isfile(path) and (local or not word.startswith("/")):  # noqa: PTH113 (it never raises)
            is_program = "/" in word and os.access(path, os.X_OK) and _starts_as_program(path)
            if is_program or word.endswith(SCRIPTS):
                files.append(path)
    for file in files:
        yield file
        if file.suffix == ".py" and not is_installed(file):
            yield from imports_of([file], [str(file.parent), str(folder)], as_program=True).files


def _starts_as_program(path: Path) -> bool:
    """On some file systems, every file is marked as executable."""
    try:
        with path.open("rb") as file:
            return file.read(4).startswith((b"#!", b"\x7fELF"))
    except OSError:
        return False
