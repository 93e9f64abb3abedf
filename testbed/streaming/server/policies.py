"""What rate a server should send, going by nothing but what its client reports.

Both policies halve the rate at trouble, as TCP does, and climb a step at a time. A step up that fails is taken back,
and the next try waits twice as long, as in layered multicast (McCanne, Jacobson and Vetterli, 1996).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from testbed.quality import fluidity

# The default playout buffer, key picture interval and report interval, rounded up. Until then a score is old news.
_SCORE_LAG_S = 4.0
_SCORE_WINDOW_S = 10.0
_FIRST_WAIT_S, _LONGEST_WAIT_S = 5.0, 20.0
# Below this, loss is not taken for congestion; the figure is that of Google's congestion control.
_LOSS_LIMIT = 0.02
_QUEUE_LIMIT_S = 0.15
_DRAIN_S = 1.5


@dataclass(frozen=True, slots=True)
class Report:
    """What one message from the client said; None where it did not. `rate_bps` is what is being sent now."""

    time_s: float
    rate_bps: float
    score: float | None = None
    fraction_lost: float | None = None
    rtt_s: float | None = None
    jitter_s: float | None = None


class Policy(Protocol):
    def decide(self, report: Report) -> float:
        """The video bit rate to send."""


MakePolicy = Callable[[Sequence[float]], Policy]


class MosPolicy:
    """A score stays low for a whole window after its cause has gone, so only a falling one is news."""

    def __init__(self, rates_bps: Sequence[float]) -> None:
        self._rates_bps = rates_bps
        self._wanted_bps = self._sent_bps = rates_bps[-1]
        self._tried_from_bps: float | None = None
        self._wait_s = _FIRST_WAIT_S
        self._changed_s = self._lowered_s = self._trouble_s = -math.inf
        self._score = fluidity.BEST

    def decide(self, report: Report) -> float:
        now_s = report.time_s
        if report.rate_bps != self._sent_bps:
            self._lowered_s = now_s if report.rate_bps < self._sent_bps else self._lowered_s
            self._sent_bps, self._changed_s = report.rate_bps, now_s
        if self._troubled(report):
            self._lower(report)
        elif self._calm(report) and now_s - max(self._changed_s, self._trouble_s) >= self._wait():
            self._raise(now_s)
        return self._wanted_bps

    def _troubled(self, report: Report) -> bool:
        if report.score is None:
            return False
        fell, self._score = report.score < self._score - 0.01, report.score
        # At its floor the score cannot fall, and only outlasting its window shows that the trouble goes on.
        stuck = report.score <= fluidity.WORST and report.time_s - self._lowered_s > _SCORE_LAG_S + _SCORE_WINDOW_S
        return stuck or (fell and report.time_s - self._lowered_s > _SCORE_LAG_S)

    def _calm(self, report: Report) -> bool:
        return report.score is not None and report.score >= fluidity.BEST

    def _wait(self) -> float:
        return _FIRST_WAIT_S if self._tried_from_bps else self._wait_s

    def _lower(self, report: Report) -> None:
        if self._tried_from_bps and report.time_s - self._changed_s < 2 * _FIRST_WAIT_S:
            self._wanted_bps, self._wait_s = self._tried_from_bps, min(_LONGEST_WAIT_S, 2 * self._wait_s)
        else:
            self._wanted_bps = max(self._rates_bps[0], min(self._wanted_bps, report.rate_bps) / 2)
        self._tried_from_bps = None
        self._lowered_s = self._trouble_s = report.time_s

    def _raise(self, now_s: float) -> None:
        if self._tried_from_bps:
            self._wait_s = _FIRST_WAIT_S
        # A step of under a tenth is not worth a wait of its own.
        higher = [rate for rate in self._rates_bps if rate > self._sent_bps * 1.1] or [self._rates_bps[-1]]
        self._tried_from_bps = self._sent_bps if higher[0] > self._sent_bps else None
        self._wanted_bps, self._changed_s = higher[0], now_s


class ReportsPolicy(MosPolicy):
    """Loss and a growing round trip show trouble a buffer before the score does, and its end a window before."""

    def __init__(self, rates_bps: Sequence[float]) -> None:
        super().__init__(rates_bps)
        self._least_rtt_s = self._rtt_s = math.inf
        self._reported_s = -math.inf

    def _troubled(self, report: Report) -> bool:
        by_score = super()._troubled(report)
        if report.fraction_lost is None:
            return by_score
        rtt_s = self._rtt_s if report.rtt_s is None else report.rtt_s
        growing = rtt_s > self._least_rtt_s + _QUEUE_LIMIT_S and rtt_s > self._rtt_s + 0.01
        self._least_rtt_s, self._rtt_s = min(self._least_rtt_s, rtt_s), rtt_s
        # A report covers the time since the one before, and the queue takes a moment to drain.
        covers_s, self._reported_s = self._reported_s, report.time_s
        fresh = (covers_s + report.time_s) / 2 >= self._lowered_s + _DRAIN_S or self._lowered_s == -math.inf
        congested = growing or report.fraction_lost > _LOSS_LIMIT
        if congested:
            self._trouble_s = report.time_s
        return by_score or (congested and fresh)

    def _calm(self, report: Report) -> bool:
        return report.fraction_lost is not None and not self._rtt_s > self._least_rtt_s + _QUEUE_LIMIT_S


POLICIES: dict[str, MakePolicy] = {"mos": MosPolicy, "mos-reports": ReportsPolicy}
