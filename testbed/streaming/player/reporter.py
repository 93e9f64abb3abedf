"""One track's RTCP from the player: receiver reports, the score, and requests for repair."""

from collections.abc import Sequence
from random import Random

from testbed.protocols import rtcp, xr
from testbed.protocols.sdp import MediaDescription
from testbed.streaming.player.reception import ReceptionStatistics
from testbed.streaming.schedule import ReportSchedule

_UNSTATED_KBPS = 64


class Reporter:
    def __init__(
        self,
        now_s: float,
        media: MediaDescription,
        statistics: ReceptionStatistics,
        cname: bytes,
        random: Random,
        reduced: bool,
    ) -> None:
        self.schedule = ReportSchedule(now_s, max(1, media.bandwidth_kbps or _UNSTATED_KBPS) * 1000, random, reduced)
        self._ssrc = random.getrandbits(32)
        self._payload_type = media.payload_type
        self._statistics, self._source = statistics, statistics.source
        self._cname = cname
        self._began_s = self._reported_s = now_s
        self._reported_sequence: int | None = None

    def compound(self, now_s: float, channel: str, score: float | None, model: str = "fluidity") -> bytes:
        block = self._statistics.report(now_s)
        packets: list[rtcp.Packet] = [
            rtcp.ReceiverReport(self._ssrc, (block,) if block else ()),
            rtcp.SourceDescription(self._ssrc, self._cname),
        ]
        source = self._source.ssrc
        if score is not None and source is not None:
            if channel == "xr":
                # tshark 4.0 takes a Loss RLE block at the very end of a packet for malformed.
                blocks = *self._statistics.details(), *self._mos_blocks(now_s, source, score, model)
                packets.append(rtcp.ExtendedReport(self._ssrc, blocks))
            elif channel == "app":
                packets.append(rtcp.AppMos(self._ssrc, score))
            elif channel == "xr-draft":
                packets.append(rtcp.ExtendedReport(self._ssrc, (xr.DraftMos(score),)))
        self._reported_s = now_s
        if source is not None:
            self._reported_sequence = self._source.highest
        return rtcp.pack(packets)

    def request(self, lost: Sequence[int], key_picture: bool) -> bytes:
        """An early packet (RFC 4585 §3.5.2). It has no report block, so the regular ones keep their intervals."""
        source = self._source.ssrc or 0
        packets: list[rtcp.Packet] = [rtcp.ReceiverReport(self._ssrc), rtcp.SourceDescription(self._ssrc, self._cname)]
        packets += [rtcp.Nack(self._ssrc, source, tuple(self._source.sent_as(n) & 0xFFFF for n in lost))] * bool(lost)
        return rtcp.pack([*packets, *[rtcp.PictureLoss(self._ssrc, source)] * key_picture])

    def goodbye(self, now_s: float) -> bytes:
        return self.compound(now_s, "none", None) + rtcp.Goodbye((self._ssrc,)).pack()

    def _mos_blocks(self, now_s: float, source: int, score: float, model: str) -> tuple[xr.Block, ...]:
        first, last = self._source.first, self._source.highest
        interval_first = first if self._reported_sequence is None else min(last, self._reported_sequence + 1)
        lengths_s = max(0.0, now_s - self._reported_s), now_s - self._began_s
        sent_as = self._source.sent_as
        return (
            xr.MeasurementInfo(source, sent_as(first) & 0xFFFF, sent_as(interval_first), sent_as(last), *lengths_s),
            xr.MosMetrics(source, (xr.MosSegment(xr.ALGORITHMS[model], self._payload_type, score),)),
        )
