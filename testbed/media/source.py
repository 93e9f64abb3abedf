"""The user's own video file, brought to the size, rate, colours and channels of a recipe."""

from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import islice
from pathlib import Path

import av
import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.media import timing
from testbed.media.colours import BT709, HDR, UNTAGGED, Colours, ToneMapper
from testbed.media.filtering import Chain
from testbed.media.reading import Timed, VideoFile, clock_of, sound_of, stamp_of
from testbed.media.recipe import AUDIO_HZ, Recipe

_SLACK_S = 0.05


@dataclass(frozen=True, slots=True)
class Source:
    """`stated_s` is the length that the file gives itself. `doubts` are what was guessed, changed or passed over."""

    stated_s: float | None
    counted_s: float
    has_sound: bool
    doubts: tuple[str, ...]


def describe(path: str) -> Source:
    video = VideoFile(Path(path), threads=False)
    first = next(video.pictures()).frame
    doubts = list(video.doubts)
    if first.color_trc in HDR:
        doubts.append(f"it is HDR ({HDR[first.color_trc]}), and is tone-mapped to BT.709")
    elif first.colorspace == UNTAGGED and Colours.of(first).matrix == BT709:
        doubts.append("it does not tell its colour matrix, which by its size is taken as BT.709")
    return Source(video.stated_s, video.counted_s(), video.has_sound, tuple(doubts))


def frame_rate(recipe: Recipe) -> Fraction:
    return Fraction(recipe.fps).limit_denominator(1001)


def pictures(
    recipe: Recipe, size: tuple[int, int] | None = None, wanted: Container[int] | None = None
) -> Iterator[av.VideoFrame]:
    """All the frames, or only those whose numbers are `wanted`, in the colours of the first.

    With a `size`, they are laid out as for the recipe's own size, but rendered at that one. A frame that is shown
    several times is the same object each time.
    """
    video, rate = VideoFile(Path(recipe.source), threads=False), frame_rate(recipe)
    whole = _deinterlaced(video.pictures(), by_field=rate * video.spacing_s > 1.1)
    at_rate = islice(timing.at_rate(((p.start, p.end, p) for p in whole), rate), recipe.pictures)
    fitter = _Fitter((recipe.width, recipe.height), size)
    last = None
    try:
        for number, picture in enumerate(at_rate):
            if wanted is not None and number not in wanted:
                continue
            if picture is not last:
                last, frame = picture, fitter.fit(picture)
            yield frame
    except av.FFmpegError as error:
        raise InputError(f"cannot convert the video: {error.strerror}", "check that it plays", recipe.source) from None


def bars_pct(recipe: Recipe) -> float:
    """The share of the recipe's frame that is left for black bars, by the shape of the source's first frame."""
    shape = next(VideoFile(Path(recipe.source), threads=False).pictures()).shape
    width, height = _fitted(shape, (recipe.width, recipe.height))
    return round(100 * (1 - width * height / (recipe.width * recipe.height)), 2)


def _fitted(shape: float, size: tuple[int, int]) -> tuple[int, int]:
    """The largest even size of this shape within `size`."""
    width = min(size[0], max(2, round(size[1] * shape / 2) * 2))
    height = min(size[1], max(2, round(size[0] / shape / 2) * 2))
    return width, height


def _deinterlaced(pictures: Iterable[Timed], by_field: bool) -> Iterator[Timed]:
    """With `by_field`, each field is a picture. The filter holds one back, so it gets none until one needs it."""
    chain, steps, last = Chain(), [], None

    def timed(frames: list[av.VideoFrame], like: Timed) -> Iterator[Timed]:
        return (replace(like, frame=f, start=timing.ticks(f.pts or 0, f.time_base or timing.TICK)) for f in frames)

    for picture in pictures:
        if picture.frame.interlaced_frame:
            steps = [("bwdif", f"mode={'send_field' if by_field else 'send_frame'}:deint=interlaced")]
        yield from timed(chain.push(picture.frame, steps), last or picture) if steps else [picture]
        last = picture
    if last:
        yield from timed(chain.finish(), last)


