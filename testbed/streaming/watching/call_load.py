"""Whether the host starved one end of a call."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from testbed.results.problems import Problem
from testbed.streaming.watching.call_log import Picture
from testbed.streaming.watching.call_statistics import RECEIVED, SENT, Stream, total

STRETCH_S = 3
# Of such a stretch, one thread may wait for the processor, and the processors must be idle, for these shares.
_WAIT_SHARE, _IDLE_SHARE = 0.25, 0.02
# A camera must give, an encoder may be busy for, and a receiver must show these shares.
# On an idle host Chromium drops up to a fifth of a call's pictures, to keep its delay short.
_CAMERA_SHARE, _ENCODER_SHARE, _SHOWN_SHARE = 0.9, 0.9, 0.6
_EVEN_SHARE, _SCREEN_FPS = 0.8, 60
# A freeze begins at the last picture before a wait, or as much later as the sender's pictures take to be shown.
_BEFORE_S, _AFTER_S = 0.2, 0.5


class LoadSample(NamedTuple):
    """`waited_s` is the most that one thread waited since the last sample. The CPUs' times are running totals."""

    time_s: float
    waited_s: float
    idle_s: float
    total_s: float


class Hitch(NamedTuple):
    start_s: float
    end_s: float
    fault: str


def overload(who: str, samples: Sequence[LoadSample]) -> dict[str, Problem]:
    """By its cause, what is wrong with a whole stretch of samples."""
    if len(samples) <= STRETCH_S:
        return {}
    first, *rest = samples
    faults, when = {}, f"from second {int(first.time_s)} to {int((last := rest[-1]).time_s)}"
    if (share := sum(sample.waited_s for sample in rest) / (last.time_s - first.time_s)) > _WAIT_SHARE:
        faults["wait"] = (
            f"it waited for the processor {min(share, 1):.0%} of the time {when}; the limit is {_WAIT_SHARE:.0%}"
        )
    if last.idle_s - first.idle_s < _IDLE_SHARE * (last.total_s - first.total_s):
        faults["full"] = f"the processors had no time to spare {when}"
    return {cause: Problem("browser_overload", _late(who, fault)) for cause, fault in faults.items()}


def hitch(who: str, samples: Sequence[LoadSample]) -> Iterator[Hitch]:
    """That of the latest sample, if it had one. Another run's start or end is enough for that."""
    for before, last in list(pairwise(samples))[-1:]:
        if (share := last.waited_s / (last.time_s - before.time_s)) > _WAIT_SHARE:
            waited = f"it waited for the processor for {min(share, 1):.0%} of second {int(before.time_s)}"
            yield Hitch(before.time_s, last.time_s, _late(who, f"{waited}, and a freeze began then"))


def harm_of(hitches: Iterable[Hitch], freezes_s: Sequence[float]) -> list[Problem]:
    """The first of the hitches in which a freeze began."""
    for found in hitches:
        if any(found.start_s - _BEFORE_S <= start_s <= found.end_s + _AFTER_S for start_s in freezes_s):
            return [Problem("host_stall", found.fault)]
    return []


def _late(who: str, fault: str) -> str:
    return f"the browser of {who} ran late: {fault}"


def slow_sender(who: str, streams: Sequence[Stream]) -> Iterator[Problem]:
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
    return (Problem("slow_sender", _late(who, fault)) for fault in told.values())


def dropping_receiver(who: str, streams: Sequence[Stream], pictures: Sequence[Picture]) -> Iterator[Problem]:
    """Only where pictures came whole and evenly. After a loss or a burst, a sound browser drops some too."""
    shown = Counter[tuple[int, int]]()
    for before, picture in pairwise(pictures):
        shown[picture.ssrc, int(picture.time_s)] += (
            picture.number - before.number if before.video == picture.video else 1
        )
    spans = {ssrc: (min(seconds), max(seconds)) for ssrc, seconds in _grouped(shown).items()}
    for stretch in _stretches(streams, RECEIVED, STRETCH_S + 1):
        ssrc, judged = int(stretch[0].now.get("ssrc", 0)), stretch[1:]
        came, (first, last) = [stream.per_s("framesReceived") or 0 for stream in stretch], spans.get(ssrc, (0, -1))
        is_even = min(came) >= max(1, _EVEN_SHARE * max(came)) and not total(stretch, "nackCount")
        if is_even and first <= stretch[0].second and stretch[-1].second <= last and not total(stretch, "packetsLost"):
            share = sum(shown[ssrc, stream.second] for stream in judged) / total(judged, "framesReceived")
            if share < _SHOWN_SHARE * min(1.0, _SCREEN_FPS / max(came)):
                dropped = f"it dropped {1 - share:.0%} of the pictures that came whole from second {judged[0].second}"
                yield Problem("slow_receiver", _late(who, f"{dropped}; the limit is {1 - _SHOWN_SHARE:.0%}"))
                return


def _grouped(pairs: Iterable[tuple[int, int]]) -> dict[int, list[int]]:
    groups = defaultdict[int, list[int]](list)
    for key, value in pairs:
        groups[key].append(value)
    return groups


def _stretches(streams: Sequence[Stream], type_: str, length: int = STRETCH_S) -> Iterator[list[Stream]]:
    """Each run of so many samples of one video stream."""
    lines = defaultdict[tuple[str, object], list[Stream]](list)
    for stream in streams:
        if stream.type == type_ and stream.kind == "video":
            lines[stream.connection, stream.now.get("ssrc")].append(stream)
    return (line[n : n + length] for line in lines.values() for n in range(len(line) - length + 1))
