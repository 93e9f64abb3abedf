"""PSNR, SSIM and VMAF of pairs of pictures, through FFmpeg's filters."""

import csv
import gc
import tempfile
import time
from array import array
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import av
from av.filter import Graph
from av.filter.context import FilterContext

from testbed.errors import InputError, MachineError
from testbed.media.converting import Converter, Form
from testbed.media.filtering import add_source, drained
from testbed.media.grades import Size
from testbed.media.timing import TICK

_LEAST_SIZE = 32


def floats() -> "array[float]":
    return array("d")


@dataclass
class Comparison:
    """A value for each pair. `mse` is of the luma, as if of 8 bits; `ssim` is over all planes, by FFmpeg's weights."""

    mse: "array[float]" = field(default_factory=floats)
    ssim: "array[float]" = field(default_factory=floats)
    ssim_y: "array[float]" = field(default_factory=floats)
    vmaf: "array[float]" = field(default_factory=floats)


class Sample(NamedTuple):
    """A frame to be scored alone. VMAF also reads the motion, from the `previous` frame of the reference."""

    frame: av.VideoFrame
    reference: av.VideoFrame
    previous: av.VideoFrame


def sampled_vmaf(samples: Iterable[Sample], size: Size | None = None) -> list[float]:
    """The VMAF of each sample, at this size or else at that of the first reference.

    VMAF takes a frame's motion from the closer of its two neighbours. So each sample is followed by its true one,
    which is not scored. The cut from one sample to the next would count as motion, and inflate the scores.
    """

    def pairs() -> Iterator[tuple[av.VideoFrame, av.VideoFrame]]:
        for number, (frame, reference, previous) in enumerate(samples):
            if not number:
                # The very first frame counts as still.
                yield frame, reference
                yield frame, previous
            yield frame, reference
            yield frame, previous

    return list(compare(pairs(), ["vmaf"], vmaf_size=size, vmaf_step=2).vmaf[1:])


def compare(
    pairs: Iterable[tuple[av.VideoFrame, av.VideoFrame]],
    measures: Collection[str],
    threads: int = 1,
    vmaf_size: Size | None = None,
    vmaf_step: int = 1,
) -> Comparison:
    """Of (picture, reference) pairs, whose times it overwrites. All get the form that the first two share.

    For VMAF, both are then scaled to `vmaf_size`, and one pair in `vmaf_step` is scored.
    """
    found = Comparison()
    with tempfile.TemporaryDirectory() as folder:
        log, filters = Path(folder, "vmaf.csv"), None
        for number, pair in enumerate(pairs):
            if not filters:
                options = {"log_path": str(log), "n_subsample": str(vmaf_step)}
                filters = _Filters(Form.shared_by(pair[1], pair[0]), measures, options, threads, vmaf_size)
            filters.push(number, pair)
            filters.drain(found)
        if filters:
            filters.finish(found)
            del filters
            if "vmaf" in measures:
                found.vmaf.extend(_logged(log, number // vmaf_step + 1))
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
    def __init__(
        self, form: Form, measures: Collection[str], vmaf_options: dict[str, str], threads: int, vmaf_size: Size | None
    ) -> None:
        if min(vmaf_size or (form.width, form.height)) < _LEAST_SIZE:
            raise InputError(f"pictures under {_LEAST_SIZE} pixels a side cannot be compared", "use a larger size")
        self._converters = Converter(form), Converter(form)
        self._mse_scale = (255 / (2**form.depth - 1)) ** 2
        self._graph = graph = Graph()
        # The decoders keep the other cores busy.
        graph.threads = max(1, threads // 2)
        like = av.VideoFrame(form.width, form.height, form.pixels)
        form.tag(like)
        self._sources = [add_source(graph, like) for _ in range(2)]
        names = [name for name in ("psnr", "ssim", "vmaf") if name in measures]
        last, copies = self._sources[0], graph.add("split", str(len(names)))
        self._sources[1].link_to(copies)
        for number, name in enumerate(names):
            if name == "vmaf":
                step = graph.add("libvmaf", log_fmt="csv", n_threads=str(threads if threads > 1 else 0), **vmaf_options)
                size = vmaf_size or (form.width, form.height)
                self._scaled(last, 0, size).link_to(step)
                self._scaled(copies, number, size).link_to(step, 0, 1)
            else:
                last.link_to(step := graph.add(name))
                copies.link_to(step, number, 1)
            last = step
        last.link_to(graph.add("buffersink"))
        graph.configure()

    def _scaled(self, source: FilterContext, output: int, size: Size) -> FilterContext:
        source.link_to(
            scale := self._graph.add("scale", "{}:{}:flags=bicubic+accurate_rnd+bitexact".format(*size)), output
        )
        return scale

    def push(self, number: int, pair: tuple[av.VideoFrame, av.VideoFrame]) -> None:
        for convert, source, frame in zip(self._converters, self._sources, pair, strict=True):
            fitted = convert(frame)
            fitted.pts, fitted.time_base, fitted.duration = number, TICK, 1
            source.push(fitted)

    def drain(self, found: Comparison) -> None:
        for said in (frame.metadata for frame in drained(self._graph)):
            for values, name, scale in (
                (found.mse, "lavfi.psnr.mse.y", self._mse_scale),
                (found.ssim, "lavfi.ssim.All", 1),
                (found.ssim_y, "lavfi.ssim.Y", 1),
            ):
                if name in said:
                    values.append(float(said[name]) * scale)

    def finish(self, found: Comparison) -> None:
        for source in self._sources:
            source.push(None)
        self.drain(found)
