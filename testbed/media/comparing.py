"""PSNR, SSIM and VMAF of pairs of pictures, through FFmpeg's filters."""

import csv
import gc
import tempfile
import time
from array import array
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

import av
from av.filter import Graph
from av.video.reformatter import Interpolation, VideoReformatter

from testbed.errors import InputError, MachineError

EXACT_BICUBIC = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.BITEXACT
_TICK = Fraction(1, 25)
_LEAST_SIZE = 32
_UNSPECIFIED = 2, 0


def floats() -> "array[float]":
    return array("d")


@dataclass
class Comparison:
    """A value for each pair. `mse` is of the luma; `ssim` is over all planes, as FFmpeg weights them."""

    mse: "array[float]" = field(default_factory=floats)
    ssim: "array[float]" = field(default_factory=floats)
    ssim_y: "array[float]" = field(default_factory=floats)
    vmaf: "array[float]" = field(default_factory=floats)


def compare(
    pairs: Iterable[tuple[av.VideoFrame, av.VideoFrame]], measures: Collection[str], threads: int = 1
) -> Comparison:
    """Of (picture, reference) pairs, whose times it overwrites. All get the first reference's size, and 8 bits."""
    found = Comparison()
    with tempfile.TemporaryDirectory() as folder:
        log, filters = Path(folder, "vmaf.csv"), None
        for number, pair in enumerate(pairs):
            filters = filters or _Filters(pair[1], measures, log, threads)
            filters.push(number, pair)
            filters.drain(found)
        if filters:
            filters.finish(found)
            del filters
            if "vmaf" in measures:
                found.vmaf.extend(_logged(log, number + 1))
    return found


def _logged(log: Path, count: int) -> list[float]:
    """libvmaf writes its log when the graph is freed, which takes the collector. Another thread may be running that."""
    for _ in range(600):
        gc.collect()
        text = log.read_text() if log.exists() else ""
        if text.count("\n") > count:
            return [float(row["vmaf"]) for row in csv.DictReader(text.splitlines())]
        time.sleep(0.05)
    raise MachineError("libvmaf gave no scores", "check the free space for temporary files")


class _Filters:
    def __init__(self, reference: av.VideoFrame, measures: Collection[str], log: Path, threads: int) -> None:
        if min(reference.width, reference.height) < _LEAST_SIZE:
            raise InputError(f"pictures under {_LEAST_SIZE} pixels a side cannot be compared", "use a larger size")
        kept = reference.format.name in ("yuv420p", "yuv422p", "yuv444p", "yuvj420p", "gray")
        self._form = width, height, pixels = (
            reference.width,
            reference.height,
            reference.format.name if kept else "yuv420p",
        )
        self._scalers = VideoReformatter(), VideoReformatter()
        self._graph = graph = Graph()
        graph.threads = threads
        self._sources = [graph.add_buffer(width=width, height=height, format=pixels, time_base=_TICK) for _ in range(2)]
        steps = [graph.add(name) for name in ("psnr", "ssim") if name in measures]
        if "vmaf" in measures:
            steps.append(graph.add("libvmaf", log_path=str(log), log_fmt="csv", n_threads=str(threads * (threads > 1))))
        last, copies = self._sources[0], graph.add("split", str(len(steps)))
        self._sources[1].link_to(copies)
        for number, step in enumerate(steps):
            last.link_to(step)
            copies.link_to(step, number, 1)
            last = step
        last.link_to(graph.add("buffersink"))
        graph.configure()

    def push(self, number: int, pair: tuple[av.VideoFrame, av.VideoFrame]) -> None:
        for scaler, source, frame in zip(self._scalers, self._sources, pair, strict=True):
            fitted = scaler.reformat(frame, *self._form, interpolation=EXACT_BICUBIC, threads=1)
            fitted.pts, fitted.time_base, fitted.duration = number, _TICK, 1
            # A filter would convert between two sets of colour tags, and the samples are what is compared.
            fitted.colorspace, fitted.color_range = _UNSPECIFIED
            source.push(fitted)

    def drain(self, found: Comparison) -> None:
        while True:
            try:
                said = self._graph.vpull().metadata
            except (av.BlockingIOError, av.EOFError):
                return
            for values, name in ((found.mse, "psnr.mse.y"), (found.ssim, "ssim.All"), (found.ssim_y, "ssim.Y")):
                if f"lavfi.{name}" in said:
                    values.append(float(said[f"lavfi.{name}"]))

    def finish(self, found: Comparison) -> None:
        for source in self._sources:
            source.push(None)
        self.drain(found)
