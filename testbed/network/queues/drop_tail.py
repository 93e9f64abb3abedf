"""First in, first out, and no more."""

from collections.abc import Iterable
from typing import Any

from testbed.network.link import Drop
from testbed.network.queues.queue import Frame, Line, Queue


class DropTail(Queue):
    line_kind = Line

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._line = self.line_kind(self)

    def push(self, frame: Frame, full: bool) -> None:
        if full:
            self.on_drop(frame, Drop.OVERFLOW)
        else:
            self._line.put(frame)

    def pop(self, now_s: float) -> Frame | None:
        return self._line.pop(now_s)

    def frames(self) -> Iterable[Frame]:
        return self._line.frames
