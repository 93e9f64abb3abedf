"""Why a call showed nothing, and whether the host starved one of its ends."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import pairwise

from testbed.streaming.watching.call_log import Picture
from testbed.streaming.watching.call_statistics import RECEIVED, SENT, CallStatistics, Connection, Stream, total

# On a link that can carry it, a call has this long to connect, and then to bring its first packet of video.
PATIENCE_S = 6.0
# Over so many seconds, a camera must give, an encoder may be busy for, and a receiver must show these shares.
# On an idle host Chromium drops up to a fifth of a call's pictures, to keep its delay short.
_STRETCH_S, _CAMERA_SHARE, _ENCODER_SHARE, _SHOWN_SHARE = 3, 0.9, 0.9, 0.6
_EVEN_SHARE, _SCREEN_FPS = 0.8, 60
_MEND = "make it offer the address $server, and listen there; no STUN or TURN server is used"


def why_no_call(
    statistics: CallStatistics, now_s: float, patience_s: float, is_clear: Callable[[float, float], bool]
) -> tuple[str, str] | None:
    """The cause and the mend, if no video came and the link `is_clear` of the blame from one time to another."""
    calls = [call for call in statistics.connections.values() if call.wants_video and call.settled_s < math.inf]
    connected_s = min((call.connected_s for call in calls), default=math.inf)
    since_s = connected_s if connected_s < math.inf else min((call.settled_s for call in calls), default=math.inf)
    if now_s < since_s + patience_s or not is_clear(since_s, now_s):
        return None
    if connected_s == math.inf:
        return _why_unconnected(calls[-1])
    video = [stream for stream in statistics.streams if stream.type == RECEIVED and stream.kind == "video"]
    if not total(video, "packetsReceived"):
        return "the call connected, and no video came", "check that its sender has some, in a codec that Chromium has"
    if not total(video, "framesDecoded") and silent_from(video, now_s, patience_s, is_clear) is not None:
        return "the other end stopped sending before the first picture", "see its log; B-frames are a common cause"
    return None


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


def slow_sender(who: str, streams: Sequence[Stream]) -> Iterator[str]:
    """By the camera's and the encoder's own pace. Pictures that are left out to keep the rate are the link's doing."""
    told: dict[str, str] = {}
    for stretch in _stretches(streams, SENT):
        span_s, when = sum(stream.span_s for stream in stretch), f"from second {stretch[0].second}"
        due = [stream.now.get("dueFps", 0) * ("cameraFrames" in stream.rise) for stream in stretch]
        # One picture may fall on either side of a sample.
        if (taken := total(stretch, "cameraFrames")) + 1 < _CAMERA_SHARE * min(due) * span_s:
            told.setdefault("camera", f"its camera gave {taken / span_s:.0f} of {min(due):g} pictures a second {when}")
        if any(stream.rise.get("cpuLimitedS") for stream in stretch):
            told.setdefault("limit", f"it sent smaller or fewer pictures for want of the processor {when}")
        if sum(stream.rise.get("totalEncodeTime", 0) for stream in stretch) > _ENCODER_SHARE * span_s:
            sent = total(stretch, "framesEncoded") / span_s
            told.setdefault("encoder", f"its encoder never rested, and made {sent:.0f} pictures a second {when}")
    return (f"the browser of {who} ran late: {fault}" for fault in told.values())


def dropping_receiver(who: str, streams: Sequence[Stream], pictures: Sequence[Picture]) -> Iterator[str]:
    """Only where pictures came whole and evenly. After a loss or a burst, a sound browser drops some too."""
    shown = Counter[tuple[int, int]]()
    for before, picture in pairwise(pictures):
        shown[picture.ssrc, int(picture.time_s)] += (
            picture.number - before.number if before.video == picture.video else 1
        )
    spans = {ssrc: (min(seconds), max(seconds)) for ssrc, seconds in _grouped(shown).items()}
    for stretch in _stretches(streams, RECEIVED, _STRETCH_S + 1):
        ssrc, judged = int(stretch[0].now.get("ssrc", 0)), stretch[1:]
        came, (first, last) = [stream.per_s("framesReceived") or 0 for stream in stretch], spans.get(ssrc, (0, -1))
        is_even = min(came) >= max(1, _EVEN_SHARE * max(came)) and not total(stretch, "nackCount")
        if is_even and first <= stretch[0].second and stretch[-1].second <= last and not total(stretch, "packetsLost"):
            share = sum(shown[ssrc, stream.second] for stream in judged) / total(judged, "framesReceived")
            if share < _SHOWN_SHARE * min(1.0, _SCREEN_FPS / max(came)):
                dropped = f"it dropped {1 - share:.0%} of the pictures that came whole from second {judged[0].second}"
                yield f"the browser of {who} ran late: {dropped}; the limit is {1 - _SHOWN_SHARE:.0%}"
                return


def _grouped(pairs: Iterable[tuple[int, int]]) -> dict[int, list[int]]:
    groups = defaultdict[int, list[int]](list)
    for key, value in pairs:
        groups[key].append(value)
    return groups


def _stretches(streams: Sequence[Stream], type_: str, length: int = _STRETCH_S) -> Iterator[list[Stream]]:
    """Each run of so many samples of one video stream."""
    lines = defaultdict[tuple[str, object], list[Stream]](list)
    for stream in streams:
        if stream.type == type_ and stream.kind == "video":
            lines[stream.connection, stream.now.get("ssrc")].append(stream)
    return (line[n : n + length] for line in lines.values() for n in range(len(line) - length + 1))
