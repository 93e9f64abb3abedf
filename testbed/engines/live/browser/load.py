"""Whether this agent's browser gets the processor in time. A call takes each wait for a queue in the network."""

import time
from collections import deque
from typing import TYPE_CHECKING

from testbed.engines.live.starvation import ProcessTree, cpu_times
from testbed.results.problems import Problem
from testbed.streaming.watching import call_load
from testbed.streaming.watching.call_load import Hitch, LoadSample

if TYPE_CHECKING:
    from playwright.sync_api import Page

_QUIET_SHARE, _QUIET_S, _MOST_SETTLING_S = 0.3, 0.25, 8.0


def settle(page: "Page") -> None:
    """Wait until the browser is done with its own start."""
    tree = ProcessTree()
    give_up_s = time.monotonic() + _MOST_SETTLING_S
    while time.monotonic() < give_up_s:
        page.wait_for_timeout(1000 * _QUIET_S)
        if tree.read().longest_wait_s < _QUIET_SHARE * _QUIET_S:
            return


class Load:
    """`faults` has the first of each kind. A single bad second is one of the `hitches`, which may do no harm."""

    def __init__(self, who: str, end_s: float) -> None:
        self._who = who
        self._end_s = end_s
        self._tree = ProcessTree()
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
            usage = self._tree.read()
            waited_s = now_s - self._samples[-1].time_s if usage.stopped and self._samples else usage.longest_wait_s
            times = cpu_times()
            # Work of low priority gives way, so it counts as idle.
            self._samples.append(LoadSample(now_s, waited_s, times.idle_s + times.nice_s, times.total_s))
            self._faults = call_load.overload(self._who, self._samples) | self._faults
            self.hitches += call_load.hitch(self._who, self._samples)
