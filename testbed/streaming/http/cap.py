"""The origin's use of a viewer's VsQM."""

import json
import math
from collections import defaultdict
from collections.abc import Sequence

from testbed.protocols import MalformedError
from testbed.results.rows import Adaptation, Feedback

FEEDBACK_PATH = "/qoe-feedback"


class Cap:
    """VsQM is over all that has played, so it rises with each new stall and falls while there is none.

    When it has risen, the cap goes one rung under what the viewer is fetching. Otherwise it is lifted by one.
    """

    def __init__(self) -> None:
        self.limit_kbps: float | None = None
        self._score = 0.0

    def heard(self, score: float, fetching_kbps: float, rates_kbps: Sequence[float]) -> None:
        if score > self._score:
            self.limit_kbps = max((rate for rate in rates_kbps if rate < fetching_kbps), default=fetching_kbps)
        elif self.limit_kbps is not None:
            higher = sorted(rate for rate in rates_kbps if rate > self.limit_kbps)
            self.limit_kbps = higher[0] if len(higher) > 1 else None
        self._score = score


class Viewers:
    """Takes their scores, and with `capping` limits their rungs. The logs are by address."""

    def __init__(self, capping: bool) -> None:
        self.feedback: defaultdict[str, list[Feedback]] = defaultdict(list)
        self.limits: defaultdict[str, list[Adaptation]] = defaultdict(list)
        self._capping = capping
        self._caps: defaultdict[str, Cap] = defaultdict(Cap)

    def answer(self, now_s: float, host: str, body: bytes) -> str:
        """JSON both ways. Raises MalformedError."""
        try:
            said = json.loads(body)
            score, fetching_kbps, *rates_kbps = numbers = [
                float(n) for n in (said["vsqm"], said["kbps"], *said["ladder"])
            ]
            if not all(0 <= number < math.inf for number in numbers):
                raise ValueError
        except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
            raise MalformedError("expected {vsqm, kbps, ladder}") from None
        self.feedback[host].append(Feedback(now_s, "vsqm", score))
        cap = self._caps[host]
        if self._capping and rates_kbps:
            before = cap.limit_kbps
            cap.heard(score, fetching_kbps, rates_kbps)
            if cap.limit_kbps != before:
                self.limits[host].append(Adaptation(now_s, None, "cap", cap.limit_kbps or max(rates_kbps), None, None))
        return json.dumps({"max_kbps": cap.limit_kbps})
