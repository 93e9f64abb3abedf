"""One track's way in: from a packet to its number and media time, and on to the playout."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from testbed.protocols.codecs import BY_ENCODING, Content, content_of
from testbed.protocols.rtp import RtpPacket, unwrap
from testbed.results.events import Event, Gap, Late
from testbed.results.problems import Problem
from testbed.streaming.player.pace import Pace
from testbed.streaming.player.playout import Playout
from testbed.streaming.player.reception import ReceptionStatistics
from testbed.streaming.player.repair import Repair
from testbed.streaming.player.route import Leeway
from testbed.streaming.player.session import Offer
from testbed.streaming.source import Source

_OTHER_TYPE_AFTER_S = 0.5
_NEAR_S = 1.0
_MOST_PACKETS_PER_S, _MOST_OPENING = 5000, 100


@dataclass(slots=True)
class Stage:
    """What a session's tracks share. `origin_s` is when media time 0 would have come, going by the first packet."""

    playout: Playout
    tell: Callable[[list[Event]], None]
    asked_s: float
    playing_s: float
    origin_s: float | None = None


class Track:
    """Only a stranger's stream has a `pace`. Ours is what it says it is, and is spared the checks."""

    def __init__(self, offer: Offer, stage: Stage, pace: Pace | None) -> None:
        self.offer, self.kind = offer, offer.description.kind
        self.source = Source(offer.description.clock_hz, self._take_checked if pace else self._take)
        self.statistics = ReceptionStatistics(self.source)
        self.repair: Repair | None = None
        self.packets = self.bytes = self.late = 0
        self.end_s = -math.inf
        self._stage, self._pace = stage, pace
        self._codec = BY_ENCODING[offer.description.encoding.upper()] if self.kind == "video" else None
        self._clock_hz, self._payload_type = offer.description.clock_hz, offer.description.payload_type
        self._own_type_s, self._marked = -math.inf, False
        self._opening: list[tuple[float, RtpPacket, Content]] = []
        self._remarks: dict[str, None] = {}

    @property
    def is_foreign(self) -> bool:
        return self._pace is not None

    @property
    def due_s(self) -> float:
        """When the newest packet would have come, had it not waited on the way."""
        stamps = self.source.stamps
        by_stamp_s = stamps.zero_s + stamps.top / stamps.clock_hz
        return self.source.latest_s if self._pace and self._pace.fault else by_stamp_s

    def arrived(self, now_s: float, packet: RtpPacket) -> None:
        source, content = self.source, Content.PART
        if self._pace:
            if not self._is_media(now_s, packet):
                if packet.ssrc != source.ssrc:
                    return
                packet = packet._replace(payload=b"")
            if not packet.payload:
                content = Content.NO_PICTURE
            elif self._codec:
                content = content_of(self._codec, packet.payload)
            if self._lacks_nothing_before(now_s, packet, content, self._pace.leeway):
                source.skip_to(packet.ssrc, packet.sequence)
            self._marked = packet.marker
        elif packet.payload_type != self._payload_type:
            return
        self.packets += 1
        self.bytes += len(packet.payload)
        if source.ssrc is not None:
            self._add(now_s, packet, content)
            return
        # The stamp of what comes before the first picture cannot be relied on.
        self._opening.append((now_s, packet, content))
        if content is not Content.NO_PICTURE or len(self._opening) >= _MOST_OPENING:
            first = self._opening[0][1]._replace(timestamp=packet.timestamp)
            source.begin(now_s, first.ssrc, first.sequence, first.timestamp, self._first_numbers(now_s, first))
            for entry in self._opening:
                self._add(*entry)

    def surely_lost(self) -> int:
        """Without the packets that reordering like that seen so far may yet bring."""
        source = self.source
        return source.gaps.lost - len(source.gaps.since(source.highest - 2 * source.overtaken))

    def remarks(self) -> Iterator[Problem]:
        self.source.settle()
        remarks = [*self._remarks, *self.source.remarks()]
        if self._pace and self._pace.fault:
            remarks.append(
                f"has time stamps that {self._pace.fault}, so it is timed by its arrival; "
                "a delay on the link may then not show as a freeze"
            )
        return (Problem("sender_fault", f"the {self.kind} stream {remark}") for remark in remarks)

    def _add(self, now_s: float, packet: RtpPacket, content: Content) -> None:
        source, timed = self.source, content is not Content.NO_PICTURE
        if self.repair and self.repair.answers(now_s, number := source.number_of(packet.sequence)):
            timed = False
            if number in source.gaps and self.statistics.changes_s is not None:
                self.statistics.repaired.add(number)
        else:
            self.statistics.received += 1
        source.add(now_s, packet.ssrc, packet.sequence, packet.timestamp, (packet, content), timed)
        if timed and self.statistics.changes_s is not None:
            self.statistics.changes_s.append(source.change_s)

    def _lacks_nothing_before(self, now_s: float, packet: RtpPacket, content: Content, leeway: Leeway) -> bool:
        """Whether it opens the very next picture after a whole one, and met an empty queue."""
        stamps = self.source.stamps
        if not (leeway.faithful and self._marked and now_s - self.source.latest_s >= leeway.idle_s):
            return False
        return (
            content is not Content.PART and 0 < stamps.ticks_of(packet.timestamp) - stamps.top < 1.5 * stamps.spacing()
        )

    def _is_media(self, now_s: float, packet: RtpPacket) -> bool:
        """Beside the announced type, another is metadata or error correction. In its place, it is the media."""
        if packet.payload_type == self._payload_type:
            self._own_type_s = now_s
            return True
        instead = now_s - self._own_type_s > _OTHER_TYPE_AFTER_S
        fate = "they were played all the same" if instead else "they were passed over"
        self._remarks[f"has packets of another payload type than the {self._payload_type} announced; {fate}"] = None
        return instead

    def _first_numbers(self, now_s: float, packet: RtpPacket) -> tuple[int, int]:
        """Those of RTP-Info, where what they say was lost could have been sent in the time since PLAY."""
        stage, told = self._stage, (self.offer.first_sequence, self.offer.first_timestamp)
        sequence = packet.sequence if told[0] is None else told[0] & 0xFFFF
        media_s = unwrap(packet.timestamp - (told[1] or 0), 0, 32) / self._clock_hz
        arrived_s = 0.0 if stage.origin_s is None else now_s - stage.origin_s
        latest_s = now_s - stage.asked_s if stage.origin_s is None else arrived_s
        if told[1] is None or (self._pace and not arrived_s - _NEAR_S < media_s < latest_s + _NEAR_S):
            media_s, missed_s = arrived_s, 0.0
            if told[1] is not None:
                self._remarks["does not begin at the time stamp in RTP-Info, which was ignored"] = None
        else:
            missed_s = max(0.0, media_s) * (media_s <= now_s - stage.asked_s)
        if self._pace and packet.sequence - sequence & 0xFFFF > missed_s * _MOST_PACKETS_PER_S:
            sequence = packet.sequence
            self._remarks["does not begin at the number in RTP-Info; no loss is counted before its first packet"] = None
        if stage.origin_s is None:
            stage.origin_s = now_s - media_s
        return sequence, packet.timestamp - round(media_s * self._clock_hz)

    def _take_checked(self, item: tuple[RtpPacket, Content], now_s: float, number: int, ticks: int, lost: int) -> None:
        assert self._pace
        (packet, content), playout, media_s = item, self._stage.playout, ticks / self._clock_hz
        if content is Content.NO_PICTURE:
            if lost:
                self._passed_over(now_s, number, lost, max(0.0, self.end_s))
            if self._codec:
                playout.add_loose(number, packet)
            return
        sound, media_s = not self._pace.fault, self._pace.place(now_s, media_s, content is Content.START)
        if sound and self._pace.fault:
            self.end_s = media_s
            if self._codec:
                playout.spread(now_s, media_s)
        self._take(item, now_s, number, media_s * self._clock_hz, lost)

    def _take(self, item: tuple[RtpPacket, Content], now_s: float, number: int, ticks: float, lost: int) -> None:
        stage, media_s = self._stage, ticks / self._clock_hz
        if lost:
            self._passed_over(now_s, number, lost, media_s)
        if media_s > self.end_s:
            self.end_s = media_s
        if self._codec:
            in_time = stage.playout.add(now_s if now_s > stage.playing_s else stage.playing_s, number, media_s, item[0])
        else:
            in_time = not stage.playout.is_late(now_s, media_s)
        if not in_time:
            self.late += 1
            stage.tell([Late(round(now_s, 6), self.kind, item[0].sequence, round(media_s, 6))])

    def _passed_over(self, now_s: float, number: int, count: int, media_s: float) -> None:
        first = self.source.sent_as(number - count) & 0xFFFF
        self._stage.tell([Gap(round(now_s, 6), self.kind, first, count, round(media_s, 6))])
        if self.repair:
            self.repair.passed_over(max(now_s, self._stage.playing_s), number - count, count)
