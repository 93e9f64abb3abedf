"""One end of a connection (RFC 9293). It stays open for as long as it is driven."""

from testbed.protocols.tcp import ACK, CWR, ECE, SYN, Segment
from testbed.streaming.tcp.algorithms import ALGORITHMS
from testbed.streaming.tcp.receiver import Receiver
from testbed.streaming.tcp.scoreboard import Sent
from testbed.streaming.tcp.sender import Sender


class Connection:
    """It listens unless it is told to `open`. Both ends must agree on `ecn`.

    The driver empties `outbox` after each call, and calls `on_timer` once `deadline_s` has come.
    """

    def __init__(self, algorithm: str, ecn: bool = False) -> None:
        self.outbox: list[Segment] = []
        self._ecn = ecn
        self._sender, self._receiver = Sender(ALGORITHMS[algorithm](), self._emit), Receiver()

    @property
    def deadline_s(self) -> float:
        sending_s, acknowledging_s = self._sender.deadline_s, self._receiver.deadline_s
        return sending_s if sending_s < acknowledging_s else acknowledging_s

    @property
    def unsent_bytes(self) -> int:
        return len(self._sender.unsent)

    def open(self, now_s: float) -> None:
        self._sender.synchronize(now_s)

    def write(self, now_s: float, data: bytes) -> None:
        """It takes any amount, also before it is established."""
        self._sender.write(now_s, data)

    def on_segment(self, now_s: float, segment: Segment, marked: bool = False) -> bytes:
        """Gives the bytes that are now in order. With `marked`, a router has signalled congestion."""
        sender, receiver, data = self._sender, self._receiver, b""
        receiver.stamped(segment)
        if segment.flags & SYN:
            receiver.next = receiver.next or 1
            if segment.flags & ACK or sender.acked:
                self._acknowledge(now_s)
            else:
                sender.synchronize(now_s)
        elif segment.payload:
            data = receiver.receive(now_s, segment, marked, sender.round_trip.timeout_s)
        if segment.flags & ACK and sender.acked < sender.next:
            sender.on_ack(now_s, segment)
        if receiver.deadline_s <= now_s:
            self._acknowledge(now_s)
        return data

    def on_timer(self, now_s: float) -> None:
        if self._sender.deadline_s <= now_s:
            self._sender.on_timer(now_s)
        if self._receiver.deadline_s <= now_s:
            self._acknowledge(now_s)

    def _acknowledge(self, now_s: float) -> None:
        receiver = self._receiver
        blocks, flags = receiver.acknowledge(now_s, False), ACK | receiver.flags
        self.outbox.append(Segment(self._sender.next, b"", flags, receiver.next, blocks, now_s, receiver.echo_s))

    def _emit(self, now_s: float, sent: Sent, flags: int) -> None:
        receiver, capable = self._receiver, False
        if flags & SYN:
            # RFC 3168 §6.1.1.
            flags |= ACK | ECE * self._ecn if receiver.next else (ECE | CWR) * self._ecn
        else:
            receiver.acknowledge(now_s, True)
            # RFC 3168 §6.1.5.
            flags, capable = ACK | receiver.flags | flags * self._ecn, self._ecn and not sent.repeated
        self.outbox.append(Segment(sent.start, sent.payload, flags, receiver.next, (), now_s, receiver.echo_s, capable))
