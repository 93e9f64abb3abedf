"""Sorts a capture's frames into RTP streams, reports and scores, in one pass."""

import struct
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice, pairwise
from typing import Any

from testbed.captures.fragments import Fragments
from testbed.captures.paths import NEAR, Path, streams_of
from testbed.captures.rtp_stream import Packet, Route, Stream
from testbed.captures.rtsp_connection import START, Connection, Message
from testbed.protocols import MalformedError, frames, qoe, rtcp, rtsp, sdp, turn
from testbed.protocols.capture_files import CutOffError, Frame
from testbed.protocols.rtp import STATIC_CLOCKS_HZ, unwrap
from testbed.results.captures import CaptureSummary, ReceptionReport, SenderReport, StreamSummary
from testbed.results.rows import Feedback

MAX_STREAMS = 10_000
_MAX_REMEMBERED = 50_000
_MOST_COPIES = 4
_RECENT_PATHS = 8
_MOST_TOLD = 20
_OTHER = {"udp": "other UDP", "tcp": "other TCP"}
_unpack_header = struct.Struct("!BBHII").unpack_from
# Most frames: Ethernet, IPv4 without options, UDP, and RTP without sources, extension or padding.
_USUAL = struct.Struct("!12x3s5xHxB2x12sH2xHHII")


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
        self._passed_over: Counter[str] = Counter()
        self._fragments = Fragments()
        self._paths: dict[Route, Path] = {}
        self._paths_by_ssrc: dict[int, list[Path]] = {}
        self._bad_padding: dict[Route, int] = {}
        # By the fields that do not change among a stream's usual frames: where they go, and their payload type.
        self._usual: dict[tuple[object, ...], tuple[Callable[..., None], int]] = {}
        self._firsts: dict[Route, list[Packet]] = {}
        self._connections: dict[bytes, Connection] = {}
        self._clocks_hz: dict[tuple[bytes, int], int] = {}
        self._sent_s: dict[tuple[int, int], float] = {}
        self._summary = CaptureSummary()
        self._unread_rtcp = self._holes = 0

    def read(self, captured: Iterable[Frame]) -> None:
        zero_s, streams, unpack, least = None, self._usual, _USUAL.unpack_from, _USUAL.size
        for self.frames, (unix_s, link, frame) in enumerate(captured, 1):
            if zero_s is None:
                zero_s = unix_s
            if link == 1 and len(frame) >= least:
                start, place, protocol, flow, size, kind, sequence, stamp, ssrc = unpack(frame)
                if (known := streams.get(key := (start, place, protocol, flow, kind, ssrc))) and size >= 20:
                    known[0](unix_s - zero_s, sequence, stamp, size - 8, known[1])
                    continue
                usual = start == b"\x08\0\x45" and protocol == frames.UDP and not place & 0x3FFF and kind >> 8 == 0x80
                if usual and not 192 <= kind & 0xFF <= 223 and (path := self._paths.get(Route(flow, ssrc))):
                    _remember(streams, key, (path.add, kind & 0x7F))
            self._frame(unix_s - zero_s, frame, frames.contents_of(link, frame))

    def finish(self, warnings: list[str]) -> CaptureSummary:
        for flow in list(self._connections):
            self._close(flow)
        self._fragments.finish()
        summary = self._summary
        summary.frames = self.frames
        streams = list(self._streams())
        summary.streams = sorted((stream.finish() for stream in streams), key=lambda s: s[0].start_s)
        self._passed_over[_OTHER["udp"]] += sum(map(len, self._firsts.values()))
        summary.passed_over = dict((+self._passed_over).most_common())
        remarks = [*(remark for s in streams for remark in s.remarks()), *_successions(summary)]
        summary.warnings = [*warnings, *self._doubts(), *islice(remarks, _MOST_TOLD)]
        if len(remarks) > _MOST_TOLD:
            summary.warnings.append(f"there are {len(remarks) - _MOST_TOLD} more such remarks on streams")
        return summary

    def _streams(self) -> Iterator[Stream]:
        for paths in self._paths_by_ssrc.values():
            for stream, own_paths in streams_of(paths):
                if stream.count == 1:
                    self._passed_over[_OTHER[own_paths[0].route.transport]] += 1
                    continue
                stream.bad_padding = sum(self._bad_padding.get(path.route, 0) for path in own_paths)
                yield stream

    def _frame(self, time_s: float, frame: bytes, found: frames.Transport | frames.Fragment | str) -> None:
        while isinstance(found, frames.Fragment):
            if not (whole := self._fragments.add(time_s, found)):
                return
            frame, found = whole[0], frames.contents_of_datagram(found.hosts, found.protocol, *whole)
        if isinstance(found, str):
            self._passed_over[found] += 1
            return
        protocol, flow, at, end = found
        if protocol == frames.UDP:
            self._packet(time_s, flow, "udp", frame[at + 8 : end], end - at - 8)
        else:
            self._segment(time_s, flow, frame[at:end], end - at)

    def _doubts(self) -> Iterator[str]:
        for kind, count in islice(((k, n) for k, n in self._summary.passed_over.items() if "link type" in k), 5):
            yield f"{count} frames have {kind}, which is not read here"
        if cut := self._passed_over[frames.CUT]:
            yield f"{cut} frames are cut off before the end of their headers; capture with a larger snap length"
        if self._fragments.broken:
            yield f"{self._fragments.broken} IP packets lack a fragment; RTP in those counts as lost"
        if len(self._paths) >= MAX_STREAMS:
            yield f"only the first {MAX_STREAMS} streams are counted"
        if self._unread_rtcp:
            yield f"{self._unread_rtcp} RTCP packets are encrypted, cut short or malformed, and were left out"
        if self._holes:
            yield f"the RTSP connections have {self._holes} holes in the capture; packets in those count as lost"

    def _packet(
        self, time_s: float, flow: bytes, transport: str, data: bytes, size: int, channel: int | None = None
    ) -> None:
        if data and data[0] >> 6 != 2 and (relayed := turn.relayed(data, size)):
            channel = turn.channel_of(data)
            data, size = relayed
        # RFC 5761 §4.
        if len(data) >= 8 and data[0] >> 6 == 2 and 192 <= data[1] <= 223:
            self._rtcp(time_s, data)
            return
        if len(data) < 12 or data[0] >> 6 != 2:
            self._passed_over[frames.CUT if len(data) < 12 <= size else _OTHER[transport]] += 1
            return
        first, second, sequence, stamp, ssrc = _unpack_header(data)
        route = Route(flow, ssrc, transport, channel)
        if first & 0x3F:
            room = size - _header_size(data)
            if room < 0:
                self._passed_over[_OTHER[transport]] += 1
                return
            # SRTP encrypts the count of padding, and puts a tag after it. Such a packet has come all the same.
            if first & 0x20 and len(data) == size and not 0 < data[-1] <= room:
                _remember(self._bad_padding, route, self._bad_padding.pop(route, 0) + 1)
        packet = time_s, sequence, stamp, size, second & 0x7F
        if path := self._paths.get(route):
            path.add(*packet)
        else:
            self._candidate(route, packet)

    def _candidate(self, route: Route, packet: Packet) -> None:
        earlier = self._firsts.pop(route, [])
        step = _step(earlier[0], packet) if earlier else NEAR
        has_room = len(self._paths) < MAX_STREAMS
        if 0 < step < NEAR and has_room:
            self._open(route, [*earlier, packet])
            return
        if step or len(earlier) > _MOST_COPIES:
            self._passed_over[_OTHER[route.transport]] += len(earlier)
            earlier = []
        # A single packet on a new path may be all that a known stream sends there.
        known = self._paths_by_ssrc.get(route.ssrc, [])[-_RECENT_PATHS:]
        if has_room and any(0 < _step(path.latest, packet) < NEAR for path in known):
            self._open(route, [*earlier, packet])
            return
        forgotten = _remember(self._firsts, route, [*earlier, packet])
        self._passed_over[_OTHER[route.transport]] += sum(map(len, forgotten))

    def _open(self, route: Route, packets: list[Packet]) -> None:
        payload_type = packets[0][4]
        clock_hz = self._clocks_hz.get((_source_of(route.flow), payload_type)) or STATIC_CLOCKS_HZ.get(payload_type)
        path = Path(route, clock_hz, packets[0])
        self._paths[route] = path
        siblings = self._paths_by_ssrc.setdefault(route.ssrc, [])
        if siblings:
            path.hold()
        if len(siblings) == 1:
            siblings[0].hold()
            self._usual.clear()
        siblings.append(path)
        for packet in packets[1:]:
            path.add(*packet)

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
        if flow not in self._connections:
            self._passed_over[_OTHER["tcp"]] += 1

    def _close(self, flow: bytes) -> None:
        connection = self._connections.pop(flow)
        self._messages(flow, connection.finish())
        self._holes += connection.holes

    def _messages(self, flow: bytes, messages: Iterable[tuple[float, Message]]) -> None:
        for time_s, message in messages:
            if isinstance(message, rtsp.Interleaved):
                self._packet(time_s, flow, "tcp", message.data, len(message.data), message.channel)
                continue
            if isinstance(message, rtsp.Request):
                self._summary.mos += [Feedback(round(time_s, 6), *score) for score in qoe.mos_scores(message)]
            if message.body and "sdp" in message.header("Content-Type").lower():
                with suppress(MalformedError):
                    for media in sdp.parse(message.body).media:
                        _remember(self._clocks_hz, (_source_of(flow), media.payload_type), max(0, media.clock_hz))


