"""Starts, calls and ends the process that holds one object of a user's class."""

import atexit
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from testbed.engines.user_code import child
from testbed.engines.user_code.entry import Entry
from testbed.engines.user_code.failures import CodeFailure, dumped_frames
from testbed.processes import start_module

_DUMP_WAIT_S = 0.2
_MOST_TEMPLATES = 4
_STDERR = 2
# Importing and constructing may take this many times as long as a call.
_START_FACTOR = 2


class CodeError(Exception):
    """Users' code has failed. The text has its traceback."""


class _Template:
    """A process that has imported these libraries, and forks on request."""

    def __init__(self, libraries: Sequence[str], variables: Mapping[str, str]) -> None:
        self._control, theirs = socket.socketpair()
        self._requests = Connection(os.dup(self._control.fileno()))
        self._lock = threading.Lock()
        self.forks = 0
        # A fixed hash seed gives a set of strings the same order in every run.
        fixed = {"PYTHONHASHSEED": "0", "OPENBLAS_NUM_THREADS": "1", "PYTHONUNBUFFERED": "1"}
        with theirs:
            environment = {**fixed, **os.environ, **variables}
            self._process = start_module(child.__name__, stdin=theirs, stdout=_STDERR, env=environment)
        try:
            self._requests.send(list(libraries))
            self._requests.recv()
        except (EOFError, OSError):
            self.close()
            has_hung = self._process.returncode == -signal.SIGALRM
            how = f"took more than {child.LIBRARIES_TIMEOUT_S} s" if has_hung else "ended the process"
            raise CodeError(f"importing {', '.join(libraries) or 'numpy'} {how}") from None

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def fork(self, descriptors: Sequence[int]) -> int:
        with self._lock:
            self._requests.send(None)
            socket.send_fds(self._control, [b"!"], descriptors)
            self.forks += 1
            return int(self._requests.recv())

    def end(self, pid: int) -> int:
        """Kill a fork if it still runs, and return its exit code."""
        with self._lock:
            self.forks -= 1
            try:
                self._requests.send(pid)
                return int(self._requests.recv())
            except (EOFError, OSError):
                return -signal.SIGKILL

    def close(self) -> None:
        with suppress(OSError):
            self._control.shutdown(socket.SHUT_RDWR)
        self._requests.close()
        self._control.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(1)


# By their libraries and variables, so that what a fork finds imported does not depend on the runs before it.
_templates: dict[str, _Template] = {}
_templates_lock = threading.Lock()
os.register_at_fork(after_in_child=_templates.clear)


@atexit.register
def close_idle_templates() -> None:
    for key, template in list(_templates.items()):
        if not template.forks:
            del _templates[key]
            template.close()


def _template_for(entry: Entry) -> _Template:
    imports = entry.imports()
    key = repr((imports.libraries, imports.environment))
    if key not in _templates or not _templates[key].is_alive:
        if len(_templates) >= _MOST_TEMPLATES:
            close_idle_templates()
        _templates[key] = _Template(imports.libraries, imports.environment)
    return _templates[key]


class CodeProcess:
    """A fresh process that has imported the entry. Whatever goes wrong in it raises CodeError, and ends it."""

    def __init__(self, entry: Entry, seed: int, log: Path) -> None:
        self._entry = entry
        ours, theirs = socket.socketpair()
        with ours, theirs, _templates_lock:
            self._template = _template_for(entry)
            self._dump = tempfile.TemporaryFile()  # noqa: SIM115 (`_end` closes it)
            self._pid = self._template.fork([theirs.fileno(), self._dump.fileno()])
            self._connection = Connection(ours.detach())
        self._ask(child.Setup(entry, seed, log, list(sys.path), Path.cwd()), _START_FACTOR * entry.timeout_s)

    def construct(self, *arguments: Any) -> None:
        self._ask(arguments, _START_FACTOR * self._entry.timeout_s)

    def call(self, *arguments: Any) -> child.Returned:
        returned: child.Returned = self._ask(arguments, self._entry.timeout_s)
        return returned

    def close(self) -> None:
        """Let the code flush its files, and end the process."""
        if not self._connection.closed:
            with suppress(CodeError):
                self._ask(None, self._entry.timeout_s)
                self._end("")

    def _ask(self, message: object, timeout_s: float) -> Any:
        if self._connection.closed:
            raise CodeError("it has failed before")
        try:
            self._connection.send(message)
            if not self._connection.poll(timeout_s):
                os.kill(self._pid, child.DUMP_SIGNAL)
                time.sleep(_DUMP_WAIT_S)
                cause = f"it timed out after {timeout_s:g} s (if it is only slow, raise its `timeout`)"
                raise CodeError(str(self._end(cause)))
            answer = self._connection.recv()
        except (EOFError, OSError):
            raise CodeError(str(self._end(""))) from None
        except KeyboardInterrupt:
            self._end("")
            raise
        if isinstance(answer, CodeFailure):
            self._end("")
            raise CodeError(str(answer))
        return answer

    def _end(self, cause: str) -> CodeFailure:
        """End the process, and return where it was. Without a `cause`, its exit code gives one."""
        code = self._template.end(self._pid)
        self._connection.close()
        with self._dump:
            self._dump.seek(0)
            frames = dumped_frames(self._entry, self._dump.read().decode(errors="replace"))
        if not cause:
            how = f"signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"status {code}"
            cause = f"its process ended with {how}"
        return CodeFailure(cause, frames)
