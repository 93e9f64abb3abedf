"""What the data shows, in words."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

from testbed.assessment.experience import BUFFER
from testbed.assessment.gates import RUNS, Check
from testbed.assessment.scored_results import COST
from testbed.quality import fluidity
from testbed.quality.qoe import CAUSES
from testbed.quality.statistics import holm
from testbed.report import call_findings, course, live_findings, outcomes, trace_set_findings
from testbed.report.groups import LEVEL, Group, along, difference, listing, name_of, with_interval
from testbed.report.trace_set import TraceSet
from testbed.results.store import Row
from testbed.scenario.metrics import mean_column, metric

_NOTABLE_MOS = 0.2
_MOST_WARNINGS = 12
# Fluidity means that are closer than this count as equal.
_NOTABLE_FLUIDITY = 1.0


def findings_of(
    rows: Sequence[Row],
    groups: Sequence[Group],
    checks: Sequence[Check],
    traces: TraceSet | None = None,
    screen_limits: Sequence[str] = (),
    http_errors: Sequence[str] = (),
) -> list[str]:
    """Outcomes other than `played` lead, and `http_errors` follow them. `screen_limits` follow the finding on MOS."""
    cases = traces.contenders if traces else groups
    scored = [group for group in cases if group.samples("mos")]
    scores = [*_scores(scored), *screen_limits]
    if traces:
        told = [trace_set_findings.basis_of(traces), *scores, *trace_set_findings.findings_of(traces), *_costs(scored)]
    else:
        told = [*scores, *_costs(scored), *_steps(scored), *course.findings_of(scored)]
    told += [*course.seek_findings(scored), *call_findings.findings_of(scored), *live_findings.findings_of(scored)]
    findings = [*_gates(checks), *told, *_loop(scored), *_throughput(cases), *_fluidity(scored)]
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
    missing = [f"{check.message}." for check in checks if check.rule == RUNS and check.case == "all"]
    return [*outcomes.findings_of(groups), *http_errors, *findings, *missing]


def warnings_of(counts: Mapping[str, int], runs: int) -> list[str]:
    """`counts` are of the runs that gave each warning. The most common come first."""
    ordered = sorted(counts.items(), key=lambda item: -item[1])
    texts = [text + f" ({count} of {runs} runs)" * (count < runs) + "." for text, count in ordered[:_MOST_WARNINGS]]
    more = len(ordered) - len(texts)
    return texts + [f"There are {more} more warnings in the runs' run.json."] * (more > 0)


def _gates(checks: Sequence[Check]) -> Iterator[str]:
    for rule in dict.fromkeys(check.rule for check in checks if check.rule != RUNS):
        cases = [check for check in checks if check.rule == rule]
        for outcome, verdict in (("failure", "Missed"), ("error", "Not measured")):
            if told := [check for check in cases if check.outcome == outcome]:
                yield f"{verdict} in {len(told)} of {len(cases)} cases: `{rule}`. {_reasons(told)}."
        if all(check.outcome == "passed" for check in cases):
            yield f"Met in {'its one case' if len(cases) == 1 else f'all {len(cases)} cases'}: `{rule}`."


def _reasons(checks: Sequence[Check]) -> str:
    """Each message once, with the first case that has it."""
    cases: defaultdict[str, list[str]] = defaultdict(list)
    for check in checks:
        cases[check.message].append(check.case)
    reasons = []
    for message, (first, *others) in cases.items():
        more = f" and {len(others)} more" if others else ""
        reasons.append(f"{first}{more}: {message}")
    return listing(reasons).replace("`", "'")


def _range(groups: Sequence[Group], measure: str) -> str:
    worst, best = (pick(groups, key=lambda group: group.mean(measure)) for pick in (min, max))
    if worst.shown(measure) == best.shown(measure):
        return f"is {best.shown(measure)}{' in every case' * (len(groups) > 1)}"
    ends = [f"{group.shown(measure)} ({name_of(group, groups)})" for group in (best, worst)]
    return f"runs from {ends[0]} down to {ends[1]}"


def _scores(groups: Sequence[Group]) -> Iterator[str]:
    if not groups:
        return
    mos = metric("mos")
    text = f"{mos.label} {_range(groups, mos.name)}."
    if ideals := [group.mean("mos_ideal") for group in groups if group.samples("mos_ideal")]:
        ends = dict.fromkeys([mos.format(min(ideals)), mos.format(max(ideals))])
        text += f" On the best rendition, with no startup delay, stall or loss, it would be {' to '.join(ends)}."
    yield text


def _cost_in_words(cause: str, points: float, group: Group) -> str:
    row = metric(COST + cause)
    text = f"{row.format(points)} to {row.in_words}"
    if cause == "waiting" and group.having("seek_s"):
        text += " and after seeks"
    return text


def _costs(groups: Sequence[Group]) -> Iterator[str]:
    """What a player lost by a failure that the link does not explain is never put down to the network."""
    yield from _failure_cost(groups)
    yield from _network_costs(groups)
    own = max(groups, key=lambda group: group.mean(COST + BUFFER), default=None)
    if own and own.mean(COST + BUFFER) >= 0.005:
        row = metric(COST + BUFFER)
        yield f"{row.in_words.capitalize()} cost up to {row.format(own.mean(row.name))}."


def _failure_cost(groups: Sequence[Group]) -> Iterator[str]:
    failed = [group.only(lambda row: row.is_unexplained) for group in groups]
    losses = [(sum(g.mean(COST + cause) for cause in CAUSES), g) for g in failed if g.samples("mos_ideal")]
    if not losses:
        return
    points, group = max(losses, key=lambda loss: loss[0])
    where = f" at most, with {name_of(group, groups)}" if len(groups) > 1 else ""
    yield f"A session whose player failed by no fault of the link lost {metric('mos').format(points)} points{where}."


def _is_down_to_the_link(row: Row) -> bool:
    return row.failure is None or row.failure.by_link


def _network_costs(groups: Sequence[Group]) -> Iterator[str]:
    """Of the case that lost the most, and of the worst for each other cause that leads somewhere."""
    sound = [group.only(_is_down_to_the_link) for group in groups]
    some_failed = not all(_is_down_to_the_link(row) for group in groups for row in group.rows)
    costs = [({cause: g.mean(COST + cause) for cause in CAUSES}, g) for g in sound if g.samples("mos_ideal")]
    told: set[str] = set()
    for parts, group in sorted(costs, key=lambda entry: -sum(entry[0].values())):
        causes, total = sorted(parts, key=lambda cause: -parts[cause]), sum(parts.values())
        if causes[0] in told or (told and total < _NOTABLE_MOS):
            continue
        shares = [_cost_in_words(cause, parts[cause], group) for cause in causes if parts[cause] >= 0.005]
        where = f" with {name_of(group, groups)}" * (len(groups) > 1)
        # A player can also stay below a rung that the link would carry.
        choices = {"switches": " and the choice of rungs", "call": " and the sender's choice of rate"}
        chose = next((words for sign, words in choices.items() if group.samples(sign)), "")
        who = "In the other sessions, the network" if some_failed else "The network"
        if shares and group.having("http_errors"):
            who += " and the HTTP errors"
        if shares and group.having("own_frozen_s"):
            who += " and the player's own stalls, such as a pause or a change of video,"
        if parts["picture"] >= 0.005:
            who += chose
        at_most = " at most," if where and not told else ""
        cost = f"{metric('mos').format(total)} points{at_most}{where}: {', '.join(shares)}"
        yield f"{who} cost {cost if shares else 'nothing'}."
        told.add(causes[0])


def _fluidity(groups: Sequence[Group]) -> Iterator[str]:
    """The mean of Henkes' score, and where it misleads."""
    column = mean_column(fluidity.NAME)
    rated = [group for group in groups if group.samples(column)]
    if not rated:
        return
    text = f"On its own scale of {metric(column).unit}, `{column}` {_range(rated, column)}."
    lowest = min(rated, key=lambda group: group.mean(column))
    most_frozen = max(rated, key=lambda group: group.mean("frozen_s"))
    if (
        most_frozen.mean(column) > lowest.mean(column) + _NOTABLE_FLUIDITY
        and most_frozen.mean("frozen_s") > lowest.mean("frozen_s") > 0
        and most_frozen.mean("freezes") < lowest.mean("freezes")
    ):
        text += " It rates one long freeze above several medium ones, so the longest frozen time is not its lowest."
    if any(group.having("damaged_s") for group in rated):
        text += " Some runs showed damaged frames, and it cannot see that damage."
    yield text


