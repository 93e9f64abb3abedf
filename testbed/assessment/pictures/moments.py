"""The worst moments of a viewing, each as the screen beside the source."""

import io
from dataclasses import dataclass

import numpy as np
from PIL import Image

from testbed.assessment.pictures.screen import Tick
from testbed.media.boxing import fitted
from testbed.media.examining import luma_of

_KEPT = 3
_APART_S = 4.0
_WIDTH = 480


@dataclass(frozen=True, slots=True)
class Moment:
    time_s: float
    frozen: bool
    jpeg: bytes


class WorstMoments:
    """By the squared error of the luma, at least 4 s apart."""

    def __init__(self) -> None:
        self._worst: list[tuple[float, Tick]] = []

    def see(self, tick: Tick) -> None:
        source = luma_of(tick.source)[::2, ::2]
        shown = luma_of(tick.shown.frame.reformat(tick.source.width, tick.source.height, threads=1))[::2, ::2]
        error = float(np.mean(np.square(shown.astype(np.float32) - source)))
        near = [entry for entry in self._worst if tick.time_s - entry[1].time_s < _APART_S]
        if all(error > other for other, _ in near):
            others = [entry for entry in self._worst if tick.time_s - entry[1].time_s >= _APART_S]
            self._worst = sorted([*others, (error, tick)], key=lambda entry: -entry[0])[:_KEPT]

    def moments(self) -> list[Moment]:
        return [
            Moment(round(t.time_s, 3), t.time_s - t.shown.time_s > t.shown.duration_s, _jpeg(t)) for _, t in self._worst
        ]


def _jpeg(tick: Tick) -> bytes:
    width = min(_WIDTH, tick.source.width)
    height = max(1, round(tick.source.height * width / tick.source.width))
    halves = [np.asarray(fitted(frame, width / height, (width, height))) for frame in (tick.shown.frame, tick.source)]
    file = io.BytesIO()
    Image.fromarray(np.hstack([halves[0], np.full((height, 4, 3), 255, np.uint8), halves[1]])).save(
        file, "JPEG", quality=90
    )
    return file.getvalue()
