"""The sending half of a connection: what goes next, and how it answers loss and marks."""

import math
from collections.abc import Callable
from enum import Enum

from testbed.protocols.tcp import CWR, ECE, MSS, SYN, WINDOW_BYTES, Segment
from testbed.streaming.tcp.reno import Reno
from testbed.streaming.tcp.round_trip import LEAST_MARGIN_S, RoundTrip
from testbed.streaming.tcp.scoreboard import Scoreboard, Sent
from testbed.streaming.tcp.usage import Usage

_LEAST_PROBE_MARGIN_S = 0.002
# Linux's tcp_syn_linear_timeouts, tcp_syn_retries and tcp_synack_retries.
_LINEAR_SYN_TIMEOUTS = 4
_SYN_RETRIES = 6
_SYN_ACK_RETRIES = 5
_TICK_S = 0.001
# What Linux makes of tcp_retries2 = 15: sixteen timeouts that double from 200 ms, up to 120 s.
_GIVE_UP_S = 924.6


class _Phase(Enum):
    OPEN = 1
    MARKED = 2
    RECOVERY = 3
    TIMED_OUT = 4


_OPEN, _MARKED, _RECOVERY, _TIMED_OUT = _Phase


class Sender:
    """It has no Nagle's algorithm, since every program here turns that off. It gives up when Linux does."""

    def __init__(self, control: Reno, emit: Callable[[float, Sent, int], None]) -> None:
        self.unsent = bytearray()
        self.acked = self.next = 0
        self.deadline_s = math.inf
        self.has_given_up = False
        self.round_trip = RoundTrip()
        self._control, self._emit = control, emit
        self._board, self._usage = Scoreboard(self.round_trip), Usage(control, self.round_trip)
        self._phase, self._phase_ends, self._flags = _OPEN, 0, 0
        self._timeout_s = self._probe_s = math.inf
        self._timeouts, self._last_sent_s = 0, 0.0
        self._probed_to, self._probe_repeated = 0, False
        self._is_passive = False
        self._first_syn_s = 0.0
        self._syn_repeats = 0
        self._first_timeout_s = 0.0
        self._before: tuple[float, float] | None = None
        self._first_repeat_s: float | None = None
        self._reducing_from, self._delivered, self._sent = 1, 0, 0

    def synchronize(self, now_s: float, is_passive: bool) -> None:
        """Send the SYN, for the first time or again. That of a passive end answers the other's."""
        if not self.next:
            self._board.add(Sent(0, 1, b"", now_s))
            self.next = 1
            self._is_passive = is_passive
            self._first_syn_s = now_s
        else:
            self._board.repeat(now_s, self._board.outstanding[0])
            self._syn_repeats += 1
        self._timeout_s = now_s + self.round_trip.timeout_s
        if is_passive and self._timeouts:
            # This timer ties with the client's next SYN. In Linux their ticks decide, and the timer seldom wins twice.
            self._timeout_s += _TICK_S
        self.deadline_s = self._timeout_s
        self._emit(now_s, self._board.outstanding[0], SYN)

    def write(self, now_s: float, data: bytes) -> None:
        if self.acked == self.next > 1:
            self._usage.restart(now_s, now_s - self._last_sent_s)
        self.unsent += data
        if self.acked:
            self._transmit(now_s)

    def on_ack(self, now_s: float, segment: Segment) -> None:
        board, control, ack, blocks = self._board, self._control, segment.ack, segment.blocks
        if ack < self.acked or self.acked == self.next:
            return None
        if not self.acked:
            return self._established(now_s, segment)
        advanced, self.acked = ack > self.acked, ack
        # RFC 2883: the first block may tell of what arrived twice.
        if twice := bool(blocks) and (
            blocks[0][1] <= ack or (len(blocks) > 1 and blocks[1][0] <= blocks[0][0] < blocks[1][1])
        ):
            blocks = blocks[1:]
            board.duplicate_arrived(now_s)
        delivered = board.acknowledge(now_s, ack, blocks, segment.echo_s)
        if delivered:
            self.round_trip.sample(now_s, now_s - segment.echo_s if advanced else board.rtt_s)
        if advanced:
            self._timeouts, self._timeout_s = 0, now_s + self.round_trip.timeout_s
        if self._probed_to and ack >= self._probed_to:
            self._probe_answered(ack, twice or not (advanced or segment.payload))
        lost = 0
        if self._phase is not _OPEN or board.sacked or board.deadline_s < math.inf:
            lost = self._recover(now_s, advanced, segment.echo_s)
        if segment.flags & ECE and self._phase is _OPEN:
            self._reduce(_MARKED)
        if self._phase is _RECOVERY or self._phase is _MARKED:
            self._pace_reduction(delivered, advanced and not lost)
        elif advanced and delivered:
            if control.window < control.threshold:
                control.sampled(now_s, board.rtt_s, self.round_trip.least_s)
            if self._usage.limits:
                control.grow(now_s, delivered, self.round_trip.least_s)
        return self._transmit(now_s, advanced)

    def on_timer(self, now_s: float) -> None:
        board = self._board
        if not self.acked:
            return self._time_out_syn(now_s)
        if board.deadline_s <= now_s:
            if self._recover(now_s, False, now_s) and self._phase is _RECOVERY:
                self._pace_reduction(1, False)
        elif self._probe_s <= now_s:
            self._probe(now_s)
        elif self._timeouts and now_s - self._first_timeout_s >= _GIVE_UP_S:
            self.has_given_up = True
            return None
        else:
            self._time_out(now_s)
        return self._transmit(now_s)

    def _time_out_syn(self, now_s: float) -> None:
        """A SYN goes again after 1, 1, 1, 1, 1, 2, 4 s and so on, and a SYN-ACK after 1, 2, 4 s."""
        retries = _SYN_ACK_RETRIES if self._is_passive else _LINEAR_SYN_TIMEOUTS + _SYN_RETRIES
        if self._timeouts == retries:
            self.has_given_up = True
            return
        self._timeouts += 1
        if self._is_passive or self._timeouts > _LINEAR_SYN_TIMEOUTS:
            self.round_trip.back_off()
        self.synchronize(now_s, self._is_passive)

    def _established(self, now_s: float, segment: Segment) -> None:
        self._board.acknowledge(now_s, 1, (), segment.echo_s)
        self.round_trip.sample(now_s, now_s - segment.echo_s)
        self.round_trip.least_s = now_s - segment.echo_s
        # RFC 6928 §2. An answer to the first SYN shows that none was lost.
        if self._syn_repeats > 1 and segment.echo_s > self._first_syn_s:
            self._control.window = 1.0
        self.acked, self._timeouts = 1, 0
        self._transmit(now_s)

    def _transmit(self, now_s: float, advanced: bool = False) -> None:
        """All that the window allows, lost segments first. Then the timers are set."""
        board, window, before = self._board, int(self._control.window), self.next
        flight, outstanding = board.flight, board.outstanding
        while self._phase is not _OPEN and len(flight) < window and (sent := board.next_lost()):
            if self._first_repeat_s is None:
                self._first_repeat_s = now_s
            if sent is outstanding[0]:
                self._timeout_s = now_s + self.round_trip.timeout_s
            self._repeat(now_s, sent)
        while self.unsent and len(flight) < window and self.next - self.acked < WINDOW_BYTES:
            self._send_new(now_s)
        if self.unsent or self.next > before:
            self._usage.sent(now_s, len(outstanding), len(flight) >= window, self._phase is _OPEN)
        if not outstanding:
            self.deadline_s = self._timeout_s = self._probe_s = math.inf
            return
        # RFC 8985 §7.2. A lone segment's acknowledgement may be delayed.
        if board.sacked or self._probed_to or self._phase is _RECOVERY or self._phase is _TIMED_OUT:
            self._probe_s = math.inf
        elif advanced or self.next > before:
            margin_s = LEAST_MARGIN_S if len(outstanding) == 1 else _LEAST_PROBE_MARGIN_S
            self._probe_s = min(now_s + 2 * self.round_trip.smoothed_s + margin_s, self._timeout_s)
        self.deadline_s = min(self._timeout_s, self._probe_s, board.deadline_s)

    def _send_new(self, now_s: float) -> None:
        payload = bytes(self.unsent[:MSS])
        del self.unsent[:MSS]
        if self.next == self.acked:
            self._timeout_s = now_s + self.round_trip.timeout_s
        self._board.add(sent := Sent(self.next, self.next + len(payload), payload, now_s))
        self._emit(now_s, sent, self._flags)
        self.next, self._flags, self._last_sent_s = sent.end, 0, now_s
        self._sent += 1

    def _repeat(self, now_s: float, sent: Sent) -> None:
        self._board.repeat(now_s, sent)
        self._emit(now_s, sent, 0)
        self._last_sent_s = now_s
        self._sent += 1

    def _probe(self, now_s: float) -> None:
        """RFC 8985 §7.3."""
        self._probe_repeated = not self.unsent or self.next - self.acked >= WINDOW_BYTES
        if self._probe_repeated:
            self._repeat(now_s, self._board.outstanding[-1])
        else:
            self._send_new(now_s)
        self._probed_to, self._timeout_s = self.next, now_s + self.round_trip.timeout_s

    def _probe_answered(self, ack: int, needless: bool) -> None:
        """RFC 8985 §7.4: a probe that mended a loss calls for the same answer as any loss."""
        if needless or not self._probe_repeated:
            self._probed_to = 0
        elif ack > self._probed_to:
            self._probed_to = 0
            if self._phase is _OPEN:
                self._reduce(_OPEN)
                self._control.window = self._control.threshold

    def _recover(self, now_s: float, advanced: bool, echo_s: float) -> int:
        """Ends a recovery, or begins one. Gives the number of segments that are newly found to be lost."""
        board, control = self._board, self._control
        if advanced and self._before and self._first_repeat_s is not None:
            # Eifel (RFC 3522): this answers the first copy, so there was no loss.
            if echo_s < self._first_repeat_s:
                board.forgive(self._phase is _RECOVERY)
                (control.window, control.threshold), self._phase = self._before, _OPEN
            self._before = None
        # An echo of congestion lasts until the receiver has seen new data (RFC 3168 §6.1.2).
        if self._phase is not _OPEN and self.acked >= self._phase_ends + (self._phase is _MARKED):
            if self._phase is not _TIMED_OUT:
                control.window = control.threshold
            self._phase = _OPEN
            board.recovered()
        recovering = self._phase is _RECOVERY or self._phase is _TIMED_OUT
        lost = board.find_lost(now_s, recovering)
        if not recovering and board.has_lost:
            self._reduce(_RECOVERY)
        return lost

    def _reduce(self, phase: _Phase) -> None:
        """The threshold is lowered once for each window of data."""
        control = self._control
        if self._phase is _OPEN or (self._phase is _TIMED_OUT and not self._timeouts):
            self._before = (control.window, control.threshold) if phase in (_RECOVERY, _TIMED_OUT) else None
            self._first_repeat_s, self._flags = None, CWR
            self._reducing_from, self._delivered, self._sent = int(control.window), 0, 0
            control.congested()
        self._phase, self._phase_ends, self._probed_to = phase, self.next, 0

    def _pace_reduction(self, delivered: int, going_well: bool) -> None:
        """Proportional rate reduction (RFC 6937 §3)."""
        if not delivered:
            return
        control, flight = self._control, len(self._board.flight)
        self._delivered += delivered
        if flight > control.threshold:
            allowed: float = math.ceil(self._delivered * control.threshold / self._reducing_from) - self._sent
        else:
            allowed = min(control.threshold - flight, max(self._delivered - self._sent, delivered) + going_well)
        control.window = flight + max(allowed, not self._sent)

    def _time_out(self, now_s: float) -> None:
        """RFC 6298 §5, and RFC 5681 §3.1."""
        self._reduce(_TIMED_OUT)
        self._control.timed_out()
        self._board.lose(list(self._board.flight.values()))
        if not self._timeouts:
            self._first_timeout_s = now_s
        self.round_trip.back_off()
        self._timeouts, self._timeout_s = self._timeouts + 1, now_s + self.round_trip.timeout_s
