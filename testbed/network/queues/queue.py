"""What a link asks of a queue."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

from testbed.network.link import Drop


@dataclass(slots=True)
class Frame:
    """It came to the queue at `queued_s`. If it is `markable`, a queue may set `marked` instead of dropping it."""

    queued_s: float
    size: int
    flow: Hashable
    markable: bool
    cargo: Any = None
    marked: bool = False


class Queue(ABC):
    """Time never goes back between calls. Each frame that is pushed is popped, or given to `on_drop`."""

    def __init__(self, target_s: float, random: Callable[[], float], on_drop: Callable[[Frame, Drop], None]) -> None:
        self.target_s, self.random, self.on_drop = target_s, random, on_drop
        self.packets = self.bytes = 0

    @abstractmethod
    def push(self, frame: Frame, full: bool) -> None:
        """`full` says that the hard limit is reached, so that this frame or another must go."""

    @abstractmethod
    def pop(self, now_s: float) -> Frame | None:
        """The frame to send, now that the link is free."""

    @abstractmethod
    def frames(self) -> Iterable[Frame]:
        """All that wait, each flow's in order."""


class Line:
    """Frames in order. They count towards their queue's length."""

    def __init__(self, queue: Queue) -> None:
        self.queue = queue
        self.frames: deque[Frame] = deque()
        self.bytes = 0

    def put(self, frame: Frame) -> None:
        self.frames.append(frame)
        self.bytes += frame.size
        self.queue.bytes += frame.size
        self.queue.packets += 1

    def take(self) -> Frame | None:
        if not self.frames:
            return None
        frame = self.frames.popleft()
        self.bytes -= frame.size
        self.queue.bytes -= frame.size
        self.queue.packets -= 1
        return frame

    def pop(self, now_s: float) -> Frame | None:
        """The frame to send. A line that drops from its head does so here."""
        return self.take()
