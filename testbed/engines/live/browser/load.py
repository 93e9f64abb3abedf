"""Whether this agent's browser gets the processor in time. A call takes each wait for a queue in the network."""

import os
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from testbed.engines.live.starvation import Starvation

if TYPE_CHECKING:
    from playwright.sync_api import Page

# One thread may wait for so much of a second. The processors must be idle for so much of any so many seconds.
WAIT_LIMIT, IDLE_LIMIT, _FULL_S = 0.25, 0.02, 3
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
    """`faults` has the first of each kind."""

    def __init__(self, who: str, end_s: float) -> None:
        self._who, self._end_s, self._threads = who, end_s, Starvation(os.getpid())
        self._times = deque[tuple[float, int, int]](maxlen=_FULL_S + 1)
        self._faults: dict[str, str] = {}

    @property
    def faults(self) -> list[str]:
        return list(self._faults.values())

    def sample(self, now_s: float, in_call: bool) -> None:
        """Call it often. Only the seconds that lie wholly `in_call` are judged."""
        if not in_call:
            self._times.clear()
        elif not self._times or self._times[-1][0] + 0.95 <= now_s < self._end_s + 0.5:
            self._times.append((now_s, *_idle_and_all()))
            waited_s = self._threads.sample(now_s)
            for kind, fault in self._judged(waited_s) if len(self._times) > 1 else ():
                self._faults.setdefault(kind, fault)

    def _judged(self, waited_s: float) -> Iterator[tuple[str, str]]:
        (first_s, *first), (before_s, *_), (now_s, *last) = self._times[0], self._times[-2], self._times[-1]
        late = f"the browser of {self._who} ran late"
        if (share := waited_s / (now_s - before_s)) > WAIT_LIMIT:
            waited = f"it waited for the processor for {min(share, 1):.0%} of second {int(before_s)}"
            yield "wait", f"{late}: {waited}; the limit is {WAIT_LIMIT:.0%}"
        if len(self._times) > _FULL_S and last[0] - first[0] < IDLE_LIMIT * (last[1] - first[1]):
            yield "full", f"{late}: the processors had no time to spare from second {int(first_s)} to {int(now_s)}"


def _idle_and_all() -> tuple[int, int]:
    """In ticks, of the processors that this process may use. Work of low priority gives way, so it counts as idle."""
    own = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    rows = [words for words in map(str.split, Path("/proc/stat").read_text().splitlines()) if words and words[0] in own]
    user, nice, system, idle, disk, *rest = (sum(int(row[n]) for row in rows) for n in range(1, 9))
    return nice + idle + disk, user + nice + system + idle + disk + sum(rest)