def _header_size(data: bytes) -> int:
    """The size of an RTP header with its contributing sources and its extension (RFC 3550 §5.3.1)."""
    size = 12 + 4 * (data[0] & 0x0F)
    if data[0] & 0x10:
        size += 4 + 4 * int.from_bytes(data[size + 2 : size + 4])
    return size


def _step(before: Packet, after: Packet) -> int:
    return abs(unwrap(after[1] - before[1], 0, 16))


def _source_of(flow: bytes) -> bytes:
    return flow[: len(flow) // 2 - 2]


def _successions(summary: CaptureSummary) -> Iterator[str]:
    """Streams that take over from one another between the same two ports."""
    by_flow: dict[tuple[str, str, int], list[StreamSummary]] = {}
    for stream, _ in summary.streams:
        by_flow.setdefault((stream.src, stream.dst, stream.payload_type), []).append(stream)
    for (source, target, _), streams in by_flow.items():
        if changes := sum(a.start_s + a.duration_s <= b.start_s for a, b in pairwise(streams)):
            yield (
                f"the sender from {source} to {target} has {changes + 1} SSRCs in turn; each is a stream of its own, "
                "and packets lost between two of them are not counted"
            )


def _remember(table: dict[Any, Any], key: Any, value: Any) -> list[Any]:
    """Gives the values that it forgot to make room."""
    forgotten = [table.pop(old) for old in list(table)[: _MAX_REMEMBERED // 2]] if len(table) >= _MAX_REMEMBERED else []
    table[key] = value
    return forgotten
