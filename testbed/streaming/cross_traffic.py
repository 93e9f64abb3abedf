"""UDP cross traffic."""

import math
from random import Random

from testbed.protocols import udp
from testbed.streaming.endpoint import Datagram

FLOW_PORT = 19000
_FRAME_BYTES = 1242
_PAYLOAD = bytes(_FRAME_BYTES - udp.HEADER_BYTES)


class UdpSource:
    """Sends at a mean rate, each packet at a random moment of its slot, so as not to lock step with a full queue."""

    def __init__(self, target: str, rate_bps: float, start_s: float, end_s: float, seed: int) -> None:
        self.outbox: list[Datagram] = []
        self._target = (target, FLOW_PORT)
        self._slot_s = _FRAME_BYTES * 8 / rate_bps
        self._start_s, self._end_s = start_s, end_s
        self._random = Random(seed).random
        self._sent = 0
        self.deadline_s = self._next_s()

    def on_datagram(self, now_s: float, port: int, source: udp.Address, data: bytes) -> None:
        """Nothing answers."""

    def on_timer(self, now_s: float) -> None:
        while self.deadline_s <= now_s:
            self.outbox.append(Datagram(self.deadline_s, FLOW_PORT, self._target, _PAYLOAD))
            self._sent += 1
            self.deadline_s = self._next_s()

    def _next_s(self) -> float:
        due_s = self._start_s + (self._sent + self._random()) * self._slot_s
        return due_s if due_s < self._end_s else math.inf
