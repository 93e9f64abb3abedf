"""FQ-CoDel, by RFC 8290 section 4. Flows are not hashed, so no two ever share a line."""

from collections import deque
from collections.abc import Hashable, Iterable
from typing import Any

from testbed.network.link import Drop
from testbed.network.queues.codel import CodelLine
from testbed.network.queues.queue import Frame, Queue

# Sections 5.2.4 and 4.1.
_QUANTUM_BYTES = 1514
_MOST_AT_ONCE = 64


class _Flow(CodelLine):
    def __init__(self, queue: Queue, key: Hashable) -> None:
        super().__init__(queue)
        self.key = key
        self.active = False
        self.credit_bytes = 0


class FqCodel(Queue):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._flows: dict[Hashable, _Flow] = {}
        self._new: deque[_Flow] = deque()
        self._old: deque[_Flow] = deque()

    def push(self, frame: Frame, full: bool) -> None:
        """Section 4.1."""
        if not (flow := self._flows.get(frame.flow)):
            flow = self._flows[frame.flow] = _Flow(self, frame.flow)
        flow.put(frame)
        if not flow.active:
            flow.active, flow.credit_bytes = True, _QUANTUM_BYTES
            self._new.append(flow)
        if full:
            fattest = max((*self._new, *self._old), key=lambda flow: flow.bytes)
            for _ in range(min(_MOST_AT_ONCE, (len(fattest.frames) + 1) // 2)):
                self.on_drop(fattest.frames[0], Drop.OVERFLOW)
                fattest.take()

    def pop(self, now_s: float) -> Frame | None:
        """Section 4.2."""
        while turns := self._new or self._old:
            flow = turns[0]
            if flow.credit_bytes <= 0:
                flow.credit_bytes += _QUANTUM_BYTES
                self._old.append(turns.popleft())
            elif frame := flow.pop(now_s):
                flow.credit_bytes -= frame.size
                return frame
            elif turns is self._new:
                self._old.append(turns.popleft())
            else:
                turns.popleft().active = False
                if not flow.count:
                    del self._flows[flow.key]
        return None

    def frames(self) -> Iterable[Frame]:
        return (frame for flow in (*self._new, *self._old) for frame in flow.frames)
