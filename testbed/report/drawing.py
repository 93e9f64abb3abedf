"""The look that all figures share, and their files."""

import base64
import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import PIL.Image
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# One column of a two-column paper.
WIDTH_IN = 3.5
# Okabe and Ito's colours, which readers with any colour blindness can tell apart. Markers and dashes differ too.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
_COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, "#000000")
_MARKERS = "os^Dv<>P"
_DASHES = ("-", "--", "-.", ":")
SHADE = "#E6E6E6"
IDEAL: dict[str, Any] = {"color": "#555555", "lw": 0.8, "linestyle": (0, (1, 1.5)), "label": "ideal", "zorder": 1}
_MAX_POINTS = 1500
_MAX_TEXT = 52
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.titlepad": 3,
    # Else each title's place is searched for at every drawing.
    "axes.titley": 1.0,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.columnspacing": 1.0,
    "legend.handlelength": 1.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "errorbar.capsize": 2,
    # Swept values and names are the user's text, and a dollar sign in one is just that.
    "text.parse_math": False,
    "text.usetex": False,
    "pdf.fonttype": 42,
    "svg.hashsalt": "qoe-testbed",
}


@dataclass(frozen=True, slots=True)
class Drawing:
    name: str
    caption: str
    figure: Figure
    photos: bool = False


@dataclass(frozen=True, slots=True)
class Image:
    name: str
    caption: str
    address: str


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def new_figure(height_in: float) -> Figure:
    return Figure((WIDTH_IN, height_in), layout="constrained")


def series_style(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def short(text: str, length: int = _MAX_TEXT) -> str:
    """Cut in the middle, since paths and lists differ at their ends. A leading underscore would hide a legend entry."""
    text = " " * text.startswith("_") + " ".join(text.split())
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - length // 2 :]}"


def fit_scale(axes: Axes, scale: tuple[float, float] | None) -> None:
    """Set the y axis to a metric's scale, with room for markers at its ends. Without one, from 0 to what was drawn."""
    low, high = scale or (0.0, max(1.0, axes.get_ylim()[1]))
    margin = 0.03 * (high - low)
    axes.set_ylim(low - margin, high + margin)


def mark_freezes(axes: Axes, spans: Sequence[tuple[float, float]]) -> None:
    if bars := [(a, b - a) for a, b in spans]:
        transform = axes.get_xaxis_transform()
        axes.broken_barh(bars, (0, 1), transform=transform, color=VERMILION, alpha=0.45, lw=0, label="frozen")


def shade(axes: Axes, windows: Sequence[tuple[float, float]], label: str | None = None) -> None:
    if windows:
        bars = [(start_s, end_s - start_s) for start_s, end_s in windows]
        axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform(), color=SHADE, lw=0, zorder=0, label=label)


def legend_above(figure: Figure, columns: int = 3) -> None:
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        columns = min(columns, max(1, 56 // (max(map(len, entries)) + 5)))
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns)


def thinned(points: Sequence[tuple[float, float]], most: int = _MAX_POINTS) -> list[tuple[float, float]]:
    """Fewer points that still reach every low and high."""
    if len(points) <= most:
        return list(points)
    size = -(-2 * len(points) // most)
    runs = (points[start : start + size] for start in range(0, len(points), size))
    return [point for run in runs for point in sorted({min(run, key=lambda p: p[1]), max(run, key=lambda p: p[1])})]


def save_all(drawings: Iterable[Drawing], folder: Path) -> list[Image]:
    with styled():
        return [save(drawing, folder) for drawing in drawings]


def save(drawing: Drawing, folder: Path) -> Image:
    """As PNG, SVG and PDF. None carries a date, so the same results give the same files."""
    folder.mkdir(parents=True, exist_ok=True)
    figure, stem = drawing.figure, folder / drawing.name
    if layout := figure.get_layout_engine():
        layout.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(f"{stem}.png", dpi=250, pil_kwargs={"compress_level": 1} if drawing.photos else None)
    figure.savefig(f"{stem}.svg", metadata={"Date": None})
    figure.savefig(f"{stem}.pdf", metadata={"CreationDate": None})
    if drawing.photos:
        with PIL.Image.open(f"{stem}.png") as whole:
            whole.convert("RGB").save(file := io.BytesIO(), "JPEG", quality=85, subsampling=0)
        kind, data = "jpeg", file.getvalue()
    else:
        kind, data = "svg+xml", Path(f"{stem}.svg").read_bytes()
    return Image(drawing.name, drawing.caption, f"data:image/{kind};base64,{base64.b64encode(data).decode()}")
