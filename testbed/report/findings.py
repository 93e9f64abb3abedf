"""What the data shows, in words."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

from testbed.assessment.gates import Check
from testbed.assessment.scored_results import COST
from testbed.quality.qoe import CAUSES
from testbed.quality.statistics import holm
from testbed.report.groups import Group, as_numbers, difference, name_of, with_interval
from testbed.results.store import Row

LEVEL = 0.05
_LISTED = 5
_NOTABLE_MOS, _NOTABLE_WAIT_S = 0.2, 10
_WENT_TO = {
    "waiting": "waiting to start",
    "freezes": "freezes",
    "picture": "a poorer picture",
    "loss": "concealed loss",
}


def findings_of(rows: Sequence[Row], groups: Sequence[Group], checks: Sequence[Check], model: str) -> list[str]:
    scored = [group for group in groups if group.samples("mos")]
    findings = [
        *_gates(checks),
        *_scores(scored),
        *_costs(scored),
        *_steps(scored),
        *_freezes(scored),
        *_loop(scored),
        *_throughput(groups),
        *_first_model(scored, model),
    ]
    if scored and max(len(group.rows) for group in scored) == 1:
        findings.append(
            "Each figure rests on one run, so it has no interval. Set `repeat` to tell effects from chance."
        )
    runs = {row.run: row for row in rows}.values()
    failed, invalid = sum(row.status == "failed" for row in runs), sum(not row.valid for row in runs)
    if invalid:
        counts = [f"{n} {word}" for n, word in ((invalid - failed, "invalid"), (failed, "failed")) if n]
        findings.insert(0, f"Of {len(runs)} runs, {' and '.join(counts)}. They are in no average or figure.")
    return findings + [f"{check.message}." for check in checks if check.rule == "runs" and check.case == "all"]


def _mean(group: Group, measure: str) -> float:
    estimate = group.estimate(measure)
    return estimate.mean if estimate else 0.0


def _listing(names: Sequence[str]) -> str:
    more = f"; and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return "; ".join(names[:_LISTED]) + more


def _gates(checks: Sequence[Check]) -> Iterator[str]:
    for rule in dict.fromkeys(check.rule for check in checks if check.rule != "runs"):
        cases = [check for check in checks if check.rule == rule]
        missed = [f"{check.case}: {check.message}" for check in cases if check.outcome != "passed"]
        if missed:
            yield f"Missed in {len(missed)} of {len(cases)} cases: `{rule}`. {_listing(missed)}."
        else:
            yield f"Met in {'its one case' if len(cases) == 1 else f'all {len(cases)} cases'}: `{rule}`."


def _range(groups: Sequence[Group], measure: str) -> str:
    worst, best = (pick(groups, key=lambda group: _mean(group, measure)) for pick in (min, max))
    if worst.shown(measure) == best.shown(measure):
        return f"is {best.shown(measure)}{' in every case' * (len(groups) > 1)}"
    ends = [f"{group.shown(measure)} ({name_of(group, groups)})" for group in (best, worst)]
    return f"runs from {ends[0]} down to {ends[1]}"


def _scores(groups: Sequence[Group]) -> Iterator[str]:
    if not groups:
        return
    ideals = sorted({f"{_mean(group, 'mos_ideal'):.2f}" for group in groups if group.samples("mos_ideal")})
    ideal = f" On a perfect network it would be {' to '.join(dict.fromkeys(ideals[:1] + ideals[-1:]))}."
    yield f"MOS {_range(groups, 'mos')}.{ideal * bool(ideals)}"
    if blank := [name_of(g, groups) for g in groups if len(g.samples("startup_s")) < len(g.rows)]:
        yield f"Nothing played in some or all runs of: {_listing(blank)}. Such a run counts as MOS 1."


def _costs(groups: Sequence[Group]) -> Iterator[str]:
    """Of the case that lost the most, and of the worst for each other cause that leads somewhere."""
    costs = [({cause: _mean(g, COST + cause) for cause in CAUSES}, g) for g in groups if g.samples("mos_ideal")]
    told: set[str] = set()
    for parts, group in sorted(costs, key=lambda entry: -sum(entry[0].values())):
        causes, total = sorted(parts, key=lambda cause: -parts[cause]), sum(parts.values())
        if causes[0] in told or (told and total < _NOTABLE_MOS):
            continue
        shares = [f"{parts[cause]:.2f} to {_WENT_TO[cause]}" for cause in causes if parts[cause] >= 0.005]
        where = f" with {name_of(group, groups)}" * (len(groups) > 1)
        if told:
            yield f"It cost {total:.2f}{where}: {', '.join(shares)}."
        else:
            cost = f"{total:.2f} points{' at most,' * bool(where)}{where}: {', '.join(shares)}" if shares else "nothing"
            yield f"The network cost {cost}."
        told.add(causes[0])


def _first_model(groups: Sequence[Group], model: str) -> Iterator[str]:
    if model == "qoe" or not (groups := [group for group in groups if group.samples("mos_mean")]):
        return
    text = f"By the model `{model}`, the mean over time {_range(groups, 'mos_mean')}."
    if model == "fluidity":
        worst = min(groups, key=lambda group: _mean(group, "mos_mean"))
        most = max(groups, key=lambda group: _mean(group, "frozen_s"))
        if (
            _mean(most, "mos_mean") > _mean(worst, "mos_mean") + 0.05
            and _mean(most, "frozen_s") > _mean(worst, "frozen_s") > 0
        ):
            text += " It rates one long freeze above several medium ones, so the longest frozen time is not its lowest."
        if any(
            row.measures.get("first_damage_s") and not row.measures.get("freezes") for g in groups for row in g.rows
        ):
            text += " Some runs showed damaged pictures and no freeze, and it cannot see that damage."
        if any(_mean(group, "startup_s") > _NOTABLE_WAIT_S for group in groups):
            text += " It does not count the wait for the first picture."
    yield text


def _freezes(groups: Sequence[Group]) -> Iterator[str]:
    played = [group for group in groups if group.samples("frozen_s")]
    smooth = [name_of(g, groups) for g in played if not any(g.samples("frozen_s").values())]
    if len(smooth) == len(played):
        yield from ["No run had a freeze."] if played else []
    else:
        most = max(played, key=lambda group: _mean(group, "frozen_s"))
        none = f"No freeze with: {_listing(smooth)}. " if smooth else ""
        yield f"{none}The picture is frozen longest with {name_of(most, groups)}: {most.shown('frozen_s')} s."
        first_s, back_s = (list(most.samples(name).values()) for name in ("first_damage_s", "recovery_s"))
        if len(first_s) == len(back_s) == len(most.rows):
            yield (
                f"There, the first damage shows {most.shown('first_damage_s')} s after the impairment starts, and the "
                f"fluidity score is back at its best {most.shown('recovery_s')} s after it ends."
            )


def _loop(groups: Sequence[Group]) -> Iterator[str]:
    if adapted := [group for group in groups if _mean(group, "switches") and group.samples("bitrate_kbps")]:
        least = min(adapted, key=lambda group: _mean(group, "bitrate_kbps"))
        cost = f"{least.shown('bitrate_kbps')} kbit/s, with {least.shown('switches')} switches"
        yield f"The cost of adapting: the video falls to {cost} ({name_of(least, groups)})."
    if told := sorted((g for g in groups if g.samples("feedback_delay_s")), key=lambda g: _mean(g, "feedback_delay_s")):
        ends = dict.fromkeys(f"{g.shown('feedback_delay_s')} s ({name_of(g, groups)})" for g in (told[0], told[-1]))
        same = told[0].shown("feedback_delay_s") == told[-1].shown("feedback_delay_s") and len(told) > 1
        after = f"{told[0].shown('feedback_delay_s')} s" if same else " to ".join(ends)
        yield f"The server hears of a drop in the fluidity score after {after}."


def _steps(groups: Sequence[Group]) -> Iterator[str]:
    """Tests each step from one swept value to the next, with all else held."""
    pairs: list[tuple[str, Group, Group]] = []
    for name in groups[0].values if groups else ():
        lines: defaultdict[tuple[str, ...], list[Group]] = defaultdict(list)
        for group in groups:
            lines[group.client, *(value for other, value in group.values.items() if other != name)].append(group)
        for line in lines.values():
            numbers = as_numbers([group.values[name] for group in line])
            order = sorted(range(len(line)), key=numbers[0].__getitem__) if numbers else range(len(line))
            pairs += [(name, a, b) for a, b in pairwise(line[index] for index in order)]
    tests = [(name, a, b, d) for name, a, b in pairs if (d := difference(a, b, "mos")) and d.p is not None]
    if not tests:
        return
    clear = [test for test, p in zip(tests, holm([d.p or 0.0 for *_, d in tests]), strict=True) if p < LEVEL]
    text = f"{len(clear)} of the {len(tests)} steps between neighbouring values change MOS beyond noise."
    if clear:
        name, a, b, step = max(clear, key=lambda test: abs(test[3].mean))
        size = with_interval(step.mean, step.ci95, 2, "+")
        text += f" The largest is {size}, from {name_of(a, groups)} to {name} {b.values[name]}."
    yield text


def _throughput(groups: Sequence[Group]) -> Iterator[str]:
    commands = [g for g in groups if g.samples("exit_status") and g.samples("throughput_kbps")]
    if commands:
        got = [f"{name_of(group, groups)}: {group.shown('throughput_kbps')}" for group in commands]
        yield f"Throughput of the commands, in kbit/s with headers: {_listing(got)}."
    if shared := [group for group in groups if group.samples("fairness")]:
        least = min(shared, key=lambda group: _mean(group, "fairness"))
        where = f" at its lowest ({least.condition})" if least.values else ""
        yield f"Jain's fairness index is {least.shown('fairness')}{where}; 1 means equal shares."
