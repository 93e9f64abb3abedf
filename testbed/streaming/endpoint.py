"""What the live and the virtual drivers know of a sender or receiver."""

from typing import NamedTuple, Protocol

from testbed.protocols import rtsp
from testbed.protocols.udp import Address

RTSP_PORT = rtsp.PORT
# RTP and RTCP for video, then for audio.
SERVER_PORTS = (6970, 6971, 6972, 6973)
PLAYER_PORTS = (5004, 5005, 5006, 5007)
# Media is dropped while this much waits for a client's connection.
MAX_UNSENT_BYTES = 64 << 20


class Datagram(NamedTuple):
    """To be sent from the local `port`. It was due at `due_s`.

    From RTSP_PORT, it is to be written to the connection of `target`.
    """

    due_s: float
    port: int
    target: Address
    payload: bytes


class Endpoint(Protocol):
    """The driver empties `outbox` after each call, and calls `on_timer` once `deadline_s` has come."""

    outbox: list[Datagram]
    deadline_s: float

    def on_datagram(self, now_s: float, port: int, source: Address, data: bytes) -> None: ...

    def on_timer(self, now_s: float) -> None: ...
