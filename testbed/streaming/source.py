"""Follows one RTP source, for the player and for captures, and tells the sender's doing from the network's.

RFC 3550 A.1 takes any large step for a restart once a second packet follows it, which would wipe out a long outage.
Here a step is loss if the sender had the time to send that many packets, and only otherwise a restart.
"""

from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

from testbed.protocols.rtp import unwrap
from testbed.streaming.gaps import Gaps
from testbed.streaming.stamps import Stamps

T = TypeVar("T")
_NUMBERS = 1 << 16
# RFC 3550 A.1.
_MAX_DROPOUT, _MAX_MISORDER = 3000, 100
# A sender may go this many times its mean rate, and put this many seconds' packets into one picture.
_PEAK, _BURST_S = 8, 2.0
_SETTLE_S, _SILENCE_S, _LONGEST_DELAY_S = 0.5, 1.0, 30.0
_LEAST_ECHOES, _MOST_HELD = 10, 5000


class _Packet(NamedTuple):
    time_s: float
    ssrc: int
    sequence: int
    stamp: int
    timed: bool


class Source(Generic[T]):
    """Each packet's `item` goes to `take`, with its time, number and ticks, and how many numbers it passed over.

    Numbers and ticks run on without a jump, whatever the sender does. Duplicates and strays are not passed on. The
    first packets after a restart are held until it is sure.
    """

    def __init__(self, clock_hz: float, take: Callable[[T, float, int, int, int], None] | None = None) -> None:
        self.ssrc: int | None = None
        self.first, self.highest, self._offset = 0, -1, 0
        # The first number that came, and the first with the latest stamp.
        self._first_taken = self._stamped = 0
        self.gaps = Gaps()
        self.reordered = self.duplicates = self.strays = self.restarts = self.new_ssrcs = 0
        self.overtaken = 0
        self.stamps = Stamps(clock_hz, 0.0, 0, 0)
        self.jitter_s = self.change_s = 0.0
        self._take = take
        self._first_s = self.latest_s = self._transit_s = 0.0
        self._held: list[tuple[_Packet, T, bool]] = []
        # The SSRC, offset, last number and time of the numbering before the latest restart.
        self._old: tuple[int, int, int, float] | None = None
        self._contested = False

    def begin(self, now_s: float, ssrc: int, sequence: int, stamp: int, first: tuple[int, int]) -> None:
        """Call this before the first packet is added. `first` is the number and stamp that the stream began with."""
        self._first_taken = self._stamped = first[0] + (sequence - first[0] & 0xFFFF)
        self.ssrc, self.first, self.highest = ssrc, first[0], first[0] - 1
        self.stamps = Stamps(self.stamps.clock_hz, now_s, stamp, first[1])
        self._first_s = self.latest_s = now_s
        self._transit_s = self.stamps.zero_s

    def add(self, now_s: float, ssrc: int, sequence: int, stamp: int, item: T, timed: bool = True) -> None:
        """A packet that is not `timed` counts, but its stamp and its time of arrival say nothing."""
        stamps, step = self.stamps, sequence + self._offset - self.highest & 0xFFFF
        usual = step == 1 and ssrc == self.ssrc and now_s - self.latest_s < _SILENCE_S and not self._held
        if not usual and not (step := self._out_of_step(_Packet(now_s, ssrc, sequence, stamp, timed), step, item)):
            return
        self.highest = number = self.highest + step
        self.latest_s = now_s
        if timed:
            if stamp != stamps.stamp:
                stamps.advance(now_s, stamp, step > 1 and self._overtook(stamp, step))
                self._stamped = number
            # `_time`, spelt out, since the call would take a tenth of a capture's time.
            transit_s = now_s - stamps.ticks / stamps.clock_hz
            self.change_s = change_s = abs(transit_s - self._transit_s)
            self.jitter_s += (change_s - self.jitter_s) * 0.0625
            self._transit_s = transit_s
        if self._take:
            self._take(item, now_s, number, stamps.ticks, step - 1)

    @property
    def taken(self) -> int:
        return self.highest - self.first + 1 - self.gaps.lost

    def settle(self) -> None:
        """What is held was no restart."""
        echoes = sum(echo for _, _, echo in self._held)
        self.duplicates += echoes
        self.strays += len(self._held) - echoes
        self._held.clear()

    def skip_to(self, ssrc: int, sequence: int) -> None:
        """For an owner who knows that nothing was lost before this packet, which it adds next."""
        if ssrc == self.ssrc and (skipped := self.number_of(sequence) - self.highest - 1) > 0 and not self._held:
            self._offset -= skipped
            self.restarts += 1

    def number_of(self, sequence: int) -> int:
        return unwrap(sequence + self._offset, self.highest, 16)

    def sent_as(self, number: int) -> int:
        """The extended number in the sender's own count."""
        return number - self._offset & 0xFFFFFFFF

    def packets_per_s(self) -> float:
        """As sent."""
        span_s = (self.stamps.top - self.stamps.bottom) / self.stamps.clock_hz
        return (self._stamped - self._first_taken) / span_s if span_s else 0.0

    def remarks(self) -> Iterator[str]:
        """What the sender did, each to follow its name."""
        for count, deed in (
            (self.new_ssrcs, "changed its SSRC {}; the new one was followed"),
            (self.restarts, "restarted its sequence numbers {}; that is not counted as loss"),
            (self.stamps.jumps, "made its time stamps jump {}; they were joined up"),
        ):
            if count:
                yield deed.format("once" if count == 1 else f"{count} times")
        if self.strays:
            yield f"came with {self.strays} packets that fit neither its SSRC nor its numbers; they were left out"

    def _out_of_step(self, packet: _Packet, step: int, item: T) -> int:
        """By how much the packet takes the numbers on. If by nothing, it has been dealt with."""
        if step := self._forward(packet, step):
            self.settle()
            self.new_ssrcs += packet.ssrc != self.ssrc
            self.ssrc = packet.ssrc
            self.gaps.open(self.highest + 1, self.highest + step)
        elif not self._late(packet, item):
            self._hold(packet, item)
        return step

    def _time(self, transit_s: float) -> None:
        """RFC 3550 §6.4.1."""
        self.change_s = change_s = abs(transit_s - self._transit_s)
        self.jitter_s += (change_s - self.jitter_s) / 16
        self._transit_s = transit_s

    def _overtook(self, stamp: int, step: int) -> bool:
        """Whether the packets passed over fill the time that the stamp skips, as when a delay falls."""
        skipped_s = unwrap(stamp - self.stamps.stamp, 0, 32) / self.stamps.clock_hz
        return _SILENCE_S < skipped_s < _LONGEST_DELAY_S and 1 / 3 < skipped_s * self.packets_per_s() / step < 3

    def _forward(self, packet: _Packet, step: int) -> int:
        """How far the numbers went on, with the wraps of an outage. 0 if the sender cannot have got there."""
        if self.highest < self.first:
            return self._first_taken - self.highest
        stamps, span_s = self.stamps, self.latest_s - self._first_s
        rate = (self.highest - self._first_taken + 1) / max(span_s, _SETTLE_S)
        expected, ticks = rate * (packet.time_s - self.latest_s), stamps.ticks_of(packet.stamp)
        sound = ticks > stamps.top - _SILENCE_S * stamps.clock_hz and not stamps.is_early(packet.time_s, ticks)
        if stamps.top > stamps.bottom and (sound or self._overtook(packet.stamp, step or _NUMBERS)):
            # Unlike the time of arrival, the stamp does not wait in a queue.
            expected = max(0, ticks - stamps.top) / stamps.clock_hz * self.packets_per_s()
        elif not sound and ticks <= stamps.top and self.number_of(packet.sequence) in self.gaps:
            return 0
        whole = step + _NUMBERS * max(0, round((expected - step) / _NUMBERS))
        # That an outage should end on the very next number is far less likely than that the sender paused.
        if whole > step and abs(whole / expected - 1) < (0.002 if step == 1 else 0.5):
            return whole
        if packet.ssrc != self.ssrc:
            most = 1 + _PEAK * expected if step < _MAX_MISORDER else 2 * expected
        elif step >= _MAX_DROPOUT:
            most = _PEAK * expected + _BURST_S * rate if sound else 2 * expected
        elif span_s < _SETTLE_S:
            most = _MAX_DROPOUT
        else:
            most = _PEAK * expected + max(_MAX_MISORDER, _BURST_S * rate)
        return step if step <= most else 0

    def _late(self, packet: _Packet, item: T) -> bool:
        """Takes a packet that was overtaken, if it is one."""
        ticks, ssrc = self.stamps.ticks_of(packet.stamp), packet.ssrc
        number = self.number_of(packet.sequence)
        stamps = self.stamps
        # After a restart, new numbers may fall into old gaps, but their stamps are not those of that time.
        newer = ticks > stamps.top and self.highest - number > max(_SILENCE_S * self.packets_per_s(), _LEAST_ECHOES)
        older = ticks < min(0, stamps.bottom) - _LONGEST_DELAY_S * stamps.clock_hz
        if packet.timed and (newer or older or stamps.is_early(packet.time_s, ticks)):
            return False
        if self._old and packet.time_s - self._old[3] < _SETTLE_S:
            old_ssrc, offset, last, _ = self._old
            before = unwrap(packet.sequence + offset, last, 16)
            if ssrc == self.ssrc and last - _MAX_MISORDER < number <= last:
                number = self.highest + 1
            elif ssrc == old_ssrc and number not in self.gaps and before in self.gaps:
                number, ssrc = before, self.ssrc or 0
        known = ssrc == self.ssrc or (self.new_ssrcs and self.highest - number < _MAX_MISORDER)
        if known and number in self.gaps:
            self.gaps.fill(number)
        elif known and 0 < self.first - number < _MAX_MISORDER and ticks <= stamps.bottom and not self._held:
            self.gaps.open(number + 1, self.first)
            self.first = number
        else:
            return False
        self.reordered += 1
        self.overtaken = max(self.overtaken, self.highest - number)
        if packet.timed:
            self._time(packet.time_s - ticks / stamps.clock_hz)
        if self._take:
            self._take(item, packet.time_s, number, ticks, 0)
        return True

    def _hold(self, packet: _Packet, item: T) -> None:
        """An echo has an old number and an old stamp. It is a duplicate, unless only echoes come for a while."""
        held, stamps = self._held, self.stamps
        behind = self.highest - packet.sequence - self._offset & 0xFFFF
        age_s = (stamps.top - stamps.ticks_of(packet.stamp)) / stamps.clock_hz
        echo = packet.ssrc == self.ssrc and behind < _NUMBERS // 2 and age_s >= 0
        echo = echo and age_s < packet.time_s - self._first_s + _MAX_MISORDER and behind <= self.highest - self.first
        if held:
            last = held[-1][0]
            if last.ssrc != packet.ssrc or abs(unwrap(packet.sequence - last.sequence, 0, 16)) > _MAX_MISORDER:
                self.settle()
        held.append((packet, item, echo))
        if packet.sequence == held[0][0].sequence:
            sure = False
        elif echo:
            sure = len(held) >= _LEAST_ECHOES and packet.time_s - held[0][0].time_s >= _SETTLE_S
            sure = sure and len(held) > unwrap(packet.sequence - held[0][0].sequence, 0, 16) / 2 > 0
        else:
            sure = packet.ssrc == self.ssrc or not self._contested or packet.time_s - self.latest_s > _SILENCE_S
        if sure:
            self._restart()
        elif len(held) > _MOST_HELD:
            self.settle()

    def _restart(self) -> None:
        held, self._held = self._held, []
        start = held[0][0]
        sequence = min(unwrap(packet.sequence, start.sequence, 16) for packet, _, _ in held)
        assert self.ssrc is not None
        # An SSRC that comes back was never replaced: two send at once, and one of them is followed.
        self._contested |= self._old is not None and self._old[0] == start.ssrc != self.ssrc
        self._old = self.ssrc, self._offset, self.highest, start.time_s
        self.new_ssrcs += start.ssrc != self.ssrc
        self.restarts += start.ssrc == self.ssrc
        self.ssrc, self._offset = start.ssrc, self.highest + 1 - sequence
        self.latest_s = start.time_s
        for packet, item, _ in sorted(held, key=lambda entry: entry[0].sequence - sequence & 0xFFFF):
            self.add(packet.time_s, packet.ssrc, packet.sequence, packet.stamp, item, packet.timed)
