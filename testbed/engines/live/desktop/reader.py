"""Follows a stamp on a screen, wherever a player draws it and at whatever size."""

import math
import time

from testbed.media import stamp
from testbed.media.stamp import Levels, Place, Stamp

# When no new stamp has come for this long, it may have moved. The screen is then glanced at so often.
_QUIET_S, _GLANCE_S = 0.1, 0.015
# Searches may take this share of the time.
_SEARCHING = 0.03


class StampReader:
    """The picture may be drawn in a new place while the old one stays, so a stamp counts only when it is new."""

    def __init__(self, screen: Levels) -> None:
        self._screen = screen
        self._place: Place | None = None
        self._columns = Place(0, 0, 0).columns
        self._cells = self._glance = b""
        self._stamp: Stamp | None = None
        self._left: set[Stamp] = set()
        self._new_s = self._glance_s = -math.inf
        self._credit_s, self._credited_s = 0.0, -math.inf

    def look(self, now_s: float) -> Stamp | None:
        """The stamp, if another is there now."""
        found = None
        if self._place and (cells := self._screen[self._place.row, self._columns]).tobytes() != self._cells:
            self._cells, found = cells.tobytes(), stamp.read(cells)
        if found in (None, self._stamp) and now_s >= max(self._new_s + _QUIET_S, self._glance_s + _GLANCE_S):
            self._glance_s, found = now_s, self._search(now_s)
        if found in (None, self._stamp):
            return None
        self._stamp, self._new_s = found, now_s
        return found

    def _search(self, now_s: float) -> Stamp | None:
        self._credit_s = min(_QUIET_S, self._credit_s + (now_s - self._credited_s) * _SEARCHING)
        self._credited_s = now_s
        if self._credit_s <= 0 or self._glance == (glance := self._screen[::4, ::8].tobytes()):
            return None
        began_s, self._glance = time.thread_time(), glance
        every = stamp.find(self._screen)
        self._credit_s -= time.thread_time() - began_s
        new = [place for place, found in every.items() if found != self._stamp and found not in self._left]
        self._left = {*every.values()}
        if not new:
            return None
        self._place = max(new, key=lambda place: place.last - place.first)
        self._columns = self._place.columns
        return every[self._place]
