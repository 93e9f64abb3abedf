"""What a picture's samples mean: its colour tags, by the numbers of ITU-T H.273, and the way from HDR to SDR."""

from dataclasses import dataclass

import av
import numpy as np
from av.video.reformatter import ColorRange, Colorspace, Interpolation, VideoReformatter
from numpy.typing import NDArray

from testbed.media.filtering import Chain, Step

RGB, BT709, UNTAGGED, BT601, BT2020 = 0, 1, 2, 6, 9
_BT601_PAL = 5
# Those that FFmpeg's scaler converts.
MATRICES = {
    BT709: Colorspace.ITU709,
    4: Colorspace.FCC,
    _BT601_PAL: Colorspace.ITU601,
    BT601: Colorspace.ITU601,
    7: Colorspace.SMPTE240M,
    BT2020: Colorspace["BT2020"],
}
# With the reserved numbers, which some cameras write.
_UNTOLD = 0, UNTAGGED, 3
_PQ, _HLG = 16, 18
HDR = {_PQ: "PQ", _HLG: "HLG"}
# From the signal, ld(0), to cd/m², by ITU-R BT.2100. HLG is as on a display of 1000, but for each primary apart.
_LIGHT = {
    _PQ: "st(0,pow(ld(0),1/78.84375));"
    "st(0,10000*pow(max(ld(0)-0.8359375,0)/(18.8515625-18.6875*ld(0)),1/0.1593017578))",
    _HLG: "st(0,1000*pow(if(lte(ld(0),0.5),ld(0)*ld(0)/3,(exp((ld(0)-0.55991073)/0.17883277)+0.28466892)/12),1.2))",
}
# HDR's white is 203 cd/m² (ITU-R BT.2408). Light up to half of that is kept, and the rest is rolled off towards white.
_ROLL_OFF = "st(0,ld(0)/203);if(lte(ld(0),0.5),ld(0),1-0.25/ld(0))"
# ITU-R BT.2407, in linear light.
_TO_BT709 = "rr=1.6605:rg=-0.5876:rb=-0.0728:gr=-0.1246:gg=1.1329:gb=-0.0083:br=-0.0182:bg=-0.1006:bb=1.1187"


@dataclass(frozen=True, slots=True)
class Colours:
    """Of what we encode, which is always of limited range."""

    matrix: int
    primaries: int = BT709
    transfer: int = BT709

    @classmethod
    def usual(cls, width: int, height: int) -> "Colours":
        """What players take an untagged picture of this size for."""
        return cls(BT709 if max(width, height) >= 1280 or min(width, height) > 576 else BT601)

    @classmethod
    def of(cls, frame: av.VideoFrame) -> "Colours":
        """Its own, as far as it has any that browsers know."""
        known = frame.colorspace in (BT709, _BT601_PAL, BT601, BT2020)
        matrix = frame.colorspace if known else cls.usual(frame.width, frame.height).matrix
        return cls(matrix, *(BT709 if tag in _UNTOLD else tag for tag in (frame.color_primaries, frame.color_trc)))

    def tag(self, target: av.VideoFrame | av.VideoCodecContext) -> None:
        target.colorspace, target.color_range = self.matrix, ColorRange.MPEG
        target.color_primaries, target.color_trc = self.primaries, self.transfer


def frame_like(like: av.VideoFrame, data: NDArray[np.generic]) -> av.VideoFrame:
    """A 4:2:0 frame of these samples, with the colour tags of `like`."""
    frame = av.VideoFrame.from_ndarray(data, format="yuv420p")  # type: ignore[arg-type]
    for tag in ("colorspace", "color_range", "color_primaries", "color_trc"):
        setattr(frame, tag, getattr(like, tag))
    return frame


def tag_like(encoder: av.VideoCodecContext, frame: av.VideoFrame) -> None:
    """Before its first picture. The stream of an untagged one stays untagged."""
    if frame.colorspace != UNTAGGED:
        Colours.of(frame).tag(encoder)


def is_rgb(frame: av.VideoFrame) -> bool:
    return frame.format.is_rgb or frame.format.has_palette


def mend_matrix(frame: av.VideoFrame) -> bool:
    """Takes off a matrix that FFmpeg's scaler would refuse, and gives whether it was a real one."""
    matrix = frame.colorspace
    if is_rgb(frame):
        frame.colorspace = matrix = RGB
    elif matrix not in MATRICES:
        frame.colorspace = UNTAGGED
    return matrix not in (*MATRICES, *_UNTOLD)


class ToneMapper:
    """From PQ or HLG to BT.709. PyAV has no `zscale`, and FFmpeg's scaler takes seconds to build its own table."""

    def __init__(self) -> None:
        self._scaler, self._chain = VideoReformatter(), Chain()

    def apply(self, frame: av.VideoFrame, width: int, height: int) -> av.VideoFrame:
        """As RGB of this size."""
        steps = [
            _curve(f"st(0,val/maxval);{_LIGHT[frame.color_trc]};{_ROLL_OFF}"),
            *[("colorchannelmixer", _TO_BT709)] * (frame.color_primaries in (BT2020, *_UNTOLD)),
            # The inverse of ITU-R BT.1886.
            _curve("pow(val/maxval,1/2.4)"),
        ]
        matrix = MATRICES.get(frame.colorspace, MATRICES[BT2020])
        signal = self._scaler.reformat(
            frame, width, height, "gbrp16le", matrix, interpolation=Interpolation.BICUBIC, threads=1
        )
        signal.colorspace, signal.color_range = RGB, ColorRange.JPEG
        signal.color_primaries = signal.color_trc = BT709
        return self._chain.apply(signal, steps)


def _curve(formula: str) -> Step:
    return "lutrgb", ":".join(f"{primary}='maxval*({formula})'" for primary in "rgb")