class _Fitter:
    """Sets pictures inside a size, with black bars. Their samples keep their matrix, where browsers know it."""

    def __init__(self, layout: tuple[int, int], size: tuple[int, int] | None) -> None:
        self._layout = layout
        self._size = size or layout
        self._mapper, self._chain = ToneMapper(), Chain()
        self._colours: Colours | None = None

    def fit(self, picture: Timed) -> av.VideoFrame:
        frame, is_hdr = picture.frame, picture.frame.color_trc in HDR
        self._colours = colours = self._colours or (Colours(BT709) if is_hdr else Colours.of(frame))
        width, height, left, top = self._box(picture.shape)
        if is_hdr:
            frame = self._mapper.apply(frame, width + width % 2, height + height % 2)
        # 4:2:0 could place the video only on even rows and columns.
        is_odd = any(number % 2 for number in (width, height, left, top))
        if frame.colorspace == UNTAGGED:
            frame.colorspace = colours.matrix
        # The scaler refuses some of these, though it has nothing to do with them.
        frame.color_primaries = frame.color_trc = UNTAGGED
        steps = [
            (
                "scale",
                f"{width}:{height}:flags=bicubic+accurate_rnd+bitexact:out_range=tv:out_color_matrix={colours.matrix}",
            ),
            ("format", "yuv444p" if is_odd else "yuv420p"),
            ("pad", f"{self._size[0]}:{self._size[1]}:{left}:{top}"),
            ("format", "yuv420p"),
            ("setsar", "1"),
        ]
        colours.tag(frame := self._chain.apply(frame, steps))
        return frame

    def _box(self, shape: float) -> tuple[int, int, int, int]:
        """The width, height, left and top of a video of this shape, between the black bars."""
        whole_width, whole_height = self._layout
        width, height = _fitted(shape, self._layout)
        left = (whole_width - width) // 4 * 2
        top = (whole_height - height) // 4 * 2
        across = self._size[0] / whole_width
        down = self._size[1] / whole_height
        return (
            max(1, round(width * across)),
            max(1, round(height * down)),
            int(left * across + 0.5),
            int(top * down + 0.5),
        )


def sound(recipe: Recipe, hz: int = AUDIO_HZ) -> Iterator[NDArray[np.float32]]:
    """Endless stereo that starts with the first picture: gaps, and all after the end, are silence."""
    video, given = VideoFile(Path(recipe.source), threads=False), 0
    next(video.pictures())
    with video.opened() as container:
        stream, clock = sound_of(container), clock_of(container, video.origin)
        resampler, form = av.AudioResampler(), None
        assert stream
        for frame, _ in video.decoded(container, stream):
            if form != (form := (frame.format.name, frame.layout.name, frame.sample_rate)):
                resampler = av.AudioResampler("fltp", "stereo", hz)
            length = timing.ticks(frame.samples, Fraction(1, frame.sample_rate))
            ahead = round(clock.time_of(stamp_of(frame, stream)[0], length) * hz / timing.TICKS_PER_S) - given
            if given and abs(ahead) < _SLACK_S * hz:
                ahead = 0
            frame.pts = None
            blocks = [part.to_ndarray() for part in resampler.resample(frame)]
            for _ in range(ahead // hz):
                yield _silence(hz)
                given, ahead = given + hz, ahead - hz
            block = np.concatenate([_silence(max(0, ahead)), *blocks], axis=1)[:, max(0, -ahead) :]
            given += block.shape[1]
            # Mixing many channels into two can exceed full scale.
            yield block.clip(-1, 1).astype(np.float32)
    while True:
        yield _silence(1024)


def _silence(samples: int) -> NDArray[np.float32]:
    return np.zeros((2, samples), np.float32)
