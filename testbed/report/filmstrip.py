"""What was on screen under each condition: a row of pictures on the link's time axis."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from multiprocessing.pool import ThreadPool
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from PIL import Image, ImageOps

from testbed.assessment.pictures.screen import Screen
from testbed.assessment.pictures.states import COLOURS, States
from testbed.assessment.pictures.stored import screen_of, settings_of
from testbed.assessment.scored_results import ScoredResults
from testbed.errors import Error
from testbed.media import cache
from testbed.media.boxing import fitted
from testbed.processes import cores
from testbed.report import drawing
from testbed.report.drawing import Drawing
from testbed.report.groups import Group, name_of, spread
from testbed.results.events import Offer, Segment, read_events
from testbed.results.run import HostFolder
from testbed.results.store import Row
from testbed.scenario.metrics import metric

_ROWS, _FIGURES = 10, 2
# In inches. The figure spans both columns of a paper.
_WIDTH, _MARGIN, _HEAD, _FOOT = 7.2, 0.12, 0.26, 0.4
_TITLE, _BAND, _PICTURE, _BAR = 0.24, 0.11, 0.54, 0.09
_STRIP = _WIDTH - 2 * _MARGIN
_DPI = 200


class _Still(NamedTuple):
    """`note` gives the size of a picture from a smaller rung, which would not show on so small a print."""

    time_s: float
    taken_s: float
    image: Image.Image | None
    note: str


@dataclass(frozen=True, slots=True)
class _Strip:
    """Each still stands for an equal share of the run, and is of the middle of it."""

    name: str
    row: Row
    duration_s: float
    impaired_s: list[tuple[float, float]]
    states: States
    stills: list[_Still]
    height: float


def filmstrips(results: ScoredResults, groups: Sequence[Group]) -> tuple[list[Drawing], list[str]]:
    """The figures, and why any case that a viewer watched has no row."""
    watched = [group for group in groups if group.samples("mos")]
    chosen = spread(watched, _ROWS * _FIGURES)

    def strip_or_cause(group: Group) -> _Strip | str:
        try:
            return _strip(results, group, name_of(group, groups))
        except Error as error:
            return error.cause
        except OSError as error:
            return f"a file cannot be read: {error.strerror}"

    with cache.in_use(), ThreadPool(cores()) as threads:
        found = threads.map(strip_or_cause, chosen, 1)
    strips = [strip for strip in found if isinstance(strip, _Strip)]
    caption = (
        "What was on screen. Each picture is of the middle of its stretch of time, and the bar tells every moment."
    )
    if any(still.note for strip in strips for still in strip.stills):
        caption += " A picture that came smaller than the best gives its height."
    if any(len(group.rows) > 1 for group in chosen):
        caption += " Of the repeats, that with the median MOS is shown."
    if len(chosen) < len(watched):
        caption += f" These are {len(chosen)} of {len(watched)} cases; `testbed replay` shows any run."
    drawings = [
        Drawing("filmstrip" + f"-{number}" * (number > 1), caption, _draw(strips[start : start + _ROWS]), photos=True)
        for number, start in enumerate(range(0, len(strips), _ROWS), 1)
    ]
    return drawings, list(dict.fromkeys(cause for cause in found if isinstance(cause, str)))


def _strip(results: ScoredResults, group: Group, name: str) -> _Strip:
    row = group.typical
    folder = results.run(row.run)
    record = folder.record()
    settings = settings_of(record, folder)
    client = next(client for client in settings.clients if client.name == row.client)
    files, is_call = folder.host(client.name), bool(row.measures.get("call"))
    if is_call:
        segments = [event for event in read_events(files.events) if isinstance(event, Segment | Offer)]
        width, height = max(((s.width, s.height) for s in segments), key=math.prod, default=settings.media.size)
    else:
        screen = screen_of(record, folder, client, results.source)
        width, height, _ = screen.clips[0].recipe.master
    count = min(20, max(6, round(_STRIP / _PICTURE * height / width)))
    height_in = min(2 * _PICTURE, max(_PICTURE / 2, _STRIP / count * height / width))
    box = round(_STRIP / count * _DPI), round(height_in * _DPI)
    times_s = [(number + 0.5) * record.duration_s / count for number in range(count)]
    stills = list(_taken(files, segments, times_s, height, box) if is_call else _rebuilt(screen, times_s, box))
    return _Strip(
        name + f", repeat {row.repeat}" * (len(group.rows) > 1),
        row,
        record.duration_s,
        record.players[client.name]["impaired_s"],
        States(settings, client, files),
        stills,
        height_in,
    )


def _rebuilt(screen: Screen, times_s: Sequence[float], box: tuple[int, int]) -> Iterator[_Still]:
    width, height, _ = screen.clips[0].recipe.master
    for time_s, shown in zip(times_s, screen.stills(times_s), strict=True):
        if frame := shown and shown.frame:
            yield _Still(
                time_s, time_s, fitted(frame, width / height, box), f"{frame.height}p" * (frame.height < height)
            )
        else:
            yield _Still(time_s, time_s, None, "")


def _taken(
    files: HostFolder, segments: Sequence[Segment | Offer], times_s: Sequence[float], height: int, box: tuple[int, int]
) -> Iterator[_Still]:
    """Of a call: the nearest of those that its receiver took."""
    paths, played = files.stills(), [segment for segment in segments if isinstance(segment, Segment)]
    for time_s in times_s:
        if not paths or not played or time_s < played[0].time_s:
            yield _Still(time_s, time_s, None, "")
            continue
        taken_s = min(paths, key=lambda other_s: abs(other_s - time_s))
        lines = next((segment for segment in reversed(played) if segment.time_s <= taken_s), played[0]).height
        with Image.open(paths[taken_s]) as image:
            yield _Still(time_s, taken_s, ImageOps.pad(image.convert("RGB"), box), f"{lines}p" * (lines < height))


def _draw(strips: Sequence[_Strip]) -> Figure:
    """The vertical axis counts inches from the top."""
    tops = np.cumsum([0, *(_TITLE + _BAND + strip.height + _BAR for strip in strips)])
    height, end_s = _HEAD + tops[-1] + _FOOT, max(strip.duration_s for strip in strips)
    figure = Figure((_WIDTH, height))
    axes = figure.add_axes((_MARGIN / _WIDTH, _FOOT / height, _STRIP / _WIDTH, tops[-1] / height))
    for strip, top in zip(strips, tops, strict=False):
        _title(axes, strip, top + _TITLE - 0.04, end_s)
        for start_s, until_s in strip.impaired_s:
            length_s = min(until_s, strip.duration_s) - start_s
            axes.add_patch(Rectangle((start_s, top + _TITLE), length_s, _BAND + strip.height, fc="#CCC", zorder=-1))
            if length_s > end_s / 8:
                axes.text(
                    start_s + length_s / 2, top + _TITLE + 0.06, "link impaired", ha="center", va="center", size=6
                )
        _pictures(axes, strip, top + _TITLE + _BAND, end_s)
        for state, spans in strip.states.spans.items():
            bars = [(start_s, until_s - start_s) for start_s, until_s in spans]
            axes.broken_barh(bars, (top + _TITLE + _BAND + strip.height + 0.015, _BAR - 0.03), fc=COLOURS[state], lw=0)
    axes.set(xlim=(0, end_s), ylim=(tops[-1] + 0.02, 0.02), yticks=[], xlabel="Time (s)")
    axes.spines.left.set_visible(False)
    seen = [state for state in COLOURS if any(strip.states.spans[state] for strip in strips)]
    entries = [Patch(fc=COLOURS[state], label=state) for state in seen]
    entries += [Patch(fc="#CCC", label="link impaired")] * any(strip.impaired_s for strip in strips)
    figure.legend(handles=entries, loc="upper center", ncols=len(entries))
    return figure


def _title(axes: Axes, strip: _Strip, baseline: float, end_s: float) -> None:
    measures, states = strip.row.measures, strip.states
    impairments = [
        f"{state} {states.seconds(state):.1f} s" for state in ("seeking", "frozen", "damaged") if states.spans[state]
    ]
    if measures.get("overdue_s") and (startup_s := measures.get("startup_s")):
        impairments.insert(0, f"waited {startup_s:.1f} s")
    told = ", ".join(impairments) or "no freeze" if measures.get("startup_s") is not None else "nothing played"
    if failure := strip.row.failure:
        told = f"{failure.name}: {told}"
    axes.text(0, baseline, drawing.short(strip.name, 56), weight="bold")
    mos = metric("mos")
    if (score := measures.get(mos.name)) is not None:
        told += f"  ·  {mos.label} {mos.format(score)}"
    axes.text(end_s, baseline, told, ha="right")


def _pictures(axes: Axes, strip: _Strip, top: float, end_s: float) -> None:
    share_s = strip.duration_s / len(strip.stills)
    # A shorter run's pictures are narrower, and keep their shape.
    height, edge_s = strip.height * strip.duration_s / end_s, share_s * 0.025
    top += strip.height - height
    size = 6.5 if len(strip.stills) < 14 else 4.5
    for time_s, taken_s, still, note in strip.stills:
        if not (state := strip.states.at(taken_s)):
            continue
        left_s, width_s = time_s - share_s / 2 + edge_s, share_s - 2 * edge_s
        if still:
            extent = left_s, left_s + width_s, top + height, top
            axes.imshow(np.asarray(still), extent=extent, aspect="auto", interpolation="none")
        if note:
            plate = {"facecolor": "black", "lw": 0, "pad": 1}
            axes.text(left_s + 2 * edge_s, top + 0.04, note, va="top", c="white", size=size, bbox=plate)
        if state != "playing":
            colour = COLOURS[state]
            axes.add_patch(Rectangle((left_s, top), width_s, height, fill=not still, fc="black", ec=colour, lw=2))
            tag = {"facecolor": colour, "lw": 0, "pad": 1.5}
            axes.text(time_s, top + height - 0.04, state, ha="center", c="white", size=size, weight="bold", bbox=tag)
