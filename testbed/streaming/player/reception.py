"""What a receiver reports of one RTP stream (RFC 3550 §6.4.1).

A packet that was sent again on request counts as lost, as it would on a stream of its own (RFC 4588 §6.2).
"""

import math
from typing import Any

from testbed.protocols import rtcp, xr
from testbed.streaming.gaps import HISTORY
from testbed.streaming.source import Source


class ReceptionStatistics:
    """The owner counts in `received` the packets that came unasked, and adds the others to `repaired`."""

    def __init__(self, source: Source[Any]) -> None:
        self.source = source
        self.received = 0
        self.repaired: set[int] = set()
        # Set it to a list, and add each change of the transit time, if `details` will be called.
        self.changes_s: list[float] | None = None
        self._reported = (0, 0)
        self._sender_report: tuple[int, float] | None = None
        self._extended_from: int | None = None
        self._duplicates = 0

    def sender_report(self, now_s: float, report: rtcp.SenderReport) -> None:
        self._sender_report = rtcp.ntp_middle(report.ntp), now_s

    def report(self, now_s: float) -> rtcp.ReportBlock | None:
        """The block for the interval since the last one. There is none if nothing came."""
        source = self.source
        expected, received = source.highest - source.first + 1, self.received - source.strays
        new_expected, new_received = expected - self._reported[0], received - self._reported[1]
        if source.ssrc is None or new_received <= 0:
            return None
        self._reported = expected, received
        fraction = max(0, new_expected - new_received) * 256 // new_expected if new_expected else 0
        lsr, heard_s = self._sender_report or (0, now_s)
        dlsr = round(max(0.0, now_s - heard_s) * 65536) & 0xFFFFFFFF
        jitter = min(int(source.jitter_s * source.stamps.clock_hz), 0xFFFFFFFF)
        highest = source.sent_as(source.highest)
        return rtcp.ReportBlock(source.ssrc, fraction, expected - received, highest, jitter, lsr, dlsr)

    def details(self) -> tuple[xr.Block, ...]:
        """Loss RLE and Statistics Summary for the packets since the last call."""
        source, end = self.source, self.source.highest + 1
        changes = [change_s * source.stamps.clock_hz for change_s in self.changes_s or ()]
        begin = max(source.first if self._extended_from is None else self._extended_from, end - HISTORY)
        if source.ssrc is None or begin >= end or not changes:
            return ()
        missing = self.repaired.union(source.gaps.since(begin))
        marks = "".join(["0" if number in missing else "1" for number in range(begin, end)])
        mean = sum(changes) / len(changes)
        deviation = math.sqrt(sum([(change - mean) ** 2 for change in changes]) / len(changes))
        jitter = tuple(min(round(value), 0xFFFFFFFF) for value in (min(changes), max(changes), mean, deviation))
        span = source.sent_as(begin) & 0xFFFF, source.sent_as(end) & 0xFFFF
        summary = xr.StatisticsSummary(
            source.ssrc, *span, marks.count("0"), source.duplicates - self._duplicates, jitter
        )
        self._extended_from, self._duplicates, self.changes_s = end, source.duplicates, []
        self.repaired.clear()
        return xr.LossRle(source.ssrc, span[0], marks), summary
