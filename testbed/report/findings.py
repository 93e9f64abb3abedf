"""What the data shows, in words."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

from testbed.quality.statistics import holm
from testbed.report.groups import Group, as_numbers, difference, name_of, with_interval
from testbed.results.store import Row
from testbed.runner.gates import Check

LEVEL = 0.05
_LISTED = 5


def findings_of(rows: Sequence[Row], groups: Sequence[Group], checks: Sequence[Check], model: str) -> list[str]:
    scored = [group for group in groups if group.samples("mos_mean")]
    findings = [
        *_gates(checks),
        *_scores(scored, model),
        *_freezes(scored),
        *_loop(scored),
        *_steps(scored),
        *_throughput(groups),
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


def _scores(groups: Sequence[Group], model: str) -> Iterator[str]:
    if not groups:
        return
    worst, best = (pick(groups, key=lambda group: _mean(group, "mos_mean")) for pick in (min, max))
    if worst.shown("mos_mean") == best.shown("mos_mean"):
        yield f"Mean MOS is {best.shown('mos_mean')}{' in every case' * (len(groups) > 1)}."
    else:
        ends = [f"{group.shown('mos_mean')} ({name_of(group, groups)})" for group in (best, worst)]
        yield f"Mean MOS runs from {ends[0]} down to {ends[1]}."
    if blank := [name_of(g, groups) for g in groups if len(g.samples("startup_s")) < len(g.rows)]:
        yield f"Nothing played in some or all runs of: {_listing(blank)}. Such a run counts as MOS 1."
    most = max(groups, key=lambda group: _mean(group, "frozen_s"))
    if (
        model == "fluidity"
        and _mean(most, "mos_mean") > _mean(worst, "mos_mean") + 0.05
        and _mean(most, "frozen_s") > _mean(worst, "frozen_s") > 0
    ):
        yield (
            f"The longest frozen time ({name_of(most, groups)}) does not have the lowest MOS: the fluidity model "
            "rates one long freeze above several medium ones. Read the two together."
        )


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
    if any(row.measures.get("first_damage_s") and not row.measures.get("freezes") for g in played for row in g.rows):
        yield "Some runs showed damaged pictures and no freeze. The fluidity model cannot see that damage."


def _loop(groups: Sequence[Group]) -> Iterator[str]:
    if adapted := [group for group in groups if _mean(group, "switches") and group.samples("bitrate_kbps")]:
        least = min(adapted, key=lambda group: _mean(group, "bitrate_kbps"))
        cost = f"{least.shown('bitrate_kbps')} kbit/s, with {least.shown('switches')} switches"
        yield f"The cost of adapting: the video falls to {cost} ({name_of(least, groups)})."
    if told := sorted((g for g in groups if g.samples("feedback_delay_s")), key=lambda g: _mean(g, "feedback_delay_s")):
        ends = dict.fromkeys(f"{g.shown('feedback_delay_s')} s ({name_of(g, groups)})" for g in (told[0], told[-1]))
        yield f"The server hears of a drop in the score after {' to '.join(ends)}."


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
    tests = [(name, a, b, d) for name, a, b in pairs if (d := difference(a, b, "mos_mean")) and d.p is not None]
    if not tests:
        return
    clear = [test for test, p in zip(tests, holm([d.p or 0.0 for *_, d in tests]), strict=True) if p < LEVEL]
    text = f"{len(clear)} of the {len(tests)} steps between neighbouring values change mean MOS beyond noise."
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
