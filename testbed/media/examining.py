"""What a decoded picture, and what its decoder says of it, add to a tally."""

from contextlib import suppress

import av
import numpy as np
from av.sidedata.encparams import VideoEncParams
from av.sidedata.motionvectors import MotionVectors
from av.sidedata.sidedata import SideDataContainer

from testbed.media.converting import Converter, Form, is_full_range
from testbed.quality import features
from testbed.quality.features import Luma
from testbed.quality.noreference import DIRECTIONS, Tally

# Makes FFmpeg's H.264 decoder tell its motion vectors and QP. That for H.265 cannot.
EXPORTS = {"export_side_data": "mvs+venc_params"}
_PLANAR = ("yuv420p", "yuv422p", "yuv444p")
# Rounded down, as in FFmpeg's `siti` filter.
_TO_FULL_RANGE = ((np.arange(256).clip(16, 235) - 16) * 255 // 219).astype(np.uint8)


def luma_of(frame: av.VideoFrame) -> Luma:
    """In 8 bits of limited range."""
    plain = frame.format.name in _PLANAR and not is_full_range(frame)
    return _first_plane(frame if plain else Converter(Form(frame.width, frame.height))(frame))


def _first_plane(frame: av.VideoFrame) -> Luma:
    plane = frame.planes[0]
    return np.frombuffer(memoryview(plane), np.uint8).reshape(plane.height, -1)[:, : plane.width]


def examine(frame: av.VideoFrame, seconds: float, size_bytes: int) -> Tally:
    luma = luma_of(frame)
    tally = Tally(frame.width, frame.height, 1, seconds, size_bytes * 8)
    tally.blur, tally.blockiness, tally.slice_edges = (
        features.blur(luma),
        features.blockiness(luma),
        features.slice_edges(luma),
    )
    # The frame's own `side_data` would keep it alive in a cycle until the collector runs.
    for data in SideDataContainer(frame).values():  # type: ignore[call-arg]
        if isinstance(data, VideoEncParams) and data.codec_type.name == "H264":
            # Interlaced pictures may have another number of macroblocks than PyAV expects.
            with suppress(RuntimeError):
                tally.with_qp, tally.qp = 1, float(data.qp_map().mean())
        elif isinstance(data, MotionVectors):
            _add_vectors(tally, data.to_ndarray())
    return tally


def _add_vectors(tally: Tally, vectors: np.ndarray) -> None:
    """Those that point back, since a B-frame's blocks may have two."""
    if not (vectors := vectors[vectors["source"] < 0]).size:
        return
    across, down = (vectors[name] / vectors["motion_scale"] for name in ("motion_x", "motion_y"))
    blocks, lengths = vectors["w"].astype(int) * vectors["h"] / 64, np.hypot(across, down)
    tally.predicted, tally.longest = 1, float(lengths.max())
    tally.blocks = 4 * -(-tally.width // 16) * -(-tally.height // 16)
    tally.blocks_in_16x16, tally.blocks_in_smaller = float(blocks[blocks == 4].sum()), float(blocks[blocks < 4].sum())
    tally.length, tally.length_squared = float(blocks @ lengths), float(blocks @ lengths**2)
    sectors = np.rint(np.arctan2(down, across) / (2 * np.pi) * DIRECTIONS).astype(int) % DIRECTIONS
    tally.directions = np.bincount(sectors, blocks * (lengths > 0), DIRECTIONS).astype(float)


class Information:
    """SI and TI of a run of pictures, all at the first one's size, on the full range of 8 bits."""

    def __init__(self, first: av.VideoFrame) -> None:
        self._convert = Converter(Form(first.width, first.height, full_range=is_full_range(first)))
        self._last: Luma | None = None

    def of(self, frame: av.VideoFrame) -> tuple[float, float]:
        luma = _first_plane(self._convert(frame))
        luma = luma if self._convert.form.full_range else _TO_FULL_RANGE.take(luma)
        last, self._last = self._last, luma
        return features.spatial_information(luma), 0.0 if last is None else features.temporal_information(last, luma)


class BlockinessMeter:
    """The live score: over the pictures since the last one was taken."""

    def __init__(self) -> None:
        self._ratios: list[float] = []
        self._score: float | None = None

    def see(self, frame: av.VideoFrame) -> None:
        self._ratios.append(features.blockiness(luma_of(frame)))

    def take(self) -> float | None:
        if self._ratios:
            self._score, self._ratios = features.blockiness_score(sum(self._ratios) / len(self._ratios)), []
        return self._score
