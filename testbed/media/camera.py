"""The media as a browser's camera and microphone: raw files in the cache, which it plays in a loop."""

import math
import warnings
import wave
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError, InputWarning
from testbed.media import cache
from testbed.media.recipe import AUDIO_HZ, Recipe
from testbed.scenario.media import PATTERN
from testbed.scenario.schema import Settings

MOST_BYTES = 2e9
_VIDEO, _SOUND = "camera.y4m", "microphone.wav"


@dataclass(frozen=True, slots=True)
class Camera:
    video: Path
    sound: Path


def recipe_of(settings: Settings) -> Recipe:
    """The top rung before any encoding, so that one camera serves every codec and cap."""
    media = settings.media.model_copy(update={"audio_bps": 1.0, "keyframe_interval_s": 1.0})
    [recipe] = cache.ladder_recipes(media, settings.ladder[:1], settings.duration_s, 0)
    most = math.floor(MOST_BYTES / (1.5 * recipe.width * recipe.height))
    if recipe.pictures > most:
        cut = f"a camera holds {MOST_BYTES / 1e9:g} GB of raw pictures, so it loops after {most / recipe.fps:.0f} s"
        warnings.warn(cut, InputWarning, stacklevel=1)
    return replace(recipe, codec="raw", bitrate_bps=0.0, vbv_s=0.0, pictures=min(most, recipe.pictures))


def is_made(recipe: Recipe) -> bool:
    return all((_folder(recipe) / name).is_file() for name in (_VIDEO, _SOUND))


def prepare(recipe: Recipe) -> Camera:
    cache.make_once(folder := _folder(recipe), lambda: is_made(recipe), lambda unfinished: _write(recipe, unfinished))
    return Camera(folder / _VIDEO, folder / _SOUND)


def _folder(recipe: Recipe) -> Path:
    return cache.cache_folder() / "cameras" / recipe.key


def _write(recipe: Recipe, folder: Path) -> None:
    from av.video.reformatter import Colorspace

    from testbed.media import pattern, source
    from testbed.media.colours import BT709
    from testbed.media.encoding import originals

    rate, count = source.frame_rate(recipe), 0
    with (folder / _VIDEO).open("wb") as file:
        file.write(
            f"YUV4MPEG2 W{recipe.width} H{recipe.height} F{rate.numerator}:{rate.denominator} Ip C420\n".encode()
        )
        for picture in originals(recipe):
            # The file cannot tell its colours, and a browser takes them for BT.601.
            if picture.colorspace == BT709:
                picture = picture.reformat(src_colorspace=Colorspace.ITU709, dst_colorspace=Colorspace.ITU601)
            file.write(b"FRAME\n" + picture.to_ndarray().tobytes())
            count += 1
    if not count:
        raise InputError("the source is shorter than one picture", "give a longer video", recipe.source)
    blocks = pattern.sound() if recipe.source == PATTERN else source.sound(recipe) if recipe.audio_bps else _silence()
    with wave.open(str(folder / _SOUND), "wb") as sound:
        sound.setparams((2, 2, AUDIO_HZ, 0, "NONE", ""))
        left = round(count / rate * AUDIO_HZ)
        while left:
            block = next(blocks)[:, :left]
            sound.writeframesraw((block.T.clip(-1, 1) * 32767).astype("<i2").tobytes())
            left -= block.shape[1]


def _silence() -> Iterator[NDArray[np.float32]]:
    while True:
        yield np.zeros((2, AUDIO_HZ), np.float32)
