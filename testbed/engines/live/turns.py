"""When a live run may be set up, and when it may start."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from testbed.processes import cores

# It divides no second, so that the key pictures of runs do not fall together.
_GAP_S = 0.17


class Turns:
    """First come, first served. So runs that come together are all set up before one starts.

    Setting up is the heavy part of a run. While any is under way, each turn is followed by a pause.
    """

    def __init__(self) -> None:
        self._lanes = max(1, cores() // 2)
        self._queue, self._lock = threading.Semaphore(self._lanes), threading.Lock()
        self._stopped = threading.Event()
        self._running, self._next_s = 0, 0.0

    @contextmanager
    def to_set_up(self) -> Iterator[None]:
        with self._queue:
            yield
            self._pause()

    @contextmanager
    def to_run(self) -> Iterator[None]:
        with self._queue, self._lock:
            self._stopped.wait(self._next_s - time.monotonic())
            self._running, self._next_s = self._running + 1, time.monotonic() + _GAP_S / self._lanes
        try:
            yield
        finally:
            with self._lock:
                self._running -= 1

    def stop(self) -> None:
        self._stopped.set()

    def _pause(self) -> None:
        if self._running:
            self._stopped.wait(_GAP_S)
