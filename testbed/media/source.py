"""The user's own video file, brought to the size, rate and channels of a recipe."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import islice
from typing import Any

import av
import numpy as np
from av.container import InputContainer
from av.filter import Graph
from av.stream import Disposition
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.media.opening import open_input
from testbed.media.recipe import AUDIO_HZ, Recipe

_MICROSECOND = Fraction(1, 1_000_000)
_TURNS = {90: [("transpose", "cclock")], 180: [("hflip", ""), ("vflip", "")], 270: [("transpose", "clock")]}
_SLACK_S = 0.05


@dataclass(frozen=True, slots=True)
class Source:
    start_s: float
    length_s: float | None
    has_sound: bool


def describe(path: str) -> Source:
    with open_video(path) as container:
        stream = video_of(container, path)
        first = next(_frames(container, stream), None)
        if first is None:
            raise InputError("no picture of this video can be decoded", "check that it plays", path)
        length_s = container.duration / av.time_base if container.duration else None
        return Source(first.time or 0.0, length_s, bool(container.streams.audio))


def pictures(recipe: Recipe) -> Iterator[av.VideoFrame]:
    return islice(_filtered(recipe), recipe.pictures)


def sound(recipe: Recipe, hz: int = AUDIO_HZ) -> Iterator[NDArray[np.float32]]:
    """Endless stereo that starts with the first picture: gaps, and all after the end, are silence."""
    start_s = describe(recipe.source).start_s
    given = 0
    with open_video(recipe.source) as container:
        resampler, form = av.AudioResampler(), None
        for frame in _frames(container, container.streams.best("audio") or container.streams.audio[0]):
            if form != (form := (frame.format.name, frame.layout.name, frame.sample_rate)):
                resampler = av.AudioResampler("fltp", "stereo", hz)
            ahead = round((frame.time - start_s) * hz) - given if frame.pts is not None else 0
            if given and abs(ahead) < _SLACK_S * hz:
                ahead = 0
            frame.pts = None
            blocks = [part.to_ndarray() for part in resampler.resample(frame)]
            block = np.concatenate([_silence(min(max(0, ahead), 60 * hz)), *blocks], axis=1)[:, max(0, -ahead) :]
            given += block.shape[1]
            # Mixing many channels into two can exceed full scale.
            yield block.clip(-1, 1).astype(np.float32)
    while True:
        yield _silence(1024)


def _silence(samples: int) -> NDArray[np.float32]:
    return np.zeros((2, samples), np.float32)


def open_video(path: str) -> InputContainer:
    try:
        return open_input(path)
    except av.FFmpegError as error:
        raise InputError(f"cannot open the video: {error.strerror}", "check that it plays", path) from None


def video_of(container: InputContainer, path: str) -> av.VideoStream:
    streams = [stream for stream in container.streams.video if not stream.disposition & Disposition.attached_pic]
    if not streams or streams[0].codec_context is None:
        raise InputError("the file holds no video that can be decoded", "give a video file, or `pattern`", path)
    return streams[0]


def _frames(container: InputContainer, stream: av.stream.Stream) -> Iterator[Any]:
    """As a player would, pass over what is damaged, and end where the file breaks off."""
    try:
        for packet in container.demux(stream):
            try:
                yield from packet.decode()
            except av.InvalidDataError:
                continue
    except (av.InvalidDataError, av.EOFError):
        return


def _filtered(recipe: Recipe) -> Iterator[av.VideoFrame]:
    with open_video(recipe.source) as container:
        stream = video_of(container, recipe.source)
        step_s = 1 / float(stream.guessed_rate or stream.average_rate or 25)
        graph = None
        for frame in _frames(container, stream):
            if graph is None:
                graph, first = _graph(frame, stream.sample_aspect_ratio, recipe), frame
                clock_s, offset_s = -step_s, frame.time or 0.0
            time_s = clock_s + step_s if frame.pts is None else frame.time - offset_s
            if time_s <= clock_s:
                # The timestamps start again, as where two recordings were joined.
                offset_s -= clock_s + step_s - time_s
                time_s = clock_s + step_s
            clock_s = time_s
            frame = frame.reformat(first.width, first.height, first.format.name)
            frame.pts, frame.time_base, frame.duration = round(time_s * 1e6), _MICROSECOND, round(step_s * 1e6)
            graph.vpush(frame)
            yield from _drain(graph)
        if graph:
            graph.vpush(None)
            yield from _drain(graph)


def _graph(frame: av.VideoFrame, pixel_shape: Fraction | None, recipe: Recipe) -> Graph:
    turn = round(frame.rotation / 90) * 90 % 360
    shape = frame.width * float(pixel_shape or 1) / frame.height
    shape = 1 / shape if turn in (90, 270) else shape
    width = min(recipe.width, max(2, round(recipe.height * shape / 2) * 2))
    height = min(recipe.height, max(2, round(recipe.width / shape / 2) * 2))
    steps = [
        *([("bwdif", "mode=send_frame:deint=interlaced")] if frame.interlaced_frame else []),
        ("fps", f"fps={frame_rate(recipe)}:eof_action=pass"),
        *_TURNS.get(turn, []),
        ("scale", f"{width}:{height}:flags=bicubic+accurate_rnd+bitexact:out_range=tv"),
        ("format", "yuv420p"),
        ("pad", f"{recipe.width}:{recipe.height}:(ow-iw)/2:(oh-ih)/2"),
        ("setsar", "1"),
    ]
    graph = Graph()
    buffer = graph.add_buffer(width=frame.width, height=frame.height, format=frame.format, time_base=_MICROSECOND)
    graph.link_nodes(buffer, *(graph.add(name, text or None) for name, text in steps), graph.add("buffersink"))
    graph.configure()
    return graph


def frame_rate(recipe: Recipe) -> Fraction:
    return Fraction(recipe.fps).limit_denominator(1001)


def _drain(graph: Graph) -> Iterator[av.VideoFrame]:
    while True:
        try:
            yield graph.vpull()
        except (av.BlockingIOError, av.EOFError):
            return
