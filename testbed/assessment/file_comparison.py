"""One video file set against another: which pictures meet, and what is in doubt about that."""

from array import array
from collections.abc import Iterator
from itertools import chain
from typing import Any

import av
import numpy as np
from av.video.reformatter import Interpolation, VideoReformatter
from numpy.typing import NDArray

from testbed.media.colours import HDR, MATRICES, UNTAGGED, ToneMapper
from testbed.media.reading import Timed, VideoFile

_SHAPE_SLACK, _RATE_SLACK = 0.03, 0.01
# So many pairs at the start are searched for a lag of up to a third of them.
_SAMPLED = 90


class Pairing:
    """Each picture of the reference meets the one that the video shows at that time, counted from their first.

    `times_s` are the reference's and `own_s` the video's. They and `warnings` fill in as the pairs are taken.
    """

    def __init__(self, video: VideoFile, reference: VideoFile) -> None:
        self._video, self._reference = video, reference
        self._coming, self._originals = video.pictures(), reference.pictures()
        self._shown, self.first = next(self._coming), next(self._originals)
        self.times_s, self.own_s = array("d"), array("d", [0.0])
        transfers = {picture.frame.color_trc for picture in (self._shown, self.first)}
        # An encoder that drops the tags leaves the samples as they were.
        self._maps = bool(transfers & HDR.keys()) and len(transfers - {UNTAGGED}) > 1
        self._same_rate = abs(video.spacing / reference.spacing - 1) <= _RATE_SLACK
        self.warnings = list(self._differences(self._shown, self.first))

    def pairs(self) -> Iterator[tuple[av.VideoFrame, av.VideoFrame]]:
        mappers = ToneMapper(), ToneMapper()
        scalers, samples = (VideoReformatter(), VideoReformatter()), list[list[NDArray[Any]]]()
        for pair in self._in_time():
            shown, original = (
                mapper.apply(f, f.width, f.height) if self._maps and f.color_trc in HDR else f
                for mapper, f in zip(mappers, pair, strict=True)
            )
            if len(samples) < _SAMPLED and self._same_rate:
                samples.append(list(map(_sample, scalers, (shown, original))))
            yield shown, original
        if lag := _lag(np.array(samples, np.float32)):
            told = f"{abs(lag)} picture{'s' * (abs(lag) > 1)} {'behind' if lag > 0 else 'ahead of'} the reference"
            self.warnings.append(f"the video seems to run {told}, which lowers every measure: trim one of them")

    def _in_time(self) -> Iterator[tuple[av.VideoFrame, av.VideoFrame]]:
        slack = min(self._video.spacing, self._reference.spacing) // 2
        shown, coming = self._shown, next(self._coming, None)
        for original in chain([self.first], self._originals):
            while coming and coming.start < original.start + slack:
                shown, coming = coming, next(self._coming, None)
                self.own_s.append(shown.time_s)
            if not coming and original.start > shown.end - slack:
                break
            self.times_s.append(original.time_s)
            yield shown.frame, original.frame
        else:
            while coming and coming.start < original.end - slack:
                self.own_s.append(coming.time_s)
                coming = next(self._coming, None)
            if not coming:
                return
        length_s = self.times_s[-1] + self._reference.spacing_s
        self.warnings.append(f"the two differ in length, so only the first {length_s:.2f} s are compared")

    def _differences(self, shown: Timed, original: Timed) -> Iterator[str]:
        """Those that lower the measures, though they are no damage."""
        frames = shown.frame, original.frame
        if abs(shown.shape / original.shape - 1) > _SHAPE_SLACK:
            shapes = f"{shown.shape:.2f}:1 and {original.shape:.2f}:1"
            yield f"the two differ in shape, {shapes}, and the video is stretched to fit: crop any bars first"
        if not self._same_rate:
            rates = f"{1 / self._video.spacing_s:.5g} and {1 / self._reference.spacing_s:.5g}"
            yield f"the two differ in frame rate, {rates}: each reference picture meets the one on screen at its time"
        if shown.frame.interlaced_frame != original.frame.interlaced_frame:
            yield "only one of the two is interlaced, and is compared as it is: deinterlace it first if the other was"
        if self._maps:
            yield "the two differ in transfer function, so HDR is tone-mapped to BT.709, which counts as a difference"
        elif any(frame.color_trc in HDR for frame in frames):
            yield "HDR is compared by its coded values, for which VMAF was not built"
        elif len({MATRICES[frame.colorspace] for frame in frames if frame.colorspace in MATRICES}) > 1:
            yield "the two are tagged with different colour matrices, and the video is converted to the reference's"


def _sample(scaler: VideoReformatter, frame: av.VideoFrame) -> NDArray[Any]:
    return scaler.reformat(frame, 32, 24, "gray", interpolation=Interpolation.POINT, threads=1).to_ndarray()


def _lag(samples: NDArray[np.float32]) -> int:
    """In pictures: that at which the two differ by under half as much as they do as they stand, if there is one."""
    if not (most := len(samples) // 3):
        return 0
    shown, originals = samples[:, 0], samples[most:-most, 1]
    errors = {
        lag: float(np.mean(np.square(shown[most + lag :][: len(originals)] - originals)))
        for lag in sorted(range(-most, most + 1), key=abs)
    }
    best = min(errors, key=errors.__getitem__)
    return best if 2 * errors[best] + 1 < errors[0] else 0
