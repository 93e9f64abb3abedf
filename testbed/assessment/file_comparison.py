"""One video file set against another: which pictures meet, and what is in doubt about that."""

from array import array
from collections.abc import Iterator
from itertools import chain, islice

import av
import numpy as np
from av.video.reformatter import Interpolation, VideoReformatter
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.media.colours import HDR, MATRICES, UNTAGGED, ToneMapper
from testbed.media.reading import Timed, VideoFile

_SHAPE_SLACK, _RATE_SLACK = 0.03, 0.01
# So many frames at the start are searched for a lag of up to a third of them.
_SAMPLED = 90


class Pairing:
    """Each picture of the reference meets the one that the video shows at that time, counted from their first.

    If one of them runs some frames behind the other, its first frames are skipped. Times still count from before those.
    `times_s` are the reference's and `own_s` the video's. They and `warnings` fill in as the pairs are taken.
    """

    def __init__(self, video: VideoFile, reference: VideoFile, stretch: bool = False) -> None:
        self._video, self._reference = video, reference
        self._coming, self._originals = video.pictures(), reference.pictures()
        self._shown, self.first = next(self._coming), next(self._originals)
        if not stretch and abs(self._shown.shape / self.first.shape - 1) > _SHAPE_SLACK:
            shapes = f"{self._shown.shape:.2f}:1 and {self.first.shape:.2f}:1"
            fix = "crop any black bars first; or add --stretch if the video is only squeezed"
            raise InputError(f"the video and its reference differ in shape, {shapes}", fix)
        self.times_s, self.own_s = array("d"), array("d", [0.0])
        transfers = {picture.frame.color_trc for picture in (self._shown, self.first)}
        # An encoder that drops the tags leaves the samples as they were.
        self._maps = bool(transfers & HDR.keys()) and len(transfers - {UNTAGGED}) > 1
        self._same_rate = abs(video.spacing / reference.spacing - 1) <= _RATE_SLACK
        self.warnings = list(self._differences(self._shown, self.first))
        # Add it to a time of the reference to get the video's, in ticks.
        self._offset = 0
        self.offset_s = 0.0
        if self._same_rate and (lag := _lag(_opening(video), _opening(reference))):
            self._align(lag)

    def _align(self, lag: int) -> None:
        spacing = self._reference.spacing
        self._offset = lag * spacing
        self.offset_s = lag * self._reference.spacing_s
        while self.first.end + self._offset < spacing // 2:
            self.first = next(self._originals)
        frames = "1 frame" if abs(lag) == 1 else f"{abs(lag)} frames"
        side = "behind" if lag > 0 else "ahead of"
        self.warnings.append(f"the video runs {frames} {side} the reference, and the two were aligned")

    def pairs(self) -> Iterator[tuple[av.VideoFrame, av.VideoFrame]]:
        mappers = ToneMapper(), ToneMapper()
        for pair in self._in_time():
            shown, original = (
                mapper.apply(f, f.width, f.height) if self._maps and f.color_trc in HDR else f
                for mapper, f in zip(mappers, pair, strict=True)
            )
            yield shown, original

    def _in_time(self) -> Iterator[tuple[av.VideoFrame, av.VideoFrame]]:
        slack = min(self._video.spacing, self._reference.spacing) // 2
        shown, coming = self._shown, next(self._coming, None)
        for original in chain([self.first], self._originals):
            while coming and coming.start < original.start + self._offset + slack:
                shown, coming = coming, next(self._coming, None)
                self.own_s.append(shown.time_s)
            if not coming and original.start + self._offset > shown.end - slack:
                break
            self.times_s.append(original.time_s)
            yield shown.frame, original.frame
        else:
            while coming and coming.start < original.end + self._offset - slack:
                self.own_s.append(coming.time_s)
                coming = next(self._coming, None)
            if not coming:
                return
        length_s = self.times_s[-1] + self._reference.spacing_s - self.first.time_s
        self.warnings.append(f"the two differ in length, so only the first {length_s:.2f} s are compared")

    def _differences(self, shown: Timed, original: Timed) -> Iterator[str]:
        """Those that lower the measures, though they are no damage."""
        frames = shown.frame, original.frame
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


def _opening(file: VideoFile) -> NDArray[np.float32]:
    """Small grey images of what is on screen at each of the first frame times."""
    scaler = VideoReformatter()
    images: list[NDArray[np.float32]] = []
    for picture in islice(file.pictures(), _SAMPLED):
        small = scaler.reformat(picture.frame, 32, 24, "gray", interpolation=Interpolation.POINT, threads=1)
        image = small.to_ndarray().astype(np.float32)
        while len(images) < min(_SAMPLED, round(picture.end / file.spacing)):
            images.append(image)
    return np.array(images)


def _lag(shown: NDArray[np.float32], originals: NDArray[np.float32]) -> int:
    """In frames: that at which the two differ by under half as much as they do as they stand, if there is one.

    A lag that begins after the two have started in step is a stall or a skip, and counts as damage.
    """
    count = min(len(shown), len(originals))
    if not (most := count // 3):
        return 0
    middle = originals[most : count - most]
    errors = {
        lag: float(np.mean(np.square(shown[most + lag :][: len(middle)] - middle)))
        for lag in sorted(range(-most, most + 1), key=abs)
    }
    best = min(errors, key=errors.__getitem__)
    if 2 * errors[best] + 1 >= errors[0]:
        return 0
    # The second frames, since a video that holds its first one has that in step too.
    as_they_stand = np.mean(np.square(shown[1] - originals[1]))
    aligned = np.mean(np.square(shown[1 + max(0, best)] - originals[1 + max(0, -best)]))
    return best if aligned <= as_they_stand else 0
