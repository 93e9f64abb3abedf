"""Imports users' code into this process, which must serve nothing else afterwards.

It changes the import system, the random seeds and some built-in functions for good.
"""

import builtins
import importlib
import os
import random
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import module_from_spec
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NoReturn

from testbed.engines.user_code.entry import Entry
from testbed.engines.user_code.failures import CodeFailure, is_users, users_frames
from testbed.results.files_read import note_read, note_written
from testbed.scenario.imports import package_of

_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/", "/run/")
_WRITING = os.O_WRONLY | os.O_RDWR


def load(entry: Entry, seed: int) -> Any:
    """Import the entry's module from its source, and return the class or function. Raises what the module raises."""
    sys.path[:] = entry.search_path()
    sys.path_importer_cache.clear()
    _ignore_bytecode(entry)
    _seed(seed)
    had_torch = "torch" in sys.modules
    module = _import(entry)
    if not had_torch:
        _seed_torch(seed)
    found = getattr(module, entry.name)
    if entry.method and not callable(getattr(found, entry.method, None)):
        raise TypeError(f"the class {entry.name} needs a method `{entry.method}`")
    return found


@contextmanager
def stops_forbidden(entry: Entry, report: Callable[[CodeFailure], object]) -> Iterator[None]:
    """Make `breakpoint()`, `input()` and `os._exit()` report where they were called, and end the process."""
    pid = os.getpid()
    real_exit = os._exit

    def stop(message: str) -> NoReturn:
        try:
            report(CodeFailure(message, users_frames(entry, traceback.extract_stack())))
        finally:
            real_exit(1)

    def exit_now(status: int) -> NoReturn:
        # A process that the code has forked ends in this way.
        if os.getpid() != pid:
            real_exit(status)
        stop(f"it called os._exit({status})")

    os._exit = exit_now
    sys.breakpointhook = lambda *_, **__: stop("it called breakpoint(), and a run has no terminal")
    builtins.input = lambda *_: stop("it called input(), and a run has no terminal")
    try:
        yield
    finally:
        os._exit = real_exit


class FileWatch:
    """Notes in `log` each of the user's files that this process opens, until `stop`."""

    def __init__(self, entry: Entry, log: Path) -> None:
        self._entry = entry
        self._log = log
        self._folder = entry.folder()
        self._seen: set[tuple[str, bool]] = set()
        self._inside = threading.local()
        self._is_on = True
        sys.addaudithook(self._hear)

    def stop(self) -> None:
        self._is_on = False

    def _hear(self, event: str, details: tuple[Any, ...]) -> None:
        if event not in ("open", "os.rename") or not self._is_on or getattr(self._inside, "busy", False):
            return
        path = details[0] if event == "open" else details[1]
        if isinstance(path, int):
            return
        self._inside.busy = True
        try:
            is_written = event != "open" or bool(details[2] & _WRITING)
            self._note(os.path.abspath(os.fsdecode(path)), is_written)  # noqa: PTH100 (it also removes "..")
        finally:
            self._inside.busy = False

    def _note(self, path: str, is_written: bool) -> None:
        if (path, is_written) in self._seen:
            return
        self._seen.add((path, is_written))
        name = os.path.relpath(path, self._folder)
        if not is_users(self._entry, path) or path.endswith(".pyc"):
            return
        # Libraries keep their settings and caches in hidden folders.
        is_hidden = any(part.startswith(".") and part != ".." for part in Path(name).parts)
        if name.startswith("..") and (is_hidden or path.startswith(_SYSTEM_FOLDERS)):
            return
        if is_written:
            note_written(self._log, name)
        elif os.path.isfile(path):  # noqa: PTH113 (it never raises)
            note_read(self._log, name, Path(path))


def _import(entry: Entry) -> ModuleType:
    if not entry.file:
        return importlib.import_module(entry.module)
    file = Path(entry.file)
    if package := package_of(file):
        return importlib.import_module(package[1])
    # Under its own name, a helper that imports it gets the same module. Dataclasses and pickle look it up too.
    is_free = file.stem.isidentifier() and file.stem not in {*sys.modules, *sys.stdlib_module_names}
    name = file.stem if is_free else "_testbed_user_code"
    spec = ModuleSpec(name, SourceFileLoader(name, entry.file), origin=entry.file)
    spec.has_location = True
    module = module_from_spec(spec)
    sys.modules[name] = module
    exec(compile(file.read_bytes(), entry.file, "exec", dont_inherit=True), vars(module))
    return module


def _ignore_bytecode(entry: Entry) -> None:
    """Python trusts a .pyc file if the source has its old size and its old time to the second."""
    cached_code = SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, name: str) -> CodeType | None:
        if not is_users(entry, loader.path):
            return cached_code(loader, name)
        return compile(loader.get_data(loader.path), loader.path, "exec", dont_inherit=True)

    SourceFileLoader.get_code = get_code  # type: ignore[method-assign,assignment]


def _seed(seed: int) -> None:
    import numpy as np

    random.seed(seed)
    np.random.seed(seed % 2**32)
    _seed_torch(seed)


def _seed_torch(seed: int) -> None:
    if manual_seed := getattr(sys.modules.get("torch"), "manual_seed", None):
        manual_seed(seed)
