"""The origin's use of a viewer's VsQM."""

from collections.abc import Sequence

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
