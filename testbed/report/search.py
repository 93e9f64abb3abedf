"""A search's answer, in words and as a figure."""

from pathlib import Path
from typing import NamedTuple

from testbed.report import drawing
from testbed.report.curves import swept_axis
from testbed.results.search import Answer, figure_name
from testbed.scenario.expectation import Expectation, parse_expectation
from testbed.scenario.metrics import metric


def sentences_of(answer: Answer) -> list[str]:
    first, last = answer.probes[0], answer.probes[-1]
    condition = parse_expectation(answer.condition)
    only_means = not condition.outcome_tests and all(figure_name(one) == one.column for one in condition.comparisons)
    basis = "On the mean of" if only_means else "Over"
    repeats = "repeat" if answer.repeats == 1 else "repeats"
    subject = f"{basis} {answer.repeats} {repeats}, {answer.condition}"
    if answer.last_holding is None:
        sentences = [
            f"{subject} does not hold even at {answer.name} {first.value}. Widen the range with --from and --to."
        ]
    elif answer.first_missing is None:
        sentences = [f"{subject} holds at every {answer.name} tried, from {first.value} to {last.value}."]
    else:
        way = "down" if first.number > last.number else "up"
        sentences = [
            f"{subject} holds {way} to {answer.name} {answer.last_holding}, and not at {answer.first_missing}."
        ]
    if len(answer.clients) > 1:
        sentences.append(
            f"It must hold for each of the {len(answer.clients)} clients. The figures are the worst one's."
        )
    if answer.interval95 is None:
        sentences.append("One repeat cannot tell how sure that is. Raise `repeat`.")
    elif (
        any(answer.interval95) and answer.interval95 != (None, first.value) and answer.interval95 != (last.value, None)
    ):
        near, far = answer.interval95[0] or f"before {first.value}", answer.interval95[1] or f"beyond {last.value}"
        sentences.append(f"With 95 % confidence the boundary lies between {near} and {far}.")
    if answer.holds_again:
        sentences.append(
            f"It holds again at {', '.join(answer.holds_again)}: the measure is not monotonic, or is noisy there."
        )
    if answer.runs_left_out:
        sentences.append(f"{answer.runs_left_out} invalid or failed runs are left out.")
    if answer.unexplained_failures:
        sentences.append(
            f"Runs in which a player failed by no fault of the link: {answer.unexplained_failures}. They count, so "
            "this answer is not about the link alone."
        )
    return sentences


class _Panel(NamedTuple):
    """`name` is its key in a probe's `means`."""

    name: str
    title: str
    limit: float


def _panels(condition: Expectation) -> list[_Panel]:
    panels = [_Panel(test.text, f"Share of runs with\n{test.text}", 1.0) for test in condition.outcome_tests]
    for comparison in condition.comparisons:
        name = figure_name(comparison)
        title = metric(comparison.column).title
        if name != comparison.column:
            title += f", {comparison.aggregate}"
        panels.append(_Panel(name, title, comparison.limit))
    return panels


def draw_search(answer: Answer, folder: Path) -> None:
    panels = _panels(parse_expectation(answer.condition))
    places = {probe.value: probe.number for probe in answer.probes}
    with drawing.styled():
        figure = drawing.new_figure(0.7 + 1.4 * len(panels))
        grid = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
        for axes, (column, title, limit) in zip(grid, panels, strict=True):
            for holds, label, style in ((True, "holds", "o"), (False, "does not", "x")):
                probes = [p for p in answer.probes if p.holds == holds and p.means[column] is not None]
                if probes:
                    points = [p.number for p in probes], [p.means[column] for p in probes]
                    colour = drawing.BLUE if holds else drawing.VERMILION
                    axes.errorbar(
                        *points, [p.ci95[column] or 0 for p in probes], fmt=style, color=colour, lw=0.7, label=label
                    )
            axes.axhline(limit, color="black", lw=0.8, linestyle="--")
            axes.set_ylabel(title)
            if answer.interval95 and answer.last_holding and answer.first_missing:
                near, far = (
                    places[end or probe.value]
                    for end, probe in zip(answer.interval95, answer.probes[:: len(places) - 1], strict=True)
                )
                drawing.shade(axes, [(min(near, far), max(near, far))], "boundary, 95 %")
        swept_axis(grid[-1], answer.name, list(places), (list(places.values()), answer.unit))
        drawing.legend_above(figure)
        drawing.save(drawing.Drawing("search", "", figure), folder / "figures")
