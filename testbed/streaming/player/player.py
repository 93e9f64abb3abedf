"""Joins the RTSP session, the playout, the score and the reports into one player."""

import math
from collections.abc import Callable
from dataclasses import replace
from random import Random

from testbed.protocols import MalformedError, rtcp, rtp
from testbed.protocols.codecs import BY_ENCODING
from testbed.protocols.rtsp import Interleaved
from testbed.protocols.sdp import REPAIR_SIGNALS
from testbed.protocols.udp import Address
from testbed.quality.fluidity import BEST, Scorer
from testbed.results.events import End, Event, Failure, Notice, Picture, Start, Trouble
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import Settings
from testbed.streaming.endpoint import Datagram
from testbed.streaming.player import closing
from testbed.streaming.player.assembly import Decode
from testbed.streaming.player.pace import Pace
from testbed.streaming.player.parameters import MosParameter, QoeMetrics, Teller
from testbed.streaming.player.playout import Playout
from testbed.streaming.player.repair import Repair
from testbed.streaming.player.reporter import Reporter
from testbed.streaming.player.route import Route
from testbed.streaming.player.session import RefusedError, RtspSession
from testbed.streaming.player.track import Stage, Track

_MAX_EARLY_PACKETS = 100_000


class Player:
    """Besides `outbox`, the driver empties `events` and `session.outgoing`.

    Pictures and scores carry the times at which they were due. How late the host really was is the driver's to record.
    `ended_s` is set once a stream that has an end has played to it. `own_score` is sent back in place of fluidity.
    `pressing_s` is when the first message with a lowered score was due; the driver resets it once that has left.
    It is `refused` if it failed before play could begin, and then has nothing more to do.
    """

    def __init__(
        self,
        settings: Settings,
        client: Client,
        url: str,
        seed: int,
        decoder: Callable[[str], Decode] | None,
        own_score: Callable[[], float | None] | None = None,
    ) -> None:
        self._random, model = Random(seed), settings.fluidity
        self.outbox: list[Datagram] = []
        self.session = RtspSession(url, client.transport, self._random, client.channel == "3gpp")
        self.events: list[Event] = [Start(client.start_s, self.session.url)]
        self.deadline_s = self.ended_s = self.pressing_s = math.inf
        self.refused, self.transport = False, client.transport
        self._settings, self._client, self._decoder = settings, client, decoder
        self._own_score = own_score
        self._repair: Repair | None = None
        self._teller: Teller | None = None
        self._channels: dict[int, int] = {}
        self._goodbye: tuple[int, float] | None = None
        self._scorer = Scorer(model.threshold_s, model.window_s, model.period_s)
        self._score: float | None = None
        self._tracks: dict[int, Track] = {}
        self._reporters: dict[Track, Reporter] = {}
        self._route = Route(settings, client)
        self._playout: Playout | None = None
        self._early: list[tuple[float, int, bytes]] = []
        self._stage: Stage | None = None
        self._unreadable = 0
        self._is_connected = True
        # What will have been the player's failure if the video stops with it.
        self._setback: Failure | None = None
        self._shown_until_s = 0.0

    @property
    def is_patient(self) -> bool:
        """Whether the same packets, with their times of arrival, give the same events however late it is given them.

        That is so once it plays over UDP, if nothing that it sends can change the stream.
        """
        server = self._settings.server
        steers = self._repair or self._channels or server.is_foreign or server.adaptation != "none"
        return self._playout is not None and not steers

    @property
    def can_wait(self) -> bool:
        """Whether a packet that comes now may lie unread until `wake_s`."""
        buffered = self._playout is not None and self._playout.deadline_s < math.inf
        return self.is_patient or (buffered and not self._repair and not self._channels)

    @property
    def wake_s(self) -> float:
        """A patient player need not wake for a picture, but only to send."""
        if not self.is_patient:
            return self.deadline_s
        reports_s = (reporter.schedule.deadline_s for reporter in self._reporters.values())
        return min(self.session.deadline_s, self._scorer.deadline_s if self._teller else math.inf, *reports_s)

    @property
    def gaps(self) -> int:
        """The packets that later ones showed to be lost."""
        return sum(track.surely_lost() for track in self._tracks.values())

    @property
    def _video(self) -> Track:
        return next(iter(self._tracks.values()))

    def on_control(self, now_s: float, data: bytes) -> None:
        if not self._is_connected:
            return
        try:
            for channel, packet in self.session.feed(now_s, data):
                self._on_packet(now_s, -1 - channel, packet)
            if self.session.offers and not self._tracks:
                self._begin(now_s)
        except RefusedError as error:
            self.on_disconnect(error.failure(now_s))

    def on_disconnect(self, failure: Failure) -> None:
        """The RTSP connection is of no more use. What is buffered still plays, and over UDP more may come."""
        self._is_connected = False
        self.refused = self._stage is None
        if not self._setback or (self._stage and self._went_on_after(self._setback)):
            self._setback = failure
        if self._playout and self._channels:
            self._playout.finish(failure.time_s)
            self._plan(self._playout)

    def on_datagram(self, now_s: float, port: int, source: Address, data: bytes) -> None:
        if self._client.transport == "udp":
            self._on_packet(now_s, port, data)

    def _on_packet(self, now_s: float, port: int, data: bytes) -> None:
        """Channel n of the connection comes as port −1 − n."""
        if not (playout := self._playout):
            # Media can overtake the reply to PLAY.
            if len(self._early) < _MAX_EARLY_PACKETS:
                self._early.append((now_s, port, data))
            return
        port = self._channels.get(port, port)
        try:
            # RTCP may come to the port of RTP (RFC 5761 §4).
            if (track := self._tracks.get(port)) and not b"\xc8" <= data[1:2] <= b"\xcf":
                track.arrived(now_s, rtp.parse(data))
                asking = self._repair and self._repair.deadline_s < self.deadline_s
                if playout.deadline_s < self.deadline_s or asking or self._channels:
                    self._plan(playout)
            elif track := track or self._tracks.get(port - 1):
                for packet in rtcp.parse(data):
                    if isinstance(packet, rtcp.SenderReport):
                        track.statistics.sender_report(now_s, packet)
                    elif isinstance(packet, rtcp.Goodbye) and track.kind == "video":
                        self._on_goodbye(now_s, track, playout, packet)
        except MalformedError:
            self._unreadable += port in self._tracks

    def on_timer(self, now_s: float, behind_s: float = 0.0) -> None:
        """A driver that is catching up is `behind_s`. Reports tell that, or the server would take it for the path's."""
        playout = self._playout
        while playout and self.deadline_s <= now_s:
            due_s = self.deadline_s
            if playout.deadline_s == due_s:
                self._show(playout.play_next())
            elif self._end_s(playout) <= due_s:
                self.ended_s, self.deadline_s, self._playout = due_s, math.inf, None
                return
            elif self._repair and self._repair.deadline_s == due_s:
                self._ask_for_repair(due_s, self._repair)
            elif self._scorer.deadline_s == due_s:
                for point in self._scorer.until(due_s):
                    self._score = self._own_score() if self._own_score else point.score
                if self._teller and (message := self._teller.message(due_s, self._score)):
                    self.session.set_parameter(*message)
                    self._told(due_s, self._score)
            elif self.session.deadline_s == due_s:
                self.session.on_timer()
            else:
                self._report(now_s + behind_s, due_s)
            self._plan(playout)

    def finish(self, now_s: float) -> None:
        """Play what is due, note the totals, and take leave of the server."""
        self.on_timer(now_s)
        end_s, tracks = min(now_s, round(self.ended_s, 6)), list(self._tracks.values())
        packets = sum(track.packets for track in tracks)
        remarks = [*self.session.remarks, *(remark for track in tracks for remark in track.remarks())]
        lost = self.gaps
        failure = self._failure(end_s)
        if self._stage:
            if self.transport == "udp" and not self._said_goodbye():
                unseen = closing.unseen_loss(self._route, tracks, end_s, self.session.length_s)
                lost, remarks = lost + unseen, remarks + closing.remarks_on_unseen(unseen)
            why = closing.why_nothing_played(self._stage, tracks[0], end_s, self._unreadable)
            if why and not lost and not failure:
                self.events.append(why)
            else:
                remarks += closing.remarks_on_pictures(self._stage.playout)
        if failure:
            self.events.append(failure)
        elif self._setback and not self._is_connected:
            self.events.append(Trouble(self._setback.time_s, self._setback.cause, False, self._setback.kind))
        self.events += [Notice(end_s, text, kind) for kind, text in remarks]
        if failure or not self._shown_until_s:
            end_s = max(end_s, self._settings.duration_s)
        late = sum(track.late for track in tracks)
        self.events.append(End(end_s, packets, lost if packets else None, late if packets else None))
        for track, reporter in self._reporters.items():
            self._send(track, now_s, reporter.goodbye(now_s))
        self.session.tear_down()
        self.deadline_s = math.inf

    def _failure(self, end_s: float) -> Failure | None:
        """The setback, if the video stopped with it short of its end. It holds from when the last frame was over."""
        if not self._setback or not self._stage:
            return self._setback
        if self._said_goodbye() or self._went_on_after(self._setback) or not self._stage.playout.empty:
            return None
        if self._video.end_s > self.session.length_s - closing.EARLY_END_S:
            return None
        time_s = max(self._setback.time_s, self._shown_until_s)
        return replace(self._setback, time_s=round(min(time_s, end_s), 6))

    def _went_on_after(self, setback: Failure) -> bool:
        """Whether video still came, beyond what was on its way."""
        return self._video.packets > 0 and self._video.source.latest_s > setback.time_s + closing.EARLY_END_S

    def _begin(self, now_s: float) -> None:
        client, offers = self._client, self.session.offers
        video = offers[0].description
        decode = self._decoder and self._decoder(BY_ENCODING[video.encoding.upper()].NAME)
        if unheard := [kind for kind in sorted(client.repairs) if REPAIR_SIGNALS[kind] not in video.feedback]:
            raise RefusedError(f"the server does not offer repair by {unheard[0]}", "repair_not_offered")
        try:
            playout = Playout(video, client.buffer_s, client.on_loss == "conceal", decode, client.transport)
        except ValueError as error:
            raise RefusedError(f"the server's description cannot be read: {error}", "unsupported_stream") from None
        self._playout, self._stage = playout, Stage(playout, self._show, self.session.asked_s, now_s)
        cname, settings = f"{client.name}@qoe-testbed".encode()[-255:], self._settings
        for offer in offers:
            live = self.session.length_s == math.inf
            pace = Pace(self._route.leeway, client.buffer_s, live) if settings.server.is_foreign else None
            track = self._tracks[offer.port] = Track(offer, self._stage, pace)
            self._reporters[track] = Reporter(
                now_s, offer.description, track.statistics, cname, self._random, settings.reduced_rtcp
            )
            self._channels |= {-1 - channel: offer.port + n for n, channel in enumerate(offer.channels or ())}
        track = self._video
        if client.repairs:
            missing = track.source.gaps.__contains__
            self._repair = track.repair = Repair(client.repairs, self.session.rtt_s, client.buffer_s, missing)
        if client.channel == "xr":
            track.statistics.changes_s = []
        elif client.channel == "rtsp":
            self._teller = MosParameter()
        elif client.channel == "3gpp":
            fps, period_s = playout.spacing_s and 1 / playout.spacing_s, self._settings.fluidity.period_s
            closing_s = settings.duration_s - self.session.rtt_s - 1.5 * period_s
            self._teller = QoeMetrics(now_s, self.session.url, self.session.metrics, fps, period_s, closing_s)
        list(self._scorer.until(now_s))
        for datagram in self._early:
            self._on_packet(*datagram)
        self._early.clear()
        self._plan(playout)

    def _on_goodbye(self, now_s: float, video: Track, playout: Playout, goodbye: rtcp.Goodbye) -> None:
        length_s, zero_s, ssrc = self.session.length_s, playout.zero_s, video.source.ssrc
        if ssrc is not None and ssrc in goodbye.sources and zero_s is not None:
            sent_s = video.end_s if self._channels else now_s - zero_s + self._client.buffer_s
            if length_s == math.inf or sent_s > length_s - closing.EARLY_END_S:
                # Over UDP, the last pictures may have been lost.
                self._goodbye = ssrc, min(sent_s, length_s) - closing.EARLY_END_S
            else:
                self._setback = closing.ended_early(now_s, video.end_s, length_s)
            playout.finish(now_s)
            self._plan(playout)

    def _said_goodbye(self) -> bool:
        """A sender that changes its SSRC takes leave of the old one, and goes on."""
        return self._goodbye is not None and self._goodbye[0] == self._video.source.ssrc

    def _end_s(self, playout: Playout) -> float:
        """When the stream will have played to its end."""
        if playout.zero_s is None or not playout.empty:
            return math.inf
        if self._goodbye and self._said_goodbye():
            return playout.zero_s + max(self._video.end_s, self._goodbye[1]) + playout.spacing_s
        if self._video.end_s + 1.5 * playout.spacing_s >= self.session.length_s:
            return playout.zero_s + self._video.end_s + playout.spacing_s
        return math.inf if self._channels else playout.zero_s + self.session.length_s

    def _ask_for_repair(self, now_s: float, repair: Repair) -> None:
        lost, key_picture = repair.take(now_s)
        if lost or key_picture:
            self._send(self._video, now_s, self._reporters[self._video].request(lost, key_picture))

    def _show(self, events: list[Event]) -> None:
        self.events += events
        if self._teller:
            self._teller.note(events)
        if events and isinstance(picture := events[-1], Picture):
            self._scorer.freezes.shown(picture.time_s, picture.duration_s)
            self._shown_until_s = picture.time_s + picture.duration_s

    def _report(self, now_s: float, due_s: float) -> None:
        for track, reporter in self._reporters.items():
            schedule = reporter.schedule
            if schedule.deadline_s == due_s and schedule.reconsider():
                score = self._score if track.kind == "video" else None
                data = reporter.compound(now_s, self._client.channel, score, self._client.feedback_score)
                schedule.sent(len(data))
                self._send(track, due_s, data)
                self._told(due_s, None if self._teller or self._client.channel == "none" else score)

    def _told(self, due_s: float, score: float | None) -> None:
        """How soon the server hears of a lowered score is one of the measures."""
        if score is not None and score < BEST:
            self.pressing_s = min(self.pressing_s, due_s)

    def _send(self, track: Track, due_s: float, data: bytes) -> None:
        if track.offer.channels:
            self.session.outgoing.append(Interleaved(track.offer.channels[1], data).pack())
        elif track.offer.rtcp_target:
            self.outbox.append(Datagram(due_s, track.offer.port + 1, track.offer.rtcp_target, data))

    def _plan(self, playout: Playout) -> None:
        others_s = [reporter.schedule.deadline_s for reporter in self._reporters.values()]
        others_s += self._end_s(playout), self._repair.deadline_s if self._repair else math.inf
        self.deadline_s = min(playout.deadline_s, self._scorer.deadline_s, self.session.deadline_s, *others_s)
