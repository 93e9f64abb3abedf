"""A live run's clock."""

import time

_PAIR_S = 50e-6


class Clock:
    """Seconds since time 0. Setting the host's clock does not move it.

    Time 0 fell at `epoch_s` by the orchestrator's clock, of which this host's is `offset_s` ahead.
    """

    def __init__(self, epoch_s: float, offset_s: float = 0.0) -> None:
        self.epoch_s = epoch_s
        self.zero_s = epoch_s + offset_s - _unix_less_monotonic()
        # Take this from one of the kernel's timestamps to get the time in the run.
        self.stamp_zero_s = epoch_s + offset_s

    def now(self) -> float:
        return time.monotonic() - self.zero_s

    def follow_host(self) -> None:
        """Keep `stamp_zero_s` right if the host's clock was set."""
        self.stamp_zero_s = self.zero_s + _unix_less_monotonic()


def _unix_less_monotonic() -> float:
    """Of several readings, the one that was least interrupted."""
    readings = []
    for _ in range(20):
        before, unix, after = time.monotonic(), time.time(), time.monotonic()
        readings.append((after - before, unix - (before + after) / 2))
        if after - before < _PAIR_S:
            break
    return min(readings)[1]
