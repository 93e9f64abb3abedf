"""What the data shows, in words."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

from testbed.assessment.experience import BUFFER
from testbed.assessment.gates import Check
from testbed.assessment.scored_results import COST
from testbed.quality.qoe import CAUSES
from testbed.quality.statistics import holm
from testbed.report import call_findings, course, live_findings, trace_set_findings
from testbed.report.groups import LEVEL, Group, along, difference, listing, name_of, with_interval
from testbed.report.trace_set import TraceSet
from testbed.results.store import Row

_NOTABLE_MOS = 0.2
_MOST_WARNINGS = 12
_WENT_TO = {
    "waiting": "waiting to start",
    "freezes": "freezes",
    "picture": "a poorer picture",
    "loss": "concealed loss",
}


def findings_of(
    rows: Sequence[Row], groups: Sequence[Group], checks: Sequence[Check], model: str, traces: TraceSet | None = None
) -> list[str]:
    cases = traces.contenders if traces else groups
    scored = [group for group in cases if group.samples("mos")]
    if traces:
        told = [trace_set_findings.basis_of(traces), *_scores(scored), *trace_set_findings.findings_of(traces)]
        told += _costs(scored)
    else:
        told = [*_scores(scored), *_costs(scored), *_steps(scored), *course.findings_of(scored)]
    told += [*call_findings.findings_of(scored), *live_findings.findings_of(scored)]
    findings = [*_gates(checks), *told, *_loop(scored), *_throughput(cases), *_first_model(scored, model)]
    if scored and max(len(group.rows) for group in scored) == 1:
        findings.append(
            "Each figure rests on one run, so it has no interval. Set `repeat` to tell effects from chance."
        )
    runs = {row.run: row for row in rows}.values()
    failed, invalid = sum(row.status == "failed" for row in runs), sum(not row.valid for row in runs)
    if invalid:
        counts = [f"{n} {word}" for n, word in ((invalid - failed, "invalid"), (failed, "failed")) if n]
        text = f"Of {len(runs)} runs, {' and '.join(counts)}. They are in no average or figure."
        gone = list(dict.fromkeys(group.condition for group in groups if group.condition and not group.rows))
        findings.insert(0, text + f" That leaves nothing of: {listing(gone)}." * bool(gone))
    return findings + [f"{check.message}." for check in checks if check.rule == "runs" and check.case == "all"]


def warnings_of(counts: Mapping[str, int], runs: int) -> list[str]:
    """`counts` are of the runs that gave each warning. The most common come first."""
    ordered = sorted(counts.items(), key=lambda item: -item[1])
    texts = [text + f" ({count} of {runs} runs)" * (count < runs) + "." for text, count in ordered[:_MOST_WARNINGS]]
    more = len(ordered) - len(texts)
    return texts + [f"There are {more} more warnings in the runs' run.json."] * (more > 0)


def _gates(checks: Sequence[Check]) -> Iterator[str]:
    for rule in dict.fromkeys(check.rule for check in checks if check.rule != "runs"):
        cases = [check for check in checks if check.rule == rule]
        missed = [f"{check.case}: {check.message}" for check in cases if check.outcome != "passed"]
        if missed:
            yield f"Missed in {len(missed)} of {len(cases)} cases: `{rule}`. {listing(missed)}."
        else:
            yield f"Met in {'its one case' if len(cases) == 1 else f'all {len(cases)} cases'}: `{rule}`."


def _range(groups: Sequence[Group], measure: str) -> str:
    worst, best = (pick(groups, key=lambda group: group.mean(measure)) for pick in (min, max))
    if worst.shown(measure) == best.shown(measure):
        return f"is {best.shown(measure)}{' in every case' * (len(groups) > 1)}"
    ends = [f"{group.shown(measure)} ({name_of(group, groups)})" for group in (best, worst)]
    return f"runs from {ends[0]} down to {ends[1]}"


def _scores(groups: Sequence[Group]) -> Iterator[str]:
    if not groups:
        return
    ideals = sorted({f"{group.mean('mos_ideal'):.2f}" for group in groups if group.samples("mos_ideal")})
    ends = " to ".join(dict.fromkeys(ideals[:1] + ideals[-1:]))
    ideal = f" On the best rung, with no wait, stall or loss, it would be {ends}."
    yield f"MOS {_range(groups, 'mos')}.{ideal * bool(ideals)}"


def _costs(groups: Sequence[Group]) -> Iterator[str]:
    """Of the case that lost the most, and of the worst for each other cause that leads somewhere."""
    costs = [({cause: g.mean(COST + cause) for cause in CAUSES}, g) for g in groups if g.samples("mos_ideal")]
    told: set[str] = set()
    for parts, group in sorted(costs, key=lambda entry: -sum(entry[0].values())):
        causes, total = sorted(parts, key=lambda cause: -parts[cause]), sum(parts.values())
        if causes[0] in told or (told and total < _NOTABLE_MOS):
            continue
        shares = [f"{parts[cause]:.2f} to {_WENT_TO[cause]}" for cause in causes if parts[cause] >= 0.005]
        where = f" with {name_of(group, groups)}" * (len(groups) > 1)
        # A player can also stay below a rung that the link would carry.
        choices = {"switches": " and the choice of rungs", "call": " and the sender's choice of rate"}
        chose = next((words for sign, words in choices.items() if group.samples(sign)), "")
        who = "The network" + chose * (parts["picture"] >= 0.005)
        cost = f"{total:.2f} points{' at most,' * bool(where and not told)}{where}: {', '.join(shares)}"
        yield f"{who} cost {cost if shares else 'nothing'}."
        told.add(causes[0])
    own = max(groups, key=lambda group: group.mean(COST + BUFFER), default=None)
    if own and own.mean(COST + BUFFER) >= 0.005:
        yield f"The wait that the player and the stream need on any network cost up to {own.mean(COST + BUFFER):.2f}."


def _first_model(groups: Sequence[Group], model: str) -> Iterator[str]:
    if model == "qoe" or not (groups := [group for group in groups if group.samples("mos_mean")]):
        return
    text = f"By the model `{model}`, the mean over time {_range(groups, 'mos_mean')}."
    if model == "fluidity":
        worst = min(groups, key=lambda group: group.mean("mos_mean"))
        most = max(groups, key=lambda group: group.mean("frozen_s"))
        if (
            most.mean("mos_mean") > worst.mean("mos_mean") + 0.05
            and most.mean("frozen_s") > worst.mean("frozen_s") > 0
            and most.mean("freezes") < worst.mean("freezes")
            and not worst.having("overdue_s")
        ):
            text += " It rates one long freeze above several medium ones, so the longest frozen time is not its lowest."
        if any(group.having("damaged_s") for group in groups):
            text += " Some runs showed damaged pictures, and it cannot see that damage."
    if any(group.having("overdue_s") for group in groups):
        text += " A wait far beyond the buffer counts as MOS 1 in that mean."
    yield text


def _loop(groups: Sequence[Group]) -> Iterator[str]:
    if any(group.having("falls") for group in groups):
        most = max(groups, key=lambda group: group.mean("falls"))
        yield (
            f"Adaptation lowers the rate most often with {name_of(most, groups)}: in {most.shown('falls')} of its "
            f"{most.shown('switches')} switches. The video shown averages {most.shown('shown_kbps', 'kbit/s')}."
        )
    elif any(group.having("switches") for group in groups):
        yield "Every switch was upwards: adaptation never lowered the rate."
    if told := sorted((g for g in groups if g.samples("feedback_delay_s")), key=lambda g: g.mean("feedback_delay_s")):
        ends = dict.fromkeys(f"{g.shown('feedback_delay_s', 's')} ({name_of(g, groups)})" for g in (told[0], told[-1]))
        same = told[0].shown("feedback_delay_s") == told[-1].shown("feedback_delay_s") and len(told) == len(groups)
        after = f"{told[0].shown('feedback_delay_s', 's')}" if same else " to ".join(ends)
        yield f"The server hears of a drop in the fluidity score after {after}."


def _steps(groups: Sequence[Group]) -> Iterator[str]:
    """Tests each step from one swept value to the next, with all else held."""
    pairs = [pair for line in along(groups) for pair in pairwise(line)]
    tests = [(a, b, d) for a, b in pairs if (d := difference(a, b, "mos")) and d.p is not None]
    if not tests:
        return
    clear = [test for test, p in zip(tests, holm([d.p or 0.0 for *_, d in tests]), strict=True) if p < LEVEL]
    text = f"Steps between neighbouring values that change MOS beyond noise: {len(clear)} of {len(tests)}."
    if clear:
        a, b, step = max(clear, key=lambda test: abs(test[2].mean))
        size = with_interval(step.mean, step.ci95, 2, "+")
        text += f" The largest is {size}, from {name_of(a, groups)} to {name_of(b, groups)}."
    yield text


def _throughput(groups: Sequence[Group]) -> Iterator[str]:
    commands = [g for g in groups if g.samples("throughput_kbps") and not g.samples("mos_mean")]
    if commands:
        got = [f"{name_of(group, groups)}: {group.shown('throughput_kbps')}" for group in commands]
        yield f"Throughput of the commands, in kbit/s with headers: {listing(got)}."
    if shared := [group for group in groups if group.samples("fairness")]:
        least = min(shared, key=lambda group: group.mean("fairness"))
        where = f" at its lowest ({least.condition})" if len({g.condition for g in groups}) > 1 else ""
        yield f"Jain's fairness index is {least.shown('fairness')}{where}; 1 means equal shares."
