"""Whether this agent's browser gets the processor in time. A call takes each wait for a queue in the network."""

import os
import time
from collections import deque
from pathlib import Path
from typing import TYPE_CHECKING

from testbed.engines.live.starvation import Starvation
from testbed.results.problems import Problem
from testbed.streaming.watching import call_load
from testbed.streaming.watching.call_load import Hitch, LoadSample

if TYPE_CHECKING:
    from playwright.sync_api import Page

_QUIET_SHARE, _QUIET_S, _MOST_SETTLING_S = 0.3, 0.25, 8.0


def settle(page: "Page") -> None:
    """Wait until the browser is done with its own start."""
    threads, give_up_s = Starvation(os.getpid()), time.monotonic() + _MOST_SETTLING_S
    threads.sample(time.monotonic())
    while time.monotonic() < give_up_s:
        page.wait_for_timeout(1000 * _QUIET_S)
        if threads.sample(time.monotonic()) < _QUIET_SHARE * _QUIET_S:
            return


class Load:
    """`faults` has the first of each kind. A single bad second is one of the `hitches`, which may do no harm."""

    def __init__(self, who: str, end_s: float) -> None:
        self._who, self._end_s, self._threads = who, end_s, Starvation(os.getpid())
        self._samples = deque[LoadSample](maxlen=call_load.STRETCH_S + 1)
        self._faults: dict[str, Problem] = {}
        self.hitches: list[Hitch] = []

    @property
    def faults(self) -> list[Problem]:
        return list(self._faults.values())

    def sample(self, now_s: float, in_call: bool) -> None:
        """Call it often. Only the seconds that lie wholly `in_call` are judged."""
        if not in_call:
            self._samples.clear()
        elif not self._samples or self._samples[-1].time_s + 0.95 <= now_s < self._end_s + 0.5:
            self._samples.append(LoadSample(now_s, self._threads.sample(now_s), *_idle_and_all()))
            self._faults = call_load.overload(self._who, self._samples) | self._faults
            self.hitches += call_load.hitch(self._who, self._samples)


def _idle_and_all() -> tuple[int, int]:
    """In ticks, of the processors that this process may use. Work of low priority gives way, so it counts as idle."""
    own = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    rows = [words for words in map(str.split, Path("/proc/stat").read_text().splitlines()) if words and words[0] in own]
    user, nice, system, idle, disk, *rest = (sum(int(row[n]) for row in rows) for n in range(1, 9))
    return nice + idle + disk, user + nice + system + idle + disk + sum(rest)
