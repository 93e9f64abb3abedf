"""What arrived of one RTP stream (RFC 3550 §6.4.1).

Every sequence number is taken as valid and placed near the latest (RFC 3611 §4.1). The probation and restart rules of
RFC 3550 A.1 would wipe out the count after a long outage.
"""

import math

from testbed.protocols import rtcp, xr
from testbed.protocols.rtp import RtpPacket, unwrap

_HISTORY = 1 << 15


class ReceptionStatistics:
    def __init__(self, clock_hz: int, first_sequence: int | None = None, first_timestamp: int | None = None) -> None:
        self.ssrc: int | None = None
        self.received = 0
        # Unlike a report's count, this one is not lowered by duplicates.
        self.lost = 0
        self.first = 0
        self.highest = 0
        self.media_s = 0.0
        self._clock_hz = clock_hz
        self._announced = first_sequence, first_timestamp
        self._missing: set[int] = set()
        self._overtaken = 0
        self._first_ticks = self._ticks = 0
        self._transit = 0.0
        self._jitter = 0.0
        self._reported = (0, 0)
        self._sender_report: tuple[int, float] | None = None
        self._extended_from: int | None = None
        self._duplicates = 0
        self._changes: list[float] | None = None

    def arrived(self, now_s: float, packet: RtpPacket) -> int | None:
        """The extended sequence number, with `media_s` set to the packet's. None for a duplicate or a stranger."""
        if packet.ssrc != self.ssrc:
            if self.ssrc is not None:
                return None
            self._begin(now_s, packet)
        sequence = unwrap(packet.sequence, self.highest, 16)
        self._ticks = unwrap(packet.timestamp, self._ticks, 32)
        self.media_s = (self._ticks - self._first_ticks) / self._clock_hz
        self.received += 1
        transit = now_s * self._clock_hz - self._ticks
        self._jitter += ((change := abs(transit - self._transit)) - self._jitter) / 16
        if self._changes is not None:
            self._changes.append(change)
        self._transit = transit
        if sequence > self.highest:
            if sequence > self.highest + 1:
                self._passed_over(sequence)
            self.highest = sequence
        elif sequence in self._missing:
            self._missing.remove(sequence)
            self.lost -= 1
            self._overtaken = max(self._overtaken, self.highest - sequence)
        else:
            self._duplicates += 1
            return None
        return sequence

    def is_missing(self, sequence: int) -> bool:
        return sequence in self._missing

    def surely_lost(self) -> int:
        """`lost`, without the packets that reordering like that seen so far may yet bring."""
        return self.lost - sum(sequence >= self.highest - 2 * self._overtaken for sequence in self._missing)

    def sender_report(self, now_s: float, report: rtcp.SenderReport) -> None:
        self._sender_report = rtcp.ntp_middle(report.ntp), now_s

    def report(self, now_s: float) -> rtcp.ReportBlock | None:
        """The block for the interval since the last one. There is none if nothing came."""
        expected = self.highest - self.first + 1
        new_expected, new_received = expected - self._reported[0], self.received - self._reported[1]
        if self.ssrc is None or not new_received:
            return None
        self._reported = expected, self.received
        fraction = max(0, new_expected - new_received) * 256 // new_expected if new_expected else 0
        lsr, heard_s = self._sender_report or (0, now_s)
        dlsr = round(max(0.0, now_s - heard_s) * 65536) & 0xFFFFFFFF
        jitter = min(int(self._jitter), 0xFFFFFFFF)
        return rtcp.ReportBlock(
            self.ssrc, fraction, expected - self.received, self.highest & 0xFFFFFFFF, jitter, lsr, dlsr
        )

    def keep_details(self) -> None:
        """Call this first, if `details` will be."""
        self._changes = []

    def details(self) -> tuple[xr.Block, ...]:
        """Loss RLE and Statistics Summary for the packets since the last call."""
        end, changes = self.highest + 1, self._changes
        begin = max(self.first if self._extended_from is None else self._extended_from, end - _HISTORY)
        if self.ssrc is None or begin >= end or not changes:
            return ()
        marks = "".join(["0" if sequence in self._missing else "1" for sequence in range(begin, end)])
        mean = sum(changes) / len(changes)
        deviation = math.sqrt(sum([(change - mean) ** 2 for change in changes]) / len(changes))
        jitter = tuple(min(round(value), 0xFFFFFFFF) for value in (min(changes), max(changes), mean, deviation))
        summary = xr.StatisticsSummary(
            self.ssrc, begin & 0xFFFF, end & 0xFFFF, marks.count("0"), self._duplicates, jitter
        )
        self._extended_from, self._duplicates, self._changes = end, 0, []
        return xr.LossRle(self.ssrc, begin & 0xFFFF, marks), summary

    def _begin(self, now_s: float, packet: RtpPacket) -> None:
        sequence, timestamp = self._announced
        self.ssrc = packet.ssrc
        plausible = sequence is not None and unwrap(packet.sequence, sequence, 16) >= sequence
        self.first = sequence & 0xFFFF if sequence is not None and plausible else packet.sequence
        self.highest = self.first - 1
        self._first_ticks = packet.timestamp if timestamp is None else timestamp
        self._ticks = unwrap(packet.timestamp, self._first_ticks, 32)
        self._transit = now_s * self._clock_hz - self._ticks

    def _passed_over(self, sequence: int) -> None:
        self.lost += sequence - self.highest - 1
        self._missing.update(range(self.highest + 1, sequence))
        if len(self._missing) > 2 * _HISTORY:
            self._missing = {number for number in self._missing if number > sequence - _HISTORY}
