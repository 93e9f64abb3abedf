"""Why a call showed nothing, stopped, or missed the link."""

import math
from collections.abc import Callable, Collection, Sequence
from itertools import pairwise

from testbed.results.events import Failure, Trouble
from testbed.scenario.schema import BOTTLENECK, Settings
from testbed.streaming.watching.call_statistics import RECEIVED, CallStatistics, Connection, Stream, total

# On a link that can carry it, a call has this long to connect, and then to bring its first packet of video.
PATIENCE_S = 6.0
_MEND = "make it offer the address $server, and listen there; no STUN or TURN server is used"


def why_no_call(
    statistics: CallStatistics, now_s: float, patience_s: float, is_clear: Callable[[float, float], bool]
) -> Failure | None:
    """The failure, if no video came and the link `is_clear` of the blame from one time to another."""
    calls = [call for call in statistics.connections.values() if call.wants_video and call.settled_s < math.inf]
    connected_s = min((call.connected_s for call in calls), default=math.inf)
    since_s = connected_s if connected_s < math.inf else min((call.settled_s for call in calls), default=math.inf)
    if now_s < since_s + patience_s or not is_clear(since_s, now_s):
        return None
    if connected_s == math.inf:
        cause, hint = _why_unconnected(calls[-1])
        return Failure(round(now_s, 6), "cannot_connect", f"{cause} ({hint})", False)
    video = [stream for stream in statistics.streams if stream.type == RECEIVED and stream.kind == "video"]
    if not total(video, "packetsReceived"):
        cause = "the call connected, and no video came (check that its sender has some, in a codec that Chromium has)"
        return Failure(round(now_s, 6), "no_video", cause, False)
    if not total(video, "framesDecoded") and silent_from(video, now_s, patience_s, is_clear) is not None:
        cause = "the other end stopped sending before the first picture (see its log; B-frames are a common cause)"
        return Failure(round(now_s, 6), "sender_stopped", cause, False)
    return None


def why_stopped(
    statistics: CallStatistics, last_s: float, end_s: float, patience_s: float, is_clear: Callable[[float, float], bool]
) -> Failure | None:
    """The failure of a call whose last frame was shown at `last_s`. A freeze that the link may explain is none."""
    if end_s - last_s < patience_s:
        return None
    video = [stream for stream in statistics.streams if stream.type == RECEIVED and stream.kind == "video"]
    later = [stream for stream in video if stream.second > last_s]
    since = f"from second {last_s:.0f}"
    if total(later, "framesDecoded") > 2:
        cause = f"{since} the call's frames were decoded, and no video element showed them"
        return Failure(last_s, "not_shown", cause, False)
    states = {connection.state for connection in statistics.connections.values() if connection.wants_video}
    if states == {"closed"}:
        return Failure(last_s, "connection_closed", f"the page closed the call, and showed nothing {since}", None)
    if not is_clear(0.0, end_s):
        return None
    if total(later, "packetsReceived"):
        if total(video, "packetsLost") > 0:
            return None
        return Failure(last_s, "decode_error", f"{since} video came, and no frame of it could be decoded", False)
    return Failure(last_s, "sender_stopped", f"{since} no video came on a clear link; see the sender", False)


def silent_from(
    streams: Sequence[Stream], now_s: float, patience_s: float, is_clear: Callable[[float, float], bool]
) -> int | None:
    """The second from which video that had been coming stayed away, on a link that was not to blame."""
    video = (stream for stream in streams if stream.type == RECEIVED and stream.kind == "video")
    seconds = sorted({stream.second for stream in video if stream.rise.get("packetsReceived")})
    gaps = ((second + 1, next_s) for second, next_s in pairwise([*seconds, now_s]) if next_s - second - 1 >= patience_s)
    return next((int(since) for since, until_s in gaps if is_clear(0.0, until_s)), None)


def _why_unconnected(call: Connection) -> tuple[str, str]:
    if call.ice in ("connected", "completed"):
        return "ICE connected, and the DTLS handshake did not end", "check the other end's certificate and its log"
    if not call.candidates:
        return "ICE failed: the other end gave no candidates", _MEND
    places = list(
        dict.fromkeys(f"{address}:{port} ({protocol.lower()})" for protocol, address, port in call.candidates)
    )
    return f"ICE failed: nothing answers at {', '.join(places[:4])}", _MEND


def bypasses(streams: Sequence[Stream], others: dict[str, str]) -> Collection[str]:
    """The names of those `others`, by address, with which media was exchanged directly."""
    busy = (stream for stream in streams if stream.rise.get("bytesReceived") or stream.rise.get("bytesSent"))
    return sorted({others[peer] for stream in busy if (peer := stream.now.get("peer")) in others})


def bypassed(settings: Settings, peer: str) -> Trouble:
    """A call between two clients fails the run if the shared link has settings, since they did not apply to it."""
    cause = f"its call with {peer} did not cross the shared link; put one end at the server's, with server.page"
    is_refused = bool(settings.profiles[BOTTLENECK])
    return Trouble(settings.duration_s, cause, is_refused, "link_bypassed")
