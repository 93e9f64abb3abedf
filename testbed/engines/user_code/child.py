"""The processes in which users' classes run: a template that imports the libraries, and a fork of it for each object.

The template never runs users' code, so every fork starts from the same state.
"""

import atexit
import faulthandler
import gc
import importlib
import io
import operator
import os
import signal
import socket
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NoReturn

from testbed.engines.user_code import loading
from testbed.engines.user_code.entry import Entry
from testbed.engines.user_code.failures import failure_of
from testbed.redaction.logs import redacted_prints

LIBRARIES_TIMEOUT_S = 100
DUMP_SIGNAL = signal.SIGUSR1
_ALWAYS = ("numpy.random", "testbed.streaming.http.abr", "testbed.streaming.server.policies")


@dataclass(frozen=True, slots=True)
class Setup:
    """A fork's first message. The files that its code reads are noted in `log`."""

    entry: Entry
    seed: int
    log: Path
    search_path: list[str]
    folder: Path


@dataclass(frozen=True, slots=True)
class Returned:
    """What a method returned: as a plain number if it is one, and as text."""

    number: int | float | None
    text: str


def main() -> None:
    """Be the template. Its standard input is a socket, on which it is asked to fork and to end a fork."""
    control = socket.socket(fileno=os.dup(0))
    requests = Connection(os.dup(0))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    forks: set[int] = set()
    try:
        # If an import hangs, nothing else would end this process once its parent has gone.
        signal.alarm(LIBRARIES_TIMEOUT_S + 1)
        for library in (*_ALWAYS, *requests.recv()):
            # If the user's code needs it, the error comes again there, with its traceback.
            with suppress(Exception, SystemExit):
                importlib.import_module(library)
        signal.alarm(0)
        gc.freeze()
        requests.send(None)
        while True:
            if pid := requests.recv():
                forks.remove(pid)
                requests.send(_end(pid))
            else:
                pid = _fork(control, requests)
                forks.add(pid)
                requests.send(pid)
    except (EOFError, OSError):
        for pid in forks:
            _end(pid)
        os._exit(0)


def _fork(control: socket.socket, requests: Connection) -> int:
    _, descriptors, _, _ = socket.recv_fds(control, 1, 2)
    if not descriptors:
        raise EOFError
    with warnings.catch_warnings():
        # A library may have started idle threads.
        warnings.simplefilter("ignore", DeprecationWarning)
        pid = os.fork()
    if not pid:
        control.close()
        requests.close()
        _serve(*descriptors)
    for descriptor in descriptors:
        os.close(descriptor)
    return pid


def _end(pid: int) -> int:
    """Kill a fork with all that it started, and return its exit code."""
    for kill in (os.killpg, os.kill):
        with suppress(OSError):
            kill(pid, signal.SIGKILL)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def _serve(channel: int, dump: int) -> NoReturn:
    try:
        os.setpgid(0, 0)
        os.set_inheritable(channel, False)
        atexit._clear()
        faulthandler.enable(dump, all_threads=False)
        faulthandler.register(DUMP_SIGNAL, dump, all_threads=False)
        _answer(Connection(channel))
    finally:
        os._exit(0)


def _answer(connection: Connection) -> None:
    """Load the class, make an object, and call it for each message. Each step is answered, if only with None."""
    setup: Setup = connection.recv()
    entry = setup.entry
    os.chdir(setup.folder)
    sys.path[:] = setup.search_path
    loading.FileWatch(entry, setup.log)
    failure = None
    with redacted_prints(), loading.stops_forbidden(entry, connection.send):
        try:
            _use(loading.load(entry, setup.seed), entry.method, connection)
        except BaseException as error:
            failure = failure_of(entry, error)
        _finish()
    connection.send(failure)


def _use(make: Any, method: str, connection: Connection) -> None:
    """The first message has the arguments of the class, the others those of its method, and the last is None."""
    connection.send(None)
    if (arguments := connection.recv()) is None:
        return
    instance = make(*arguments)
    connection.send(None)
    while (arguments := connection.recv()) is not None:
        connection.send(_returned(getattr(instance, method)(*arguments)))


def _returned(value: Any) -> Returned:
    text = repr(value)
    if isinstance(value, bool) or "bool" in str(getattr(value, "dtype", "")):
        return Returned(None, text)
    with suppress(TypeError):
        return Returned(int(operator.index(value)), text)
    if hasattr(value, "__float__") and not isinstance(value, str) and not getattr(value, "ndim", 0):
        with suppress(TypeError, ValueError):
            return Returned(float(value), text)
    return Returned(None, text)


def _finish() -> None:
    """Do for the user's objects what Python does at its exit. Those of the libraries are frozen, and not listed."""
    atexit._run_exitfuncs()
    for thing in gc.get_objects():
        with suppress(Exception):
            if issubclass(type(thing), io.IOBase):
                thing.flush()
