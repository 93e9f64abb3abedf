"""The figure of one video's measures."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from testbed.quality.fluidity import Score
from testbed.report import drawing
from testbed.scenario.models import MODELS

_PANELS = {
    "psnr_y": MODELS["psnr"].title,
    "ssim": MODELS["ssim"].title,
    "vmaf": MODELS["vmaf"].title,
    "si": "SI",
    "ti": "TI",
    "blur": "Blur (px)",
    "blockiness": "Blockiness",
    "slice_edges": "Slice edges",
}


def draw_measures(
    columns: Mapping[str, Sequence[float]],
    fluidity: Sequence[Score],
    freezes: Sequence[tuple[float, float]],
    folder: Path,
) -> None:
    panels = {
        title: list(zip(columns["time_s"], columns[name], strict=True))
        for name, title in _PANELS.items()
        if name in columns
    }
    if fluidity:
        panels["Fluidity"] = [(point.time_s, point.score) for point in fluidity]
    if not panels:
        return
    with drawing.styled():
        figure = drawing.new_figure(0.6 + 0.68 * len(panels))
        grid = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
        for axes, (title, points) in zip(grid, panels.items(), strict=True):
            axes.plot(*zip(*drawing.thinned(points), strict=True), color=drawing.BLUE, lw=0.8)
            axes.set_ylabel(title, fontsize=7)
            drawing.shade(axes, freezes, "frozen")
        grid[-1].set_xlabel("Time (s)")
        figure.align_ylabels()
        drawing.legend_above(figure)
        drawing.save(drawing.Drawing("measures", "", figure), folder)
