"""What calls.js notes of one browser's peer connections, second by second. The names are those of `getStats`."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, NamedTuple

from testbed.redaction import printable
from testbed.results.rows import CallSecond, Reception
from testbed.streaming.watching.video_log import Note

SENT, RECEIVED, REPORTED = "outbound-rtp", "inbound-rtp", "remote-inbound-rtp"
_COUNTS = (
    *("bytesSent", "framesEncoded", "qpSum", "cameraFrames", "cpuLimitedS", "totalEncodeTime"),
    *("bytesReceived", "retransmittedBytesReceived", "codedBytes", "codedFrames", "packetsReceived", "packetsLost"),
    *("framesReceived", "framesDecoded", "framesDropped", "nackCount", "pliCount"),
    *("jitterBufferDelay", "jitterBufferEmittedCount", "concealedSamples", "totalSamplesReceived"),
    *("totalFreezesDuration", "totalPausesDuration"),
)
_LEVELS = (
    *("timestamp", "ssrc", "targetBitrate", "frameWidth", "frameHeight", "sourceWidth", "sourceHeight", "dueFps"),
    *("packetsLost", "fractionLost", "jitter", "roundTripTime", "pairRttS"),
)
_LATELY_S = 5
_WORDS = ("codec", "fec", "qualityLimitationReason", "peer", "protocol")


class Stream(NamedTuple):
    """One RTP stream over the `span_s` until the end of `second`. `rise` is how far each count rose meanwhile."""

    second: int
    span_s: float
    connection: str
    type: str
    kind: str
    rise: dict[str, float]
    now: dict[str, Any]

    @property
    def pixels(self) -> float:
        return float(self.now.get("frameWidth", 0) * self.now.get("frameHeight", 0))

    def per_s(self, name: str) -> float | None:
        return self.rise[name] / self.span_s if name in self.rise else None

    def ratio(self, name: str, of: str, scale: float = 1.0) -> float | None:
        return scale * self.rise[name] / self.rise[of] if name in self.rise and self.rise.get(of) else None


@dataclass
class Connection:
    """`candidates` are the peer's: each a protocol, an address and a port. It is `settled` once both ends are known."""

    state: str = ""
    ice: str = ""
    ufrag: str = ""
    peer_ufrag: str = ""
    candidates: Sequence[tuple[str, ...]] = ()
    wants_video: bool = False
    settled_s: float = math.inf
    connected_s: float = math.inf


class CallStatistics:
    """`zero_s` is time 0 by the browser's clock."""

    def __init__(self, end_s: float, zero_s: float) -> None:
        self._end_s, self.zero_s = end_s, zero_s
        self.connections = defaultdict[str, Connection](Connection)
        self.streams: list[Stream] = []
        self._last: dict[tuple[str, str], tuple[float, dict[str, float]]] = {}

    def note(self, said: Note) -> None:
        time_s = float(said["at"]) - self.zero_s
        if said["kind"] == "connection":
            self._note_connection(time_s, said)
        elif said["kind"] == "statistics" and round(time_s) <= self._end_s:
            for told in (told for told in said["streams"] if told["type"] in (SENT, RECEIVED, REPORTED)):
                self._note_stream(time_s, str(said["connection"]), told)

    @property
    def has_connected(self) -> bool:
        return any(connection.connected_s < math.inf for connection in self.connections.values())

    def lately(self) -> list[Stream]:
        """Those of the last few seconds."""
        since = self.streams[-1].second - _LATELY_S if self.streams else 0
        return list(takewhile(lambda stream: stream.second >= since, reversed(self.streams)))[::-1]

    def streams_for(self, ufrags: Collection[str]) -> list[Stream]:
        """Those of the calls with this peer. Without any, of the one call that it makes, as to a forwarding server."""
        names = {name for name, connection in self.connections.items() if connection.peer_ufrag in ufrags}
        sending = {stream.connection for stream in self.streams if stream.type == SENT}
        if names or len(sending) != 1:
            return [stream for stream in self.streams if stream.connection in names]
        return [stream for stream in self.streams if stream.type == SENT]

    def _note_connection(self, time_s: float, said: Note) -> None:
        if (state := str(said["state"])) == "closed":
            self.connections[str(said["connection"])].state = state
            return
        known = self.connections[str(said["connection"])]
        known.state, known.ice, known.wants_video = state, str(said["ice"]), known.wants_video or said["wantsVideo"]
        known.ufrag, known.peer_ufrag = str(said["ufrag"]), str(said["peerUfrag"])
        known.candidates = [tuple(printable(str(word), 60) for word in words) for words in said["candidates"]]
        if known.ufrag and known.peer_ufrag:
            known.settled_s = min(known.settled_s, time_s)
        if state == "connected":
            known.connected_s = min(known.connected_s, time_s)

    def _note_stream(self, time_s: float, connection: str, told: Note) -> None:
        counts = {name: float(told[name]) for name in _COUNTS if told.get(name) is not None}
        now: dict[str, Any] = {name: float(told[name]) for name in _LEVELS if told.get(name) is not None}
        now |= {name: printable(str(told[name]), 60) for name in _WORDS if told.get(name)}
        before_s, before = self._last.get(key := (connection, str(told["id"])), (time_s - 1, {}))
        if time_s - before_s < 0.5:
            return
        self._last[key] = time_s, counts
        rise = {name: count - before.get(name, 0.0) for name, count in counts.items()}
        # A camera runs before its call, and a page may put another in its place.
        if "cameraFrames" not in before or rise.get("cameraFrames", 0) < 0:
            rise.pop("cameraFrames", None)
        if time_s > 0.5:
            form = connection, str(told["type"]), str(told["kind"])
            self.streams.append(Stream(round(time_s) - 1, time_s - before_s, *form, rise, now))


