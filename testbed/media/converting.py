"""Brings pictures to one size, layout, depth, range and matrix."""

from dataclasses import dataclass

import av
from av.video.reformatter import ColorRange, Interpolation, VideoReformatter

from testbed.media.colours import BT601, MATRICES, UNTAGGED, is_rgb

EXACT_BICUBIC = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.BITEXACT
_DEPTHS = 8, 10, 12, 16


@dataclass(frozen=True, slots=True)
class Form:
    """Planar samples. With an UNTAGGED matrix, YUV is taken as it is, and RGB is converted by BT.601."""

    width: int
    height: int
    layout: str = "yuv420p"
    depth: int = 8
    full_range: bool = False
    matrix: int = UNTAGGED

    @classmethod
    def shared_by(cls, reference: av.VideoFrame, other: av.VideoFrame) -> "Form":
        """The reference's, with the bits of the deeper, and of full range only if both are.

        RGB and grey give way to the other's YUV.
        """
        both = reference, other
        lead = next(filter(_is_yuv, both), reference)
        bits = max(part.bits for frame in both for part in frame.format.components)
        depth = next((depth for depth in _DEPTHS if depth >= bits), 16)
        matrix = lead.colorspace if _is_yuv(lead) else UNTAGGED
        layout = _layout(lead) if _is_yuv(lead) or not any(map(is_rgb, both)) else "yuv444p"
        return cls(reference.width, reference.height, layout, depth, all(map(is_full_range, both)), matrix)

    @property
    def pixels(self) -> str:
        return self.layout + f"{self.depth}le" * (self.depth > 8)

    @property
    def range(self) -> ColorRange:
        return ColorRange.JPEG if self.full_range else ColorRange.MPEG

    def tag(self, frame: av.VideoFrame) -> None:
        frame.colorspace, frame.color_range = self.matrix, self.range


class Converter:
    """A picture that is in the form already is given back itself, with the form's tags."""

    def __init__(self, form: Form) -> None:
        self.form, self._scaler = form, VideoReformatter()

    def __call__(self, frame: av.VideoFrame) -> av.VideoFrame:
        form = self.form
        matrix, own = MATRICES.get(form.matrix, MATRICES[BT601]), MATRICES.get(frame.colorspace)
        fitted = self._scaler.reformat(
            frame,
            form.width,
            form.height,
            form.pixels,
            src_colorspace=own if own and form.matrix != UNTAGGED else matrix,
            dst_colorspace=matrix,
            interpolation=EXACT_BICUBIC,
            src_color_range=ColorRange.JPEG if is_full_range(frame) or is_rgb(frame) else ColorRange.MPEG,
            dst_color_range=form.range,
            threads=1,
        )
        form.tag(fitted)
        return fitted


def is_full_range(frame: av.VideoFrame) -> bool:
    """Of luma. FFmpeg takes grey for that, whatever its tag."""
    full = frame.color_range == ColorRange.JPEG or frame.format.name.startswith("yuvj") or not _is_yuv(frame)
    return full and not is_rgb(frame)


def _is_yuv(frame: av.VideoFrame) -> bool:
    return not is_rgb(frame) and len(frame.format.components) > 2


def _layout(frame: av.VideoFrame) -> str:
    if not _is_yuv(frame):
        return "gray"
    shrunk = frame.format.chroma_width(4) < 4, frame.format.chroma_height(4) < 4
    return {(True, True): "yuv420p", (True, False): "yuv422p"}.get(shrunk, "yuv444p")
