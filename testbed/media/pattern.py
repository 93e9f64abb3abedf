"""The generated source: pans over fine detail, with moving discs, film grain, cuts, and a tune over noise."""

from collections.abc import Container, Iterator
from functools import lru_cache
from itertools import count

import av
import numpy as np
from numpy.typing import NDArray

from testbed.media.colours import Colours, frame_like
from testbed.media.recipe import AUDIO_HZ, Recipe

# Out of step with the usual key-picture intervals, so that most cuts fall between key pictures, as in real video.
_SCENE_S = 4.7
_DISCS = 5
_GRAIN = 2.5
# The luma's deviation in grey levels, and how steeply its spectrum falls.
_CONTRAST = 36
_LUMA_SLOPE = 1.15
_NOTE_S = 0.25
_SCALE = (0, 2, 4, 7, 9, 12, 14, 16)


def pictures(recipe: Recipe, wanted: Container[int] | None = None) -> Iterator[av.VideoFrame]:
    """All the frames, or only those whose numbers are `wanted`."""
    # RandomState, unlike NumPy's newer generators, promises the same numbers in every version.
    random = np.random.RandomState(1 + 2 * recipe.variant)
    width, height = recipe.width, recipe.height
    grain = np.rint(random.normal(0, _GRAIN, (height * 2, width * 2))).astype(np.int16)
    scene, shown = None, -1
    for number in range(recipe.pictures):
        index, time_s = divmod(number / recipe.fps, _SCENE_S)
        if scene is None or index != shown:
            scene, shown = _Scene(random, width, height), int(index)
        top, left = random.randint(height), random.randint(width)
        if wanted is not None and number not in wanted:
            continue
        luma, *chroma = scene.planes(time_s)
        planes = (luma + grain[top : top + height, left : left + width], *chroma)
        data = np.concatenate([plane.clip(16, 235).astype(np.uint8).ravel() for plane in planes])
        frame = av.VideoFrame.from_ndarray(data.reshape(-1, width), format="yuv420p")
        if recipe.is_tagged:
            Colours.usual(width, height).tag(frame)
        yield frame


@lru_cache(maxsize=4)
def finer_detail(rendered: tuple[int, int], size: tuple[int, int]) -> NDArray[np.int16] | None:
    """The luma that a frame of the size `rendered` lacks once it is enlarged to `size`. None if it is not enlarged.

    The pattern has detail at every scale, and a frame holds what its size allows. This continues the spectrum.
    """
    width, height = size
    if width <= rendered[0]:
        return None
    scale = width / rendered[0]
    # `_texture` divides by the root of this, on a canvas of twice the rendered size.
    canvas = np.hypot(np.fft.fftfreq(2 * rendered[1])[:, None], np.fft.fftfreq(2 * rendered[0]))
    variance = np.sum(canvas[canvas > 0] ** (-2 * _LUMA_SLOPE)) / canvas.size

    down = np.fft.fftfreq(height)[:, None] * scale
    across = np.fft.rfftfreq(width) * scale
    frequency = np.hypot(down, across)
    frequency[0, 0] = np.inf
    lacking = 1 - _kept_by_scaler(down) * _kept_by_scaler(across)
    noise = np.fft.rfft2(np.random.RandomState(0).normal(size=(height, width)))
    spectrum = noise * lacking / frequency**_LUMA_SLOPE
    detail = np.fft.irfft2(spectrum, (height, width)) * scale * _CONTRAST / np.sqrt(variance)
    return np.asarray(np.rint(detail), np.int16)


def _kept_by_scaler(frequency: NDArray[np.floating]) -> NDArray[np.floating]:
    """About the gain of bicubic enlargement, which is a half at the limit of 0.5 cycles a pixel."""
    return np.asarray(1 / (1 + np.abs(2 * frequency) ** 5))


def with_detail(frame: av.VideoFrame, detail: NDArray[np.int16]) -> av.VideoFrame:
    """A copy of the frame, with `detail` added to its luma."""
    data = frame.to_ndarray().copy()
    data[: frame.height] = (data[: frame.height] + detail).clip(16, 235)
    return frame_like(frame, data)


def sound() -> Iterator[NDArray[np.float32]]:
    """Endless stereo, a note at a time."""
    random = np.random.RandomState(2)
    time_s = np.arange(round(_NOTE_S * AUDIO_HZ)) / AUDIO_HZ
    envelope = np.minimum(time_s * 200, 1) * np.exp(-12 * time_s)
    for _ in count():
        pitch_hz = 220 * 2 ** (_SCALE[random.randint(len(_SCALE))] / 12)
        note = envelope * sum(np.sin(2 * np.pi * pitch_hz * n * time_s) / n for n in (1, 2, 3)) * 0.25
        pan = random.uniform(0.2, 0.8)
        yield (np.outer((pan, 1 - pan), note) + random.normal(0, 0.004, (2, len(note)))).astype(np.float32)


class _Scene:
    def __init__(self, random: np.random.RandomState, width: int, height: int) -> None:
        self._width, self._height = width, height
        self._luma = (128 + _texture(random, height * 2, width * 2, _LUMA_SLOPE) * _CONTRAST).astype(np.int16)
        self._chroma = [
            (random.uniform(108, 148) + _texture(random, height, width, 1.9) * 14).astype(np.int16) for _ in "uv"
        ]
        self._pan = random.uniform(0, 1, (2, 2))
        self._discs = random.uniform(0, 1, (_DISCS, 8))

    def planes(self, time_s: float) -> list[NDArray[np.int16]]:
        across, down = self._pan[0] + (self._pan[1] - self._pan[0]) * time_s / _SCENE_S
        planes = []
        for channel, texture in enumerate((self._luma, *self._chroma)):
            width, height = (size // (2 if channel else 1) for size in (self._width, self._height))
            top, left = int(down * height), int(across * width)
            plane = texture[top : top + height, left : left + width].copy()
            for x, y, x_speed, y_speed, size, *colour in self._discs:
                radius = (0.04 + 0.08 * size) * min(width, height)
                centre_x, centre_y = (
                    _bounce(x + x_speed * time_s / 2) * width,
                    _bounce(y + y_speed * time_s / 2) * height,
                )
                _paint(plane, centre_x, centre_y, radius, int(50 + 160 * colour[channel]))
            planes.append(plane)
        return planes


def _texture(random: np.random.RandomState, height: int, width: int, slope: float) -> NDArray[np.float64]:
    """Noise of unit deviation whose spectrum falls as 1/f^slope, like that of a natural picture."""
    frequency = np.hypot(np.fft.fftfreq(height)[:, None], np.fft.rfftfreq(width))
    frequency[0, 0] = np.inf
    noise = np.fft.irfft2(np.fft.rfft2(random.normal(size=(height, width))) / frequency**slope, (height, width))
    return np.asarray(noise / noise.std())


def _bounce(position: float) -> float:
    return abs(position % 2 - 1)


def _paint(plane: NDArray[np.int16], x: float, y: float, radius: float, level: int) -> None:
    top, left = max(0, int(y - radius)), max(0, int(x - radius))
    box = plane[top : int(y + radius) + 1, left : int(x + radius) + 1]
    rows, columns = np.ogrid[top : top + box.shape[0], left : left + box.shape[1]]
    box[(rows - y) ** 2 + (columns - x) ** 2 <= radius**2] = level
