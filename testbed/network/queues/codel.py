"""CoDel, by RFC 8289 section 5."""

import math

from testbed.network.link import Drop
from testbed.network.queues.drop_tail import DropTail
from testbed.network.queues.queue import Frame, Line, Queue
from testbed.network.topology import MAX_FRAME_BYTES

_INTERVAL_S = 0.1
_MEMORY_S = 16 * _INTERVAL_S


class CodelLine(Line):
    """`count` is the control law's, and 0 until it has first acted."""

    def __init__(self, queue: Queue) -> None:
        super().__init__(queue)
        self.count = self._last_count = 0
        self._dropping = False
        self._first_above_s, self._drop_next_s = math.inf, -math.inf

    def pop(self, now_s: float) -> Frame | None:
        """Section 5.5. A mark takes the place of a drop, and the marked frame is the one that is sent."""
        frame = self.take()
        if not self._too_slow(frame, now_s):
            self._dropping = False
        elif frame and not self._dropping:
            frame = self._signal(frame)
            self._too_slow(frame, now_s)
            self._dropping = True
            recent = self.count - self._last_count
            self.count = self._last_count = recent if recent > 1 and now_s - self._drop_next_s < _MEMORY_S else 1
            self._drop_next_s = now_s + _INTERVAL_S / math.sqrt(self.count)
        else:
            while frame and self._dropping and now_s >= self._drop_next_s:
                signalled, frame = frame, self._signal(frame)
                self.count += 1
                self._dropping = self._too_slow(frame, now_s)
                if self._dropping:
                    self._drop_next_s += _INTERVAL_S / math.sqrt(self.count)
                if frame is signalled:
                    break
        return frame

    def _signal(self, frame: Frame) -> Frame | None:
        """This frame with a mark, or the next in its place."""
        if frame.markable:
            frame.marked = True
            return frame
        self.queue.on_drop(frame, Drop.AQM)
        return self.take()

    def _too_slow(self, frame: Frame | None, now_s: float) -> bool:
        """Section 5.6. What is left in all lines together must keep the link busy (sections 4.1 and 4.4)."""
        if not frame or now_s - frame.queued_s < self.queue.target_s or self.queue.bytes <= MAX_FRAME_BYTES:
            self._first_above_s = math.inf
        elif self._first_above_s == math.inf:
            self._first_above_s = now_s + _INTERVAL_S
        return now_s >= self._first_above_s


class Codel(DropTail):
    line_kind = CodelLine