def seconds_of(own: Sequence[Stream], far: Sequence[Stream]) -> list[CallSecond]:
    """From a client's streams, and those at the server's end. Rates add up, and the rest is of the largest picture."""
    rows = []
    for direction, sender, receiver in (("down", far, own), ("up", own, far)):
        sent, received = _by_second(sender, SENT), _by_second(receiver, RECEIVED)
        rows += [
            CallSecond(float(second), direction, **_sending(sent[second]), **_receiving(received[second]))
            for second in sent.keys() | received.keys()
        ]
    return sorted(rows, key=lambda row: (row.time_s, row.direction))


def _by_second(streams: Iterable[Stream], type_: str) -> defaultdict[int, list[Stream]]:
    found = defaultdict[int, list[Stream]](list)
    for stream in streams:
        if stream.type == type_:
            found[stream.second].append(stream)
    return found


def _sending(streams: Sequence[Stream]) -> dict[str, Any]:
    if not (video := [stream for stream in streams if stream.kind == "video"]):
        return {}
    top, targets = (
        max(video, key=lambda s: s.pixels),
        [s.now["targetBitrate"] for s in video if "targetBitrate" in s.now],
    )
    return _rounded(
        target_kbps=sum(targets) / 1000 if targets else None,
        sent_kbps=sum(stream.per_s("bytesSent") or 0 for stream in video) / 125,
        sent_width=int(top.now.get("frameWidth", 0)) or None,
        sent_height=int(top.now.get("frameHeight", 0)) or None,
        camera_fps=top.per_s("cameraFrames"),
        sent_fps=top.per_s("framesEncoded"),
        qp=top.ratio("qpSum", "framesEncoded"),
        limited_by=top.now.get("qualityLimitationReason"),
        rtt_ms=_ms(top, "pairRttS"),
    )


def _receiving(streams: Sequence[Stream]) -> dict[str, Any]:
    video, sound = ([stream for stream in streams if stream.kind == kind] for kind in ("video", "audio"))
    heard = (
        _rounded(concealed_sound_pct=sound[0].ratio("concealedSamples", "totalSamplesReceived", 100)) if sound else {}
    )
    if not video:
        return heard
    top = max(video, key=lambda stream: stream.pixels)
    return heard | _rounded(
        received_kbps=sum(stream.per_s("bytesReceived") or 0 for stream in video) / 125,
        video_kbps=None if (coded := top.per_s("codedBytes")) is None else coded / 125,
        width=int(top.now.get("frameWidth", 0)) or None,
        height=int(top.now.get("frameHeight", 0)) or None,
        decoded_fps=top.per_s("framesDecoded"),
        dropped_frames=total(video, "framesDropped"),
        packets_lost=total(video, "packetsLost"),
        nacks=total(video, "nackCount"),
        plis=total(video, "pliCount"),
        jitter_buffer_ms=top.ratio("jitterBufferDelay", "jitterBufferEmittedCount", 1000),
        # Chromium calls a freeze of over 5 s a pause.
        browser_frozen_s=round(top.rise.get("totalFreezesDuration", 0.0) + top.rise.get("totalPausesDuration", 0.0), 3),
    )


def total(streams: Iterable[Stream], name: str) -> int:
    return round(sum(stream.rise.get(name, 0) for stream in streams))


def _rounded(**values: Any) -> dict[str, Any]:
    return {k: round(v, 3 if k.endswith("_s") else 1) if isinstance(v, float) else v for k, v in values.items()}


def _ms(stream: Stream, name: str) -> float | None:
    return round(1000 * stream.now[name], 3) if name in stream.now else None


def receptions_of(own: Sequence[Stream], far: Sequence[Stream], far_zero_s: float) -> list[Reception]:
    """The reports as the sender last read them in each second or, if that is not ours, the receiver's own counts."""
    reports = {(s.connection, s.now.get("ssrc"), s.now["timestamp"]): s for s in far if s.type == REPORTED}
    rows = [
        _reception(s, s.now["timestamp"] / 1000 - far_zero_s, s.now.get("fractionLost", 0.0), "roundTripTime")
        for s in reports.values()
    ]
    return sorted(rows, key=lambda row: row.time_s) or list(_counted(own))


def _counted(streams: Iterable[Stream]) -> Iterator[Reception]:
    for stream in (stream for stream in streams if stream.type == RECEIVED and stream.rise.get("packetsReceived")):
        lost = max(0.0, stream.rise.get("packetsLost", 0.0))
        yield _reception(stream, stream.second + 1.0, lost / (lost + stream.rise["packetsReceived"]), "pairRttS")


def _reception(stream: Stream, time_s: float, fraction: float, rtt: str) -> Reception:
    lost = int(stream.now.get("packetsLost", 0))
    return Reception(round(time_s, 3), stream.kind, fraction, lost, _ms(stream, "jitter") or 0.0, _ms(stream, rtt))
