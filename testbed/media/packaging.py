"""Packages a ladder's clips for DASH and HLS, as one set of segments with a manifest for each."""

import hashlib
import io
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from fractions import Fraction
from heapq import merge
from itertools import count
from pathlib import Path
from typing import Any, Literal
from xml.etree import ElementTree

import av

from testbed.media import cache
from testbed.media.clip import Clip
from testbed.media.recipe import AUDIO_HZ
from testbed.media.source import frame_rate
from testbed.protocols.aac import FRAME_SAMPLES
from testbed.protocols.fragments import Sample
from testbed.scenario.protocols import PROTOCOLS

_MANIFEST = PROTOCOLS["dash"].manifest
_METHOD = 2
_SOUND_S = Fraction(FRAME_SAMPLES, AUDIO_HZ)
_MPD = "{urn:mpeg:dash:schema:mpd:2011}"


def package(folders: Sequence[Path], segment_s: float, length_s: float) -> Path:
    """The folder in the cache. The clips loop to fill at least `length_s`."""
    clips = [Clip(folder) for folder in reversed(folders)]
    key = hashlib.sha256(repr([_METHOD, segment_s, length_s, *(clip.index.sha256 for clip in clips)]).encode())
    folder = cache.cache_folder() / "packages" / key.hexdigest()[:24]
    cache.make_once(folder, folder.is_dir, lambda unfinished: _write(clips, unfinished, segment_s, length_s))
    return folder


def loop_s(clips: Sequence[Clip]) -> Fraction:
    """Whole groups of pictures where there are any, so that segments stay of one length and aligned."""
    group_s = clips[0].recipe.keyframe_pictures / frame_rate(clips[0].recipe)
    shortest_s = min(len(clip.index.video) / frame_rate(clip.recipe) for clip in clips)
    return shortest_s // group_s * group_s or shortest_s


def repeats_after_s(clips: Sequence[Clip], packaged: bool) -> float:
    """A stream that is not packaged plays the whole clip."""
    return float(loop_s(clips)) if packaged else clips[0].length_s


def looped_picture(clip: Clip, loop_s: Fraction, number: int) -> Sample:
    place = number % max(1, int(loop_s * frame_rate(clip.recipe)))
    return Sample(clip.sample(place), not place % clip.recipe.keyframe_pictures, clip.index.shown[place] - place)


def looped_sound(clip: Clip, loop_s: Fraction, number: int) -> Sample:
    return Sample(clip.sound(int((number + Fraction(1, 2)) * _SOUND_S % loop_s / _SOUND_S)))


def initialization(clip: Clip, kind: Literal["video", "audio"], timescale: int) -> bytes:
    """What comes before the fragments of one track, whose times need no edit list."""
    options = {"movflags": "empty_moov+default_base_moof+frag_custom+skip_trailer", "use_editlist": "0"}
    options |= {"video_track_timescale": str(timescale), "fflags": "+bitexact"}
    with av.open(f"file:{clip.path}") as source, av.open(data := io.BytesIO(), "w", "mp4", options) as output:
        output.add_stream_from_template(getattr(source.streams, kind)[0])
        output.start_encoding()
    return data.getvalue()


def _write(clips: Sequence[Clip], folder: Path, segment_s: float, length_s: float) -> None:
    sound = bool(clips[-1].index.audio)
    options = {
        # Just under, so that rounding cannot put a key picture on the wrong side.
        "seg_duration": f"{segment_s - 0.0005:.6f}",
        "hls_playlist": "1",
        "dash_segment_type": "mp4",
        "fflags": "+bitexact",
    }
    with ExitStack() as stack:
        sources = [stack.enter_context(av.open(f"file:{clip.path}")) for clip in clips]
        output = stack.enter_context(av.open(f"file:{folder / _MANIFEST}", "w", "dash", container_options=options))
        tracks = []
        for clip, source in zip(clips, sources, strict=True):
            stream = output.add_stream_from_template(source.streams.video[0])
            stream.codec_context.bit_rate = round(clip.recipe.bitrate_bps)
            stream.codec_context.framerate = frame_rate(clip.recipe)
            tracks.append(_pictures(clip, stream, loop_s(clips), length_s))
        if sound:
            audio = output.add_stream_from_template(sources[-1].streams.audio[0])
            audio.codec_context.bit_rate = round(clips[-1].recipe.audio_bps)
            tracks.append(_sound(clips[-1], audio, loop_s(clips), length_s))
        for _, packet in merge(*tracks, key=lambda pair: pair[0]):
            output.mux(packet)
    _join_video_sets(folder / _MANIFEST, clips)
    _state_frame_rates(folder / PROTOCOLS["hls"].manifest, clips)


def _state_frame_rates(path: Path, clips: Sequence[Clip]) -> None:
    """The muxer leaves them out."""
    rates = (float(frame_rate(clip.recipe)) for clip in clips)
    path.write_text(
        re.sub("#EXT-X-STREAM-INF:.*", lambda tag: f"{tag[0]},FRAME-RATE={next(rates):.3f}", path.read_text())
    )


def _join_video_sets(path: Path, clips: Sequence[Clip]) -> None:
    """The muxer gives each stream a set. It would refuse a common one for rungs of several shapes."""
    ElementTree.register_namespace("", _MPD[1:-1])
    tree = ElementTree.parse(path)
    tree.getroot().attrib.pop("maxSegmentDuration", None)
    [period] = tree.findall(f"{_MPD}Period")
    first, *others = period.findall(f"{_MPD}AdaptationSet[@contentType='video']")
    for other in others:
        period.remove(other)
        first.extend(other)
    first.attrib = {"id": "0", "contentType": "video", "startWithSAP": "1", "segmentAlignment": "true"}
    for representation, clip in zip(first, clips, strict=True):
        shape = clip.recipe.pixel_shape
        representation.attrib |= {
            "frameRate": str(frame_rate(clip.recipe)),
            "sar": f"{shape.numerator}:{shape.denominator}",
        }
    tree.write(path, "utf-8", xml_declaration=True)


def _pictures(
    clip: Clip, stream: av.stream.Stream, loop_s: Fraction, length_s: float
) -> Iterator[tuple[float, "av.Packet[Any]"]]:
    rate, delay = frame_rate(clip.recipe), int(clip.recipe.b_frames > 0)
    for number in count():
        sample = looped_picture(clip, loop_s, number)
        if sample.key and number / rate >= length_s - 1e-6:
            return
        packet = av.Packet(sample.data)
        packet.stream, packet.time_base, packet.is_keyframe, packet.duration = stream, 1 / rate, sample.key, 1
        packet.dts, packet.pts = number - delay, number + sample.delay
        yield float(number / rate), packet


def _sound(
    clip: Clip, stream: av.stream.Stream, loop_s: Fraction, length_s: float
) -> Iterator[tuple[float, "av.Packet[Any]"]]:
    for number in range(math.ceil(length_s / _SOUND_S)):
        packet = av.Packet(looped_sound(clip, loop_s, number).data)
        packet.stream, packet.time_base, packet.is_keyframe, packet.duration = stream, _SOUND_S, True, 1
        packet.dts = packet.pts = number
        yield float(number * _SOUND_S), packet
