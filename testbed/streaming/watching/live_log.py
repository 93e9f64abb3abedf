"""How far behind a live stream a screen is."""

from testbed.results.events import Latency
from testbed.streaming.watching.screen_log import STALL_S

PERIOD_S = 0.5
UNTIMED = "the stream does not tell when its pictures were captured, so there is no `latency_ms`"
BY_THE_PLAYER = (
    "the stream has no prft boxes to tell when its pictures were captured, so `latency_ms` is the player's own"
)


def latency_at(
    time_s: float, shown_s: float, captured_s: float, speed: float | None, own_s: float | None = None
) -> Latency:
    """From the latest picture, and when that was shown and captured. One that stays on screen goes on ageing."""
    behind_s = (time_s if time_s > shown_s + STALL_S else shown_s) - captured_s
    own_ms = None if own_s is None else round(own_s * 1000, 1)
    return Latency(round(time_s, 6), round(behind_s * 1000, 1), speed and round(speed, 3), own_ms)
