"""A source as RTP tracks."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

from testbed.media.recipe import AUDIO_HZ
from testbed.protocols import aac, nal, xr
from testbed.protocols.sdp import REPAIR_SIGNALS, SETS_VARY, MediaDescription
from testbed.streaming.server.feeds import AudioFeed, Feed, Source, VideoFeed, video_wire_bps

_MODELS = ",".join(f"calg:{number}=x-{name}" for name, number in xr.ALGORITHMS.items())
_XR_SIGNAL = f"pkt-loss-rle stat-summary=loss,dup,jitt mos-metric={_MODELS}"


@dataclass(frozen=True, slots=True)
class Track:
    """`open` gives a session its own feed."""

    description: MediaDescription
    spacing_s: float
    open: Callable[[], Feed]


def tracks_of(source: Source, repairs: Collection[str] = ()) -> list[Track]:
    clip = source.clips[0]
    recipe, profile = clip.recipe, "RTP/AVPF" if repairs else "RTP/AVP"
    attributes = {
        "control": "trackID=0",
        "framerate": f"{recipe.fps:g}",
        "framesize": f"96 {recipe.width}-{recipe.height}",
        "rtcp-xr": _XR_SIGNAL,
    }
    if source.transcoder or len({tuple(other.sets) for other in source.clips}) > 1:
        attributes[SETS_VARY] = ""
    signals = tuple(signal for kind, signal in REPAIR_SIGNALS.items() if kind in repairs)
    form = clip.codec.ENCODING, nal.CLOCK_HZ, None, clip.codec.format_parameters(clip.sets)
    video = MediaDescription("video", 96, *form, attributes, _kbps(video_wire_bps(clip)), profile, signals)
    tracks = [Track(video, 1 / recipe.fps, partial(VideoFeed, source))]
    if clip.index.audio:
        parameters, kbps = (
            aac.format_parameters(bytes.fromhex(clip.index.audio_config)),
            _kbps(AudioFeed(clip).wire_bps),
        )
        audio = MediaDescription(
            "audio", 97, "mpeg4-generic", AUDIO_HZ, 2, parameters, {"control": "trackID=1"}, kbps, profile
        )
        tracks.append(Track(audio, aac.FRAME_SAMPLES / AUDIO_HZ, partial(AudioFeed, clip)))
    return tracks


def _kbps(bps: float) -> int:
    return math.ceil(bps / 1000)
