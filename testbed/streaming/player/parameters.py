"""The two feedback channels that go over RTSP."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Protocol

from testbed.protocols import qoe
from testbed.protocols.qoe import Measurement
from testbed.results.events import Event, Gap, Picture, State

# As often as RTCP, where nothing says otherwise.
_USUAL_S = 5.0
_MOST_LISTED = 200
_SURELY_CORRUPT_S = 0.2
# The headers and body of a SET_PARAMETER.
Message = tuple[dict[str, str], bytes]


class Teller(Protocol):
    def note(self, events: Iterable[Event]) -> None: ...

    def message(self, now_s: float, score: float | None) -> Message | None:
        """Called at each of the model's periods."""


class MosParameter:
    """RTCP's rules do not bind RTSP, so each new score goes at once."""

    def __init__(self) -> None:
        self._score: float | None = None
        self._sent_s = -math.inf

    def note(self, events: Iterable[Event]) -> None:
        return

    def message(self, now_s: float, score: float | None) -> Message | None:
        if score is None or (score == self._score and now_s - self._sent_s < _USUAL_S):
            return None
        self._score, self._sent_s = score, now_s
        return {"Content-Type": "text/parameters"}, qoe.pack_parameter(score)


class QoeMetrics:
    """Those that the server asked for, at its rate. The playout clock does not wander, so Jitter_Duration is empty.

    What still goes on when a report is due is reported up to then, and the rest of it in the next. So that little is
    left untold, one is also due at `closing_s`, if something goes on.
    """

    def __init__(
        self, now_s: float, url: str, asked: str, nominal_fps: float, period_s: float, closing_s: float
    ) -> None:
        names, rate_s = qoe.asked(asked)
        self._names = [name for name in qoe.NAMES if name in names or not names]
        # The rate is the longest gap that is allowed.
        self._rate_s = (rate_s or _USUAL_S) - period_s + 1e-6
        self._url, self._nominal_fps = url, nominal_fps
        self._sent_s = now_s
        self._found: defaultdict[str, list[Measurement]] = defaultdict(list)
        self._pictures = 0
        self._good: Picture | None = None
        self._first_s: float | None = None
        self._stalled_s: float | None = None
        self._closing_s = closing_s
        # The media time up to which corruption has been reported.
        self._told_s = -math.inf

    def note(self, events: Iterable[Event]) -> None:
        for event in events:
            if isinstance(event, Picture):
                self._picture(event)
            elif isinstance(event, Gap) and event.track == "video":
                self._found["Successive_Loss"].append(Measurement(event.count))
            elif isinstance(event, State) and event.state == "rebuffering":
                self._stalled_s = event.time_s
            elif isinstance(event, State):
                self._stall(event.time_s)
                self._stalled_s = None

    def message(self, now_s: float, score: float | None) -> Message | None:
        good, waiting = self._good, self._first_s is None or self._stalled_s is not None
        corrupt = good and not waiting and now_s - good.time_s > max(1.5 * good.duration_s, _SURELY_CORRUPT_S)
        if closing := now_s >= self._closing_s:
            self._closing_s = math.inf
        if now_s - self._sent_s < self._rate_s and not (closing and (corrupt or waiting)):
            return None
        if good and corrupt:
            self._corruption(good, good.media_s + now_s - good.time_s)
        if self._first_s is None:
            self._buffering(now_s)
        self._stall(now_s)
        found, self._found = self._found, defaultdict(list)
        found[qoe.MOS] = [] if score is None else [Measurement(score)]
        if self._first_s is not None and self._first_s <= self._sent_s and self._nominal_fps:
            found["Framerate_Deviation"] = [Measurement(self._nominal_fps - self._pictures / (now_s - self._sent_s))]
        self._pictures, self._sent_s = 0, now_s
        listed = {name: found[name][:_MOST_LISTED] for name in self._names}
        return {qoe.FEEDBACK: qoe.pack_feedback(self._url, listed)}, b""

    def _picture(self, picture: Picture) -> None:
        self._pictures += 1
        if self._first_s is None:
            self._first_s = picture.time_s
            self._buffering(picture.time_s)
        if picture.intact:
            good, self._good = self._good, picture
            if good and picture.media_s - good.media_s > 1.5 * good.duration_s:
                self._corruption(good, picture.media_s)

    def _buffering(self, until_s: float) -> None:
        self._found["Initial_Buffering_Duration"].append(Measurement(until_s - self._sent_s))

    def _corruption(self, good: Picture, until_s: float) -> None:
        from_s, self._told_s = max(good.media_s, self._told_s), until_s
        self._found["Corruption_Duration"].append(Measurement(max(0, round((until_s - from_s) * 1000)), from_s))

    def _stall(self, until_s: float) -> None:
        if self._stalled_s is not None:
            position_s = self._good.media_s if self._good else 0.0
            self._found["Rebuffering_Duration"].append(Measurement(until_s - self._stalled_s, position_s))
            self._stalled_s = until_s
