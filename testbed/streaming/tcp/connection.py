"""One end of a connection (RFC 9293). It stays open until it is reset, or gives up."""

import math
from enum import Enum

from testbed.protocols.tcp import ACK, CWR, ECE, RST, SYN, Segment
from testbed.streaming.tcp.algorithms import ALGORITHMS
from testbed.streaming.tcp.receiver import Receiver
from testbed.streaming.tcp.scoreboard import Sent
from testbed.streaming.tcp.sender import Sender


class Ending(Enum):
    """Why a connection ended, in the words of the system's errors."""

    TIMED_OUT = "Connection timed out"
    RESET = "Connection reset by peer"
    ABORTED = "Software caused connection abort"


class Connection:
    """It listens unless it is told to `open`. Both ends must agree on `ecn`. `ending` is set once it is over.

    The driver empties `outbox` after each call, and calls `on_timer` once `deadline_s` has come.
    """

    def __init__(self, algorithm: str, ecn: bool = False) -> None:
        self.outbox: list[Segment] = []
        self.ending: Ending | None = None
        self._algorithm = algorithm
        self._ecn = ecn
        self._listen()

    def _listen(self) -> None:
        self._sender = Sender(ALGORITHMS[self._algorithm](), self._emit)
        self._receiver = Receiver()

    @property
    def deadline_s(self) -> float:
        if self.ending:
            return math.inf
        sending_s, acknowledging_s = self._sender.deadline_s, self._receiver.deadline_s
        return sending_s if sending_s < acknowledging_s else acknowledging_s

    @property
    def unsent_bytes(self) -> int:
        return len(self._sender.unsent)

    def open(self, now_s: float) -> None:
        self._sender.synchronize(now_s, is_passive=False)

    def abort(self, now_s: float) -> None:
        """Drop what is unsent, and reset the other end."""
        if not self.ending and self._sender.acked:
            self._send_reset(now_s, self._sender.next)
        self.ending = self.ending or Ending.ABORTED

    def write(self, now_s: float, data: bytes) -> None:
        """It takes any amount, also before it is established."""
        if not self.ending:
            self._sender.write(now_s, data)

    def on_segment(self, now_s: float, segment: Segment, marked: bool = False) -> bytes:
        """Gives the bytes that are now in order. With `marked`, a router has signalled congestion."""
        sender, receiver, data = self._sender, self._receiver, b""
        if segment.flags & RST:
            self.ending = self.ending or Ending.RESET
            return data
        if self.ending or not (sender.next or segment.flags & SYN):
            self._send_reset(now_s, segment.ack)
            return data
        receiver.stamped(segment)
        if segment.flags & SYN:
            receiver.next = receiver.next or 1
            if segment.flags & ACK or sender.acked:
                self._acknowledge(now_s)
            else:
                sender.synchronize(now_s, is_passive=True)
        elif segment.payload:
            data = receiver.receive(now_s, segment, marked, sender.round_trip.timeout_s)
        if segment.flags & ACK and sender.acked < sender.next:
            sender.on_ack(now_s, segment)
        if receiver.deadline_s <= now_s:
            self._acknowledge(now_s)
        return data

    def on_timer(self, now_s: float) -> None:
        if self.ending:
            return
        if self._sender.deadline_s <= now_s:
            self._sender.on_timer(now_s)
        if self._sender.has_given_up:
            self._give_up()
        elif self._receiver.deadline_s <= now_s:
            self._acknowledge(now_s)

    def _give_up(self) -> None:
        """A server forgets a handshake that was not completed, and answers the next SYN as a new one."""
        if self._sender.acked or not self._receiver.next:
            self.ending = Ending.TIMED_OUT
            return
        unsent = self._sender.unsent
        self._listen()
        self._sender.unsent = unsent

    def _send_reset(self, now_s: float, sequence: int) -> None:
        self.outbox.append(Segment(sequence, b"", RST, 0, (), now_s, 0.0))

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
