"""What a viewer saw and heard, as an MP4."""

from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path

import av
import numpy as np

from testbed.assessment.pictures.screen import Beat, Screen
from testbed.errors import InputError
from testbed.media.delivery import Delivery, Samples, Sound
from testbed.media.recipe import AUDIO_HZ
from testbed.media.source import frame_rate
from testbed.protocols.aac import FRAME_SAMPLES
from testbed.results.events import Gap, Late


def write_film(screen: Screen, path: Path) -> None:
    """From the first picture on."""
    recipe = screen.clips[0].recipe.rendered
    with Delivery(path, recipe.width, recipe.height, frame_rate(recipe), sound_hz(screen)) as film:
        for beat, sound in with_sound(screen):
            film.add(beat.shown.frame, sound)
        if not film.pictures:
            raise InputError("nothing played in this run")


def sound_hz(screen: Screen) -> int:
    return AUDIO_HZ * bool(screen.clips[0].index.audio)


def with_sound(screen: Screen) -> Iterator[tuple[Beat, Callable[[int], Sound] | None]]:
    """The sound follows the playout clock, and is silent in a stall or where lost."""
    sound, last_s = Samples(_sound(screen)), -1.0
    for beat in screen.beats():
        yield beat, _from(sound, round(beat.media_s * AUDIO_HZ)) if beat.media_s > last_s + 1e-6 else None
        last_s = beat.media_s


def _from(sound: Samples, place: int) -> Callable[[int], Sound]:
    def read_on(samples: int) -> Sound:
        nonlocal place
        place += samples
        return sound.read(place - samples, samples)

    return read_on


def _sound(screen: Screen) -> Iterator[Sound]:
    lost: set[int] = set()
    for event in screen.events:
        if isinstance(event, Gap | Late) and event.track == "audio" and event.media_s is not None:
            number = round(event.media_s * AUDIO_HZ / FRAME_SAMPLES)
            lost.update(range(number - event.count, number) if isinstance(event, Gap) else [number])
    clip, decoder = screen.clips[0], av.CodecContext.create("aac", "r")
    decoder.extradata = bytes.fromhex(clip.index.audio_config)
    for number in count():
        place = int((number + 0.5) * FRAME_SAMPLES % (screen.loop_s * AUDIO_HZ) / FRAME_SAMPLES)
        for frame in decoder.decode(av.Packet(clip.sound(place))):
            yield np.asarray(frame.to_ndarray() * (number not in lost), np.float32)
