"""Sorts a capture's frames into RTP streams, reports and scores, in one pass."""

import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from testbed.captures.rtp_stream import Stream
from testbed.captures.rtsp_connection import START, Connection, Message
from testbed.protocols import MalformedError, frames, qoe, rtcp, rtsp, sdp
from testbed.protocols.capture_files import CutOffError, Frame
from testbed.protocols.rtp import STATIC_CLOCKS_HZ
from testbed.results.captures import CaptureSummary, ReceptionReport, SenderReport
from testbed.results.rows import Feedback

MAX_STREAMS = 10_000
_MAX_REMEMBERED = 50_000
_NEAR = 1000
_unpack_header = struct.Struct("!BBHII").unpack_from


def analyse(captured: Iterable[Frame]) -> CaptureSummary:
    """Times count from the first frame."""
    analysis, warnings = _Analysis(), []
    try:
        analysis.read(captured)
    except CutOffError as error:
        warnings.append(f"{error}, so only its first {analysis.frames} frames were read")
    return analysis.finish(warnings)


class _Analysis:
    """Any datagram may look like RTP, so a stream counts once a second packet follows on from the first."""

    def __init__(self) -> None:
        self.frames = 0
        self._unknown_links: Counter[int] = Counter()
        self._streams: dict[tuple[bytes, int], Stream] = {}
        self._firsts: dict[tuple[bytes, int], tuple[float, int, int, int]] = {}
        self._connections: dict[bytes, Connection] = {}
        self._clocks_hz: dict[tuple[bytes, int], int] = {}
        self._sent_s: dict[tuple[int, int], float] = {}
        self._summary = CaptureSummary()
        self._unread_rtcp = self._holes = 0

    def read(self, captured: Iterable[Frame]) -> None:
        zero_s = None
        for unix_s, link, frame in captured:
            self.frames += 1
            if zero_s is None:
                zero_s = unix_s
            if link not in frames.LINKS:
                self._unknown_links[link] += 1
            elif found := frames.transport_of(link, frame):
                protocol, flow, at, end = found
                if protocol == frames.UDP:
                    self._packet(unix_s - zero_s, flow, "udp", frame[at + 8 : end], end - at - 8)
                else:
                    self._segment(unix_s - zero_s, flow, frame[at:end], end - at)

    def finish(self, warnings: list[str]) -> CaptureSummary:
        for flow in list(self._connections):
            self._close(flow)
        summary = self._summary
        summary.frames = self.frames
        summary.streams = sorted(
            ((s.summary(), s.seconds()) for s in self._streams.values()), key=lambda s: s[0].start_s
        )
        summary.warnings = [*warnings, *self._doubts()]
        return summary

    def _doubts(self) -> Iterator[str]:
        for link, count in self._unknown_links.most_common(5):
            yield f"{count} frames have link type {link}, which is not read here"
        if len(self._streams) >= MAX_STREAMS:
            yield f"only the first {MAX_STREAMS} streams are counted"
        if self._unread_rtcp:
            yield f"{self._unread_rtcp} RTCP packets are encrypted, cut short or malformed, and were left out"
        if padded := sum(stream.bad_padding for stream in self._streams.values()):
            yield (
                f"{padded} RTP packets have impossible padding, as encrypted ones may. They are in the capture, "
                "but as in tshark they count as lost; see bad_padding"
            )
        if self._holes:
            yield f"the RTSP connections have {self._holes} holes in the capture; packets in those count as lost"

    def _packet(self, time_s: float, flow: bytes, transport: str, data: bytes, size: int) -> None:
        if len(data) < 8 or data[0] >> 6 != 2:
            return
        # RFC 5761 §4.
        if 192 <= data[1] <= 223:
            self._rtcp(time_s, data)
            return
        if len(data) < 12:
            return
        first, second, sequence, timestamp, ssrc = _unpack_header(data)
        stream = self._streams.get((flow, ssrc))
        if first & 0x3F and not _fits(data, size):
            if stream:
                stream.bad_padding += 1
        elif stream:
            stream.add(time_s, sequence, timestamp, size)
        else:
            self._candidate(flow, ssrc, second & 0x7F, transport, (time_s, sequence, timestamp, size))

    def _candidate(
        self, flow: bytes, ssrc: int, payload_type: int, transport: str, packet: tuple[float, int, int, int]
    ) -> None:
        earlier = self._firsts.pop((flow, ssrc), None)
        if earlier and 0 < min(step := packet[1] - earlier[1] & 0xFFFF, 0x10000 - step) < _NEAR:
            if len(self._streams) < MAX_STREAMS:
                clock_hz = self._clocks_hz.get((_source_of(flow), payload_type)) or STATIC_CLOCKS_HZ.get(payload_type)
                stream = self._streams[flow, ssrc] = Stream(flow, ssrc, payload_type, transport, clock_hz)
                stream.add(*earlier)
                stream.add(*packet)
        else:
            _remember(self._firsts, (flow, ssrc), packet)

    def _rtcp(self, time_s: float, data: bytes) -> None:
        """An encrypted packet ends in an index and a tag, so it is never framed as RTCP to its last byte."""
        time_s, packets = round(time_s, 6), None
        if rtcp.is_rtcp(data):
            with suppress(MalformedError):
                packets = rtcp.parse(data)
        if packets is None:
            self._unread_rtcp += rtcp.SR <= data[1] <= rtcp.XR
            return
        for packet in packets:
            if isinstance(packet, rtcp.SenderReport):
                _remember(self._sent_s, (packet.ssrc, rtcp.ntp_middle(packet.ntp)), time_s)
                counts = packet.rtp_timestamp, packet.packet_count, packet.octet_count
                self._summary.sender_reports.append(SenderReport(time_s, packet.ssrc, *counts))
            if isinstance(packet, rtcp.SenderReport | rtcp.ReceiverReport):
                self._summary.reports += [self._report(time_s, packet.ssrc, block) for block in packet.blocks]
        self._summary.mos += [Feedback(time_s, *score) for score in rtcp.mos_scores(packets)]

    def _report(self, time_s: float, ssrc: int, block: rtcp.ReportBlock) -> ReceptionReport:
        """The round trip is that from where the capture was made, by its own clock."""
        sent_s = self._sent_s.get((block.ssrc, block.lsr)) if block.lsr else None
        rtt_ms = None if sent_s is None else round((time_s - sent_s - block.dlsr / 65536) * 1000, 3)
        losses = block.fraction_lost / 256, block.cumulative_lost
        return ReceptionReport(time_s, ssrc, block.ssrc, *losses, block.highest_sequence, block.jitter, rtt_ms)

    def _segment(self, time_s: float, flow: bytes, segment: bytes, size: int) -> None:
        if len(segment) < 20:
            return
        header, sequence = 4 * (segment[12] >> 4), int.from_bytes(segment[4:8])
        if segment[13] & 0x02 and flow in self._connections:
            self._close(flow)
        if size > header:
            data = segment[header:]
            if flow not in self._connections and len(self._connections) < MAX_STREAMS and START.match(data):
                self._connections[flow] = Connection(sequence)
            if connection := self._connections.get(flow):
                self._messages(flow, connection.add(time_s, sequence, data, size - header))

    def _close(self, flow: bytes) -> None:
        connection = self._connections.pop(flow)
        self._messages(flow, connection.finish())
        self._holes += connection.holes

    def _messages(self, flow: bytes, messages: Iterable[tuple[float, Message]]) -> None:
        for time_s, message in messages:
            if isinstance(message, rtsp.Interleaved):
                self._packet(time_s, flow, "tcp", message.data, len(message.data))
                continue
            if isinstance(message, rtsp.Request):
                self._summary.mos += [Feedback(round(time_s, 6), *score) for score in qoe.mos_scores(message)]
            if message.body and "sdp" in message.header("Content-Type").lower():
                with suppress(MalformedError):
                    for media in sdp.parse(message.body).media:
                        _remember(self._clocks_hz, (_source_of(flow), media.payload_type), max(0, media.clock_hz))


def _fits(data: bytes, size: int) -> bool:
    """Whether the header and the padding leave room for each other (RFC 3550 A.1)."""
    start = 12 + 4 * (data[0] & 0x0F)
    if data[0] & 0x10:
        start += 4 + 4 * int.from_bytes(data[start + 2 : start + 4])
    return 0 < data[-1] <= size - start if data[0] & 0x20 and len(data) == size else start <= size


def _source_of(flow: bytes) -> bytes:
    return flow[: len(flow) // 2 - 2]


def _remember(table: dict[Any, Any], key: Any, value: Any) -> None:
    if len(table) >= _MAX_REMEMBERED:
        for old in list(table)[: _MAX_REMEMBERED // 2]:
            del table[old]
    table[key] = value