def _loop(groups: Sequence[Group]) -> Iterator[str]:
    if any(group.having("falls") for group in groups):
        most = max(groups, key=lambda group: group.mean("falls"))
        yield (
            f"Adaptation lowers the rate most often with {name_of(most, groups)}: in {most.shown('falls')} of its "
            f"{most.shown('switches')} switches. The video shown averages {most.quoted('shown_kbps')}."
        )
    elif any(group.having("switches") for group in groups):
        yield "Every switch was upwards: adaptation never lowered the rate."
    if told := sorted((g for g in groups if g.samples("feedback_delay_s")), key=lambda g: g.mean("feedback_delay_s")):
        ends = dict.fromkeys(f"{g.quoted('feedback_delay_s')} ({name_of(g, groups)})" for g in (told[0], told[-1]))
        same = told[0].shown("feedback_delay_s") == told[-1].shown("feedback_delay_s") and len(told) == len(groups)
        after = f"{told[0].quoted('feedback_delay_s')}" if same else " to ".join(ends)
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
        size = with_interval(step.mean, step.ci95, metric("mos").decimals, "+")
        text += f" The largest is {size}, from {name_of(a, groups)} to {name_of(b, groups)}."
    yield text


def _throughput(groups: Sequence[Group]) -> Iterator[str]:
    commands = [g for g in groups if g.samples("throughput_kbps") and not g.is_viewer]
    if commands:
        got = [f"{name_of(group, groups)}: {group.shown('throughput_kbps')}" for group in commands]
        yield f"Throughput of the commands, in {metric('throughput_kbps').unit} with headers: {listing(got)}."
    if shared := [group for group in groups if group.samples("fairness")]:
        least = min(shared, key=lambda group: group.mean("fairness"))
        where = f" at its lowest ({least.condition})" if len({g.condition for g in groups}) > 1 else ""
        yield f"Jain's fairness index is {least.shown('fairness')}{where}; 1 means equal shares."
