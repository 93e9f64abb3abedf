"""Whether a program stood still for want of a processor, by the kernel's own account of its threads."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

PERIOD_S = 0.25
_STOPPED = "T"


class Starvation:
    """Each sample holds how long the thread that waited most has waited since the one before."""

    def __init__(self, *pids: int) -> None:
        self._pids = pids
        self._waited_ns: dict[Path, int] = {}
        self._times_s, self._waits_s = list[float](), list[float]()

    def sample(self, now_s: float) -> float:
        waited_ns, stopped = {}, False
        for process in (found for pid in self._pids for found in _family(pid)):
            with suppress(OSError, IndexError):
                stopped |= (process / "stat").read_text(errors="replace").rpartition(")")[2].split()[0] == _STOPPED
                for thread in (process / "task").iterdir():
                    waited_ns[thread] = int((thread / "schedstat").read_bytes().split()[1])
        most_s = max((ns - self._waited_ns.get(thread, 0) for thread, ns in waited_ns.items()), default=0) / 1e9
        self._waits_s.append(now_s - self._times_s[-1] if stopped and self._times_s else most_s)
        self._times_s.append(now_s)
        self._waited_ns |= waited_ns
        if len(self._waited_ns) > 4 * len(waited_ns) + 100:
            self._waited_ns = waited_ns
        return self._waits_s[-1]

    def explains(self, start_s: float, end_s: float) -> bool:
        """Whether it was kept waiting for half of this time or more."""
        first, last = bisect_right(self._times_s, start_s), bisect_left(self._times_s, end_s)
        return sum(self._waits_s[first : last + 1]) >= (end_s - start_s) / 2


def _family(pid: int) -> Iterator[Path]:
    """A player may be started by a script, and a browser starts its parts from any thread."""
    yield (process := Path("/proc", str(pid)))
    children: list[bytes] = []
    with suppress(OSError):
        for thread in (process / "task").iterdir():
            with suppress(OSError):
                children += (thread / "children").read_bytes().split()
    for child in children:
        yield from _family(int(child))
