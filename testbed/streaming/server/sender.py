"""Sends one session's tracks: paced RTP, and sender reports."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from random import Random

from testbed.protocols import rtcp
from testbed.protocols.rtp import RtpPacket
from testbed.protocols.rtsp import Interleaved
from testbed.protocols.udp import Address
from testbed.streaming.endpoint import RTSP_PORT, Datagram
from testbed.streaming.schedule import ReportSchedule
from testbed.streaming.server.feeds import OVERHEAD_BYTES, Feed, VideoFeed
from testbed.streaming.server.tracks import Track

_MAX_PHASE_S = 0.1
_SMALL_BYTES = 700
_HISTORY = 8192
_REPAIR_BURST_S, _REPAIR_BURST_BYTES = 2.0, 300_000


@dataclass(frozen=True, slots=True)
class Route:
    """Where RTP and RTCP go: from a local port and the next to two targets, or over two channels of a connection."""

    port: int
    targets: tuple[Address, Address]
    channels: tuple[int, int] | None = None

    def datagram(self, due_s: float, is_rtcp: bool, data: bytes) -> Datagram:
        if self.channels:
            return Datagram(due_s, RTSP_PORT, self.targets[0], Interleaved(self.channels[is_rtcp], data).pack())
        return Datagram(due_s, self.port + is_rtcp, self.targets[is_rtcp], data)


@dataclass(slots=True)
class Stream:
    """One track on its way to one client. `sent` holds the latest packets, if they may be asked for again.

    `repaid_s` is when all that was sent again would have left at the stream's own rate.
    """

    track: Track
    feed: Feed
    route: Route
    ssrc: int
    sequence: int
    first_timestamp: int
    packets: int = 0
    octets: int = 0
    sent: dict[int, RtpPacket] = field(default_factory=dict)
    repaid_s: float = -math.inf


class Sender:
    """One pacer serves all tracks in the order of their media time.

    Its only burst is that a small packet takes the next one with it, which spares a third of the timers.
    """

    def __init__(
        self, outbox: list[Datagram], pacing: float, reduced: bool, epoch_s: float, cname: bytes, random: Random
    ) -> None:
        self.streams: list[Stream] = []
        self.video: VideoFeed | None = None
        self.playing = False
        self.deadline_s = math.inf
        self._outbox = outbox
        self._pacing, self._reduced, self._byte_s = pacing, reduced, 0.0
        self._epoch_s = epoch_s
        self._cname = cname
        self._random = random
        self._schedules: list[tuple[Stream, ReportSchedule]] = []
        self.report_s = math.inf
        self._queue: deque[tuple[Stream, float, float, bool, bytes]] = deque()
        self._free_s = self._next_s = -math.inf
        self._paired = False
        # Media time 0 on the run's clock, now and at the first PLAY. A pause moves the one but not the other.
        self._zero_s = self._first_zero_s = math.nan

    def add(self, track: Track, route: Route) -> Stream:
        bits = self._random.getrandbits
        stream = Stream(track, track.open(), route, bits(32), bits(16), bits(32))
        if isinstance(stream.feed, VideoFeed):
            self.video = stream.feed
        self.streams = [*(other for other in self.streams if other.track is not track), stream]
        return stream

    def play(self, now_s: float) -> float:
        """Start or go on. Returns the media time of the next packet."""
        if not self._queue:
            self._refill(now_s)
        position_s = self._queue[0][1]
        if not self.playing:
            self.playing = True
            self._zero_s = now_s - position_s
            if not self._schedules:
                # As from a camera, the first picture comes at any moment of a picture's time. Sessions that start
                # together would otherwise send in lock step, and a full queue would always drop the same one.
                self._zero_s += self._random.random() * min(_MAX_PHASE_S, self.streams[0].track.spacing_s)
                self._first_zero_s = self._zero_s
                self._schedules = [
                    (s, ReportSchedule(now_s, s.feed.wire_bps, self._random, self._reduced)) for s in self.streams
                ]
                self.report_s = min(schedule.deadline_s for _, schedule in self._schedules)
            self.deadline_s = min(self.report_s, max(self._zero_s + position_s, self._next_s))
        return position_s

    def pause(self) -> None:
        self.playing = False
        self.deadline_s = self.report_s

    def stop(self, now_s: float) -> None:
        for stream, _ in self._schedules:
            self._report(stream, now_s, now_s, rtcp.Goodbye((stream.ssrc,)))
        self.playing = False
        self.deadline_s = math.inf

    def resend(self, now_s: float, stream: Stream, sequences: Iterable[int]) -> None:
        """At once and unchanged, beside the pacer. Beyond one burst, no faster than the stream itself."""
        bytes_per_s = stream.feed.wire_bps / 8
        burst_s = max(_REPAIR_BURST_S, _REPAIR_BURST_BYTES / bytes_per_s)
        for sequence in dict.fromkeys(sequences):
            if stream.repaid_s - now_s >= burst_s:
                return
            if (packet := stream.sent.get(sequence % _HISTORY)) and packet.sequence == sequence:
                stream.repaid_s = max(now_s, stream.repaid_s) + (len(packet.payload) + OVERHEAD_BYTES) / bytes_per_s
                self._outbox.append(stream.route.datagram(now_s, False, packet.pack()))
                stream.packets += 1
                stream.octets += len(packet.payload)

    def timestamp(self, stream: Stream, position_s: float) -> int:
        """RTP time runs on through a pause."""
        elapsed_s = position_s + (self._zero_s - self._first_zero_s)
        return stream.first_timestamp + round(elapsed_s * stream.track.description.clock_hz) & 0xFFFFFFFF

    def on_timer(self, now_s: float) -> None:
        due_s = math.inf
        while self.playing:
            if not self._queue:
                self._refill(now_s)
            stream, position_s, media_s, last, payload = self._queue[0]
            due_s = max(self._zero_s + position_s, self._next_s)
            if due_s > now_s:
                break
            self._queue.popleft()
            self._free_s = max(due_s, self._free_s) + (len(payload) + OVERHEAD_BYTES) * self._byte_s
            self._paired = len(payload) <= _SMALL_BYTES and not self._paired
            self._next_s = due_s if self._paired else self._free_s
            kind, timestamp = stream.track.description.payload_type, self.timestamp(stream, media_s)
            packet = RtpPacket(kind, last, stream.sequence, timestamp, stream.ssrc, payload)
            self._outbox.append(stream.route.datagram(due_s, False, packet.pack()))
            if "nack" in stream.track.description.feedback:
                stream.sent[stream.sequence % _HISTORY] = packet
            stream.sequence = stream.sequence + 1 & 0xFFFF
            stream.packets += 1
            stream.octets += len(payload)
        if self.report_s <= now_s:
            for stream, schedule in self._schedules:
                while schedule.deadline_s <= now_s:
                    if schedule.reconsider():
                        schedule.sent(self._report(stream, now_s, schedule.deadline_s))
            self.report_s = min(schedule.deadline_s for _, schedule in self._schedules)
        self.deadline_s = min(due_s, self.report_s)

    def _refill(self, now_s: float) -> None:
        stream = min(self.streams, key=lambda stream: stream.feed.position_s)
        self._byte_s = 8 / self._pacing / sum([stream.feed.wire_bps for stream in self.streams])
        position_s = stream.feed.position_s
        media_s, payloads = stream.feed.take(now_s)
        count = len(payloads)
        self._queue.extend([(stream, position_s, media_s, n == count, data) for n, data in enumerate(payloads, 1)])

    def _report(self, stream: Stream, now_s: float, due_s: float, *more: rtcp.Packet) -> int:
        ntp, timestamp = rtcp.ntp_time(self._epoch_s + now_s), self.timestamp(stream, now_s - self._zero_s)
        report = rtcp.SenderReport(stream.ssrc, ntp, timestamp, stream.packets & 0xFFFFFFFF, stream.octets & 0xFFFFFFFF)
        data = rtcp.pack([report, rtcp.SourceDescription(stream.ssrc, self._cname), *more])
        self._outbox.append(stream.route.datagram(due_s, True, data))
        return len(data)
