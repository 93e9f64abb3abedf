"""A virtual run and the live run of its seed, on one time axis."""

from matplotlib.collections import PolyCollection

from testbed.assessment.scored_results import ScoredResults
from testbed.quality import qoe
from testbed.report import drawing
from testbed.report.drawing import Drawing
from testbed.report.groups import Group
from testbed.report.ladder import capacity_of, rung_and_buffer
from testbed.report.traces import mark_freezes, score_axis

_SIDES = ("virtual", "live")


def timelines_of(name: str, title: str, unlike: str, *sides: tuple[ScoredResults, Group]) -> Drawing:
    """`sides` are the virtual one and the live one, whose groups have the same seeds in the same order.

    `unlike` is what the live one has otherwise. The figure tells that, since it may be printed by itself.
    """
    virtual, live = (group for _, group in sides)
    gaps = [abs(a - b) for a, b in zip(virtual.samples("mos").values(), live.samples("mos").values(), strict=True)]
    place = gaps.index(max(gaps))
    client, runs = virtual.client, [results.run(group.rows[place].run) for results, group in sides]
    records = [run.record() for run in runs]
    rungs, levels = zip(
        *(rung_and_buffer(record, run.host(client), client) for record, run in zip(records, runs, strict=True)),
        strict=True,
    )
    delivered = [[(row.time_s + 0.5, row.down_kbps) for row in run.throughput() if row.host == client] for run in runs]
    panels = {"Delivered\n(kbit/s)": delivered, "Rung\n(kbit/s)": rungs, "Buffer\n(s)": levels}
    panels = {label: lines for label, lines in panels.items() if any(lines)}
    figure = drawing.new_figure(1.65 + 0.62 * len(panels))
    grid = figure.subplots(1 + len(panels), sharex=True, height_ratios=[1.5, *[1] * len(panels)], squeeze=False)[:, 0]
    for number, (side, record) in enumerate(zip(_SIDES, records, strict=True)):
        style = drawing.series_style(number)
        results, _ = sides[number]
        seconds = drawing.thinned([(point.time_s, point.mos) for point in results.trace(record.run, client, qoe.NAME)])
        label = side + ": nothing played" * (record.clients[client].get("startup_s") is None)
        grid[0].plot([t for t, _ in seconds], [mos for _, mos in seconds], drawstyle="steps-pre", label=label, **style)
        mark_freezes(grid[0], record.freezes.get(client, []), number, len(runs))
        for axes, lines in zip(grid[1:], panels.values(), strict=True):
            if lines[number]:
                axes.plot(*zip(*drawing.thinned(lines[number]), strict=True), lw=0.9, **style)
    for axes, (label, lines) in zip(grid[1:], panels.items(), strict=True):
        axes.set(ylabel=label, ylim=(0, 1.2 * max(1.0, *(value for line in lines for _, value in line))))
    if any(delivered) and (steps := capacity_of(runs[0].link(), client, "down", 1500)):
        areas = [[(a, 0), (a, kbps), (b, kbps), (b, 0)] for a, b, kbps in steps]
        grid[1].add_collection(PolyCollection(areas, color=drawing.GREEN, alpha=0.2, lw=0, label="capacity"))
    for axes in grid:
        drawing.shade(axes, records[0].impaired_s, "impaired")
    score_axis(grid[0], qoe.NAME)
    grid[0].set_title(drawing.short(title) + f"\n{drawing.short(f'live: {unlike}')}" * bool(unlike))
    grid[-1].set(xlabel="Time (s)", xlim=(0, max(record.duration_s for record in records)))
    figure.align_ylabels()
    drawing.legend_above(figure, 4)
    which = f", in repeat {records[0].repeat}, where the two differ most in MOS" * (len(virtual.rows) > 1)
    return Drawing(name, f"{title}{which}. The bars under the MOS are each side's freezes.", figure)
