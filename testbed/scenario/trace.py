"""A recorded link's capacity over time, looping."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Protocol

OPPORTUNITY_BYTES = 1500
# The lowest plausible mean rate of a link that carries video.
LOWEST_MEAN_BPS = 50e3


class Trace(Protocol):
    duration_s: float
    total_bytes: float
    # Bytes of each frame that the trace does not charge for.
    free_bytes: int

    def bytes_before(self, time_s: float) -> float:
        """All that could have left before this time."""

    def time_of(self, sent_bytes: float) -> float:
        """When this many bytes could have left."""

    def latency_at(self, time_s: float) -> tuple[float | None, float]:
        """The recorded round trip, if there is one, and the time until which it holds."""


@dataclass(frozen=True)
class TraceFile:
    """`up` is `down`, unless the file records the directions apart. `reading` says how it was understood."""

    format: str
    down: Trace
    up: Trace
    reading: str
    warnings: tuple[str, ...] = ()
    # For `rate_unit` and `time_unit`, the different unit that the file itself names.
    overridden: tuple[tuple[str, str], ...] = ()
    # The packet loss that the file states. A trace sets only the rate and the delay.
    loss: float = 0.0


@dataclass(frozen=True, slots=True)
class Hints:
    """What a user says of a file, by keys or flags. With `scaled`, they bring its rates to Mbit/s themselves."""

    time_column: str | None = None
    rate_column: str | None = None
    time_unit: str | None = None
    rate_unit: str | None = None
    interval_s: float | None = None
    where: str | None = None
    sheet: str | None = None
    gaps: str | None = None
    scaled: bool = False


def option(key: str) -> str:
    """One of the hints, for a message: as a scenario's key, and as a flag."""
    return f"`{key}` (--{key.replace('_', '-')})"


def mean_bps(trace: Trace) -> float:
    return trace.total_bytes * 8 / trace.duration_s


def rates_by_second(trace: Trace) -> list[float]:
    """The mean of each whole second, for up to a week."""
    sent = [trace.bytes_before(second) for second in range(min(int(trace.duration_s), 7 * 86_400) + 1)]
    return [max(0.0, after - before) * 8 for before, after in pairwise(sent)]


class RateTrace:
    """Intervals, each with its own rate."""

    free_bytes = 0

    def __init__(self, lengths_s: Sequence[float], rates_bps: Sequence[float], rtts_s: Sequence[float] = ()) -> None:
        self._edges_s = [0.0, *accumulate(lengths_s)]
        self._rates = [rate / 8 for rate in rates_bps]
        self._sent = [0.0, *accumulate(length * rate for length, rate in zip(lengths_s, self._rates, strict=True))]
        self._rtts_s = rtts_s
        self.duration_s = self._edges_s[-1]
        self.total_bytes = self._sent[-1]

    def bytes_before(self, time_s: float) -> float:
        loops, index, into_s = self._locate(time_s)
        return loops * self.total_bytes + self._sent[index] + into_s * self._rates[index]

    def time_of(self, sent_bytes: float) -> float:
        loops, rest = divmod(sent_bytes, self.total_bytes)
        if not rest:
            loops, rest = loops - 1, self.total_bytes
        index = bisect_left(self._sent, rest) - 1
        return loops * self.duration_s + self._edges_s[index] + (rest - self._sent[index]) / self._rates[index]

    def latency_at(self, time_s: float) -> tuple[float | None, float]:
        if not self._rtts_s:
            return None, math.inf
        loops, index, _ = self._locate(time_s)
        return self._rtts_s[index], loops * self.duration_s + self._edges_s[index + 1]

    def _locate(self, time_s: float) -> tuple[float, int, float]:
        loops, rest_s = divmod(time_s, self.duration_s)
        index = min(bisect_right(self._edges_s, rest_s), len(self._rates)) - 1
        return loops, index, rest_s - self._edges_s[index]


class PacketTrace:
    """Mahimahi's form: the milliseconds at which 1500 bytes may leave. As there, IP packets are what is counted."""

    free_bytes = 14

    def __init__(self, times_ms: Sequence[int]) -> None:
        self._times_ms = times_ms
        self.duration_s = times_ms[-1] / 1000
        self.total_bytes = float(len(times_ms) * OPPORTUNITY_BYTES)

    def bytes_before(self, time_s: float) -> float:
        time_ms = round(time_s * 1000, 6)
        loops = max(0, math.ceil(time_ms / self._times_ms[-1]) - 1)
        passed = bisect_left(self._times_ms, time_ms - loops * self._times_ms[-1])
        return loops * self.total_bytes + passed * OPPORTUNITY_BYTES

    def time_of(self, sent_bytes: float) -> float:
        loops, index = divmod(math.ceil(sent_bytes / OPPORTUNITY_BYTES - 1e-9) - 1, len(self._times_ms))
        return (loops * self._times_ms[-1] + self._times_ms[index]) / 1000

    def latency_at(self, time_s: float) -> tuple[float | None, float]:
        return None, math.inf
