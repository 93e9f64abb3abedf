"""The feedback loop: what an HTTP player tells the server, and how soon a server hears of trouble."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from itertools import pairwise
from statistics import fmean

from testbed.assessment.models import model_in
from testbed.assessment.viewing import Viewing, of_segments
from testbed.quality import fluidity
from testbed.results.events import End, Event
from testbed.results.rows import Feedback
from testbed.scenario.schema import Settings


def vsqm_message(
    settings: Settings, events: Iterable[Event], time_s: float, rate_bps: float, rates_bps: Sequence[float]
) -> dict[str, object] | None:
    """As of this time. There is none before the first picture."""
    so_far = sorted((event for event in events if event.time_s <= time_s), key=lambda event: event.time_s)
    viewing = of_segments([*so_far, End(time_s, 0, None, None)], settings.fluidity)
    score, mos = model_in(settings, "vsqm").whole(viewing.playback())
    if score is None:
        return None
    ladder = [rate / 1000 for rate in rates_bps]
    return {"vsqm": round(score, 6), "mos": round(mos, 4), "kbps": rate_bps / 1000, "ladder": ladder}


def feedback_delay_s(viewing: Viewing, received: Sequence[Feedback]) -> float | None:
    """From each drop of `fluidity` from its best until the server has a lowered score, if it has before the next."""
    drops_s = [b.time_s for a, b in pairwise(viewing.fluidity) if b.score < a.score == fluidity.BEST]
    told_s = [entry.time_s for entry in received if entry.channel != "vsqm" and entry.score < fluidity.BEST]
    delays_s = [
        told_s[at] - drop_s
        for drop_s, next_s in pairwise([*drops_s, math.inf])
        if (at := bisect_left(told_s, drop_s)) < bisect_left(told_s, next_s)
    ]
    return fmean(delays_s) if delays_s else None
