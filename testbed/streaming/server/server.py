"""RTSP sessions (RFC 2326)."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random
from urllib.parse import urlsplit

from testbed.protocols import MalformedError, qoe, rtcp, rtsp
from testbed.protocols.rtsp import Interleaved, Request, Response
from testbed.protocols.sdp import SessionDescription
from testbed.protocols.udp import Address
from testbed.results.rows import Feedback
from testbed.scenario.plan import derive_seed
from testbed.scenario.protocols import STREAM_PATH
from testbed.streaming.endpoint import SERVER_PORTS, Datagram
from testbed.streaming.server.listener import Heard, Listener
from testbed.streaming.server.policies import MakePolicy
from testbed.streaming.server.sender import Route, Sender
from testbed.streaming.server.tracks import Track

_TIMEOUT_S = 60
_MAX_SESSIONS = 1000


@dataclass(frozen=True, slots=True)
class Offering:
    tracks: Sequence[Track]
    pacing: float
    reduced_rtcp: bool = False
    policy: MakePolicy | None = None


@dataclass(slots=True)
class _Session:
    """`connection` is None once it has closed. Only then can the session time out, so that no outage ends one."""

    name: str
    host: str
    sender: Sender
    listener: Listener
    connection: Address | None
    heard_s: float


class _RefusalError(Exception):
    """Carries the status of the reply."""


class RtspServer:
    """`epoch_s` is the Unix time of time 0. `heard` is kept by the client's address."""

    def __init__(self, offering: Offering, host: str, seed: int, epoch_s: float) -> None:
        self.outbox: list[Datagram] = []
        self.deadline_s = math.inf
        self.heard: defaultdict[str, Heard] = defaultdict(Heard)
        self._offering, self._tracks = offering, offering.tracks
        self._host, self._seed, self._epoch_s, self._ports = host, seed, epoch_s, SERVER_PORTS
        self._readers: defaultdict[Address, rtsp.Reader] = defaultdict(rtsp.Reader)
        self._sessions: dict[str, _Session] = {}
        self._opened: defaultdict[str, int] = defaultdict(int)
        self._methods: dict[str, Callable[[float, Address, Request], Response]] = {
            "OPTIONS": self._options,
            "DESCRIBE": self._describe,
            "SETUP": self._setup,
            "PLAY": self._play,
            "PAUSE": self._pause,
            "TEARDOWN": self._teardown,
            "GET_PARAMETER": self._parameter,
            "SET_PARAMETER": self._parameter,
        }

    def on_control(self, now_s: float, peer: Address, data: bytes) -> tuple[bytes, bool]:
        """The replies to these bytes of a connection, and whether it may stay open."""
        try:
            messages = self._readers[peer].feed(data)
        except MalformedError:
            return Response(400).pack(), False
        replies = b""
        for message in messages:
            if isinstance(message, Request):
                replies += self._answer(now_s, peer, message).pack()
            elif isinstance(message, Interleaved):
                self._on_rtcp(now_s, peer[0], message.data)
        self.deadline_s = min((session.sender.deadline_s for session in self._sessions.values()), default=math.inf)
        return replies, True

    def on_close(self, now_s: float, peer: Address) -> None:
        self._readers.pop(peer, None)
        for session in self._sessions.values():
            if session.connection == peer:
                session.connection, session.heard_s = None, now_s

    def on_datagram(self, now_s: float, port: int, source: Address, data: bytes) -> None:
        if port in self._ports[1::2]:
            self._on_rtcp(now_s, source[0], data)

    def _on_rtcp(self, now_s: float, host: str, data: bytes) -> None:
        try:
            packets = rtcp.parse(data)
        except MalformedError:
            return
        self.heard[host].feedback += [Feedback(now_s, channel, score) for channel, score in rtcp.mos_scores(packets)]
        for session in self._sessions.values():
            if session.host == host:
                session.heard_s = now_s
                session.listener.on_rtcp(now_s, packets)

    def on_timer(self, now_s: float) -> None:
        self.deadline_s = math.inf
        for session in list(self._sessions.values()):
            sender = session.sender
            if session.connection is None and now_s - session.heard_s > _TIMEOUT_S:
                self._sessions.pop(session.name).sender.stop(now_s)
            elif sender.deadline_s <= now_s:
                sender.on_timer(now_s)
            if sender.deadline_s < self.deadline_s:
                self.deadline_s = sender.deadline_s

    def work_ahead(self, packets: int) -> None:
        """Put about so many into the outbox before they are due. Only if no client will steer or pause its stream.

        It stops at a sender report, which must tell when it really leaves.
        """
        report_s = min((session.sender.report_s for session in self._sessions.values()), default=math.inf)
        while len(self.outbox) < packets and self.deadline_s < report_s:
            self.on_timer(self.deadline_s)

    def _answer(self, now_s: float, peer: Address, request: Request) -> Response:
        try:
            if not request.header("CSeq").isdecimal():
                return Response(400)
            if request.method not in self._methods:
                raise _RefusalError(501)
            if request.header("Require"):
                response = Response(551, headers={"Unsupported": request.header("Require")})
            else:
                response = self._methods[request.method](now_s, peer, request)
        except _RefusalError as refusal:
            response = Response(refusal.args[0])
        except ValueError:
            response = Response(400)
        headers = {"CSeq": request.header("CSeq"), **response.headers}
        return Response(response.status, headers=headers, body=response.body)

    def _session(self, now_s: float, peer: Address, request: Request) -> _Session:
        session = self._sessions.get(request.header("Session").partition(";")[0].strip())
        if session is None or session.host != peer[0]:
            raise _RefusalError(454)
        session.connection, session.heard_s = peer, now_s
        session.listener.on_request(now_s, request)
        return session

    def _options(self, now_s: float, peer: Address, request: Request) -> Response:
        return Response(200, headers={"Public": ", ".join(self._methods)})

    def _describe(self, now_s: float, peer: Address, request: Request) -> Response:
        if urlsplit(request.url).path.rstrip("/") != STREAM_PATH:
            raise _RefusalError(404)
        media = tuple(track.description for track in self._tracks)
        metrics = qoe.ask(qoe.NAMES, 1 if self._offering.reduced_rtcp else 5)
        body = SessionDescription(media, {"control": "*", "range": "npt=now-", qoe.METRICS: metrics}).pack(self._host)
        return Response(200, headers={"Content-Type": "application/sdp", "Content-Base": _base(request)}, body=body)

    def _setup(self, now_s: float, peer: Address, request: Request) -> Response:
        paths = [f"{STREAM_PATH}/{track.description.attributes['control']}" for track in self._tracks]
        if (path := urlsplit(request.url).path) not in paths:
            raise _RefusalError(404)
        index = paths.index(path)
        route, transport = self._route(peer, request, index)
        session = self._session(now_s, peer, request) if request.header("Session") else self._open(now_s, peer)
        if session.sender.deadline_s < math.inf:
            raise _RefusalError(455)
        stream = session.sender.add(self._tracks[index], route)
        if session.sender.video:
            self.heard[peer[0]].adaptations = session.sender.video.log
        headers = {
            "Session": f"{session.name};timeout={_TIMEOUT_S}",
            "Transport": f"{transport};ssrc={stream.ssrc:08X}",
        }
        return Response(200, headers=headers)

    def _route(self, peer: Address, request: Request, index: int) -> tuple[Route, str]:
        """For the first offer that will do. Media goes to the host that asked for it, whatever `destination` says."""
        for offer in rtsp.parameter_lists(request.header("Transport")):
            form = re.fullmatch(r"(RTP/AVPF?)(/UDP|/TCP)?", next(iter(offer)).upper())
            if not form or "multicast" in offer:
                continue
            if form[2] == "/TCP":
                channels = rtsp.port_pair(offer.get("interleaved", str(2 * index)), rtsp.CHANNELS)
                return Route(0, (peer, peer), channels), f"{form[0]};unicast;interleaved={channels[0]}-{channels[1]}"
            if "client_port" in offer:
                (first, second), port = rtsp.port_pair(offer["client_port"]), self._ports[2 * index]
                ports = f"client_port={first}-{second};server_port={port}-{port + 1}"
                return Route(port, ((peer[0], first), (peer[0], second))), f"{form[1]};unicast;{ports}"
        raise _RefusalError(461)

    def _open(self, now_s: float, peer: Address) -> _Session:
        if len(self._sessions) >= _MAX_SESSIONS:
            raise _RefusalError(453)
        self._opened[peer[0]] += 1
        random = Random(derive_seed(self._seed, "session", peer[0], self._opened[peer[0]]))
        name = f"{random.getrandbits(64):016x}"
        offering, cname = self._offering, f"server@{self._host}".encode()
        sender = Sender(self.outbox, offering.pacing, offering.reduced_rtcp, self._epoch_s, cname, random)
        listener = Listener(sender, self.heard[peer[0]], offering.policy, self._epoch_s)
        self._sessions[name] = _Session(name, peer[0], sender, listener, peer, now_s)
        return self._sessions[name]

    def _play(self, now_s: float, peer: Address, request: Request) -> Response:
        session = self._session(now_s, peer, request)
        position_s = session.sender.play(now_s)
        info = ",".join(
            f"url={_base(request)}{stream.track.description.attributes['control']};seq={stream.sequence}"
            f";rtptime={session.sender.timestamp(stream, position_s)}"
            for stream in session.sender.streams
        )
        return Response(200, headers={"Session": session.name, "Range": f"npt={position_s:.3f}-", "RTP-Info": info})

    def _pause(self, now_s: float, peer: Address, request: Request) -> Response:
        session = self._session(now_s, peer, request)
        session.sender.pause()
        return Response(200, headers={"Session": session.name})

    def _teardown(self, now_s: float, peer: Address, request: Request) -> Response:
        self._sessions.pop(self._session(now_s, peer, request).name).sender.stop(now_s)
        return Response(200)

    def _parameter(self, now_s: float, peer: Address, request: Request) -> Response:
        """Without a body these keep a session alive. The one parameter is the score, which a client may set."""
        headers = {"Session": self._session(now_s, peer, request).name} if request.header("Session") else {}
        return Response(451 if request.body.strip() and not qoe.mos_scores(request) else 200, headers=headers)


def _base(request: Request) -> str:
    return f"rtsp://{urlsplit(request.url).netloc}{STREAM_PATH}/"
