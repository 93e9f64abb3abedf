"""What a set of traces shows, in words."""

import math
from collections.abc import Callable, Iterator

from testbed.assessment.damage import PATIENCE_S
from testbed.report.course import EARLY_S
from testbed.report.groups import Group, listing
from testbed.report.trace_set import ENOUGH_STALLED, Pair, TraceSet, is_too_skewed
from testbed.scenario.metrics import metric

_TOLD = 3


def findings_of(traces: TraceSet) -> list[str]:
    return [*_stalls(traces), *_pairs(traces), *_worst(traces), *_caveats(traces)] if traces.rivals else []


def basis_of(traces: TraceSet) -> str:
    repeats = ", each the mean of its repeats" * any(len(one.rows) > one.size for one in traces.contenders)
    return f"A case's figures are means over the {len(traces.labels)} traces{repeats}, ± half the 95 % interval."


def _stalls(traces: TraceSet) -> Iterator[str]:
    if "mos" not in traces.measures:
        return
    rivals = sorted(traces.rivals, key=lambda rival: rival.stalled)
    shares = [f"{rival.stalled_shown} with {traces.name_of(rival)}" for rival in rivals]
    if rivals[0].stalled == rivals[-1].stalled:
        yield f"Traces with a stall: {rivals[0].stalled_shown}{' in every case' * (len(rivals) > 1)}."
    else:
        told = "; ".join(shares) if len(shares) <= _TOLD else f"{shares[0]}, up to {shares[-1]}"
        yield f"Traces with a stall: {told}."


def _pairs(traces: TraceSet) -> Iterator[str]:
    pairs = sorted(traces.pairs, key=lambda pair: (not pair.gaps[0].is_clear, -abs(pair.gaps[0].difference.mean)))
    if len(pairs) > _TOLD:
        clear = sum(pair.gaps[0].is_clear for pair in pairs)
        what = metric(traces.measures[0]).in_words
        yield f"In {clear} of {len(pairs)} pairs of cases, {what} differs beyond noise. The clearest follow."
    yield from (_pair(traces, pair) for pair in pairs[:_TOLD])
    gaps = [gap for pair in pairs for gap in pair.gaps]
    if any(not gap.is_clear and abs(gap.difference.mean) > (gap.difference.ci95 or math.inf) for gap in gaps):
        yield f"Verdicts allow for all {len(gaps)} tests, so an interval that leaves out 0 can be within noise."


def _pair(traces: TraceSet, pair: Pair) -> str:
    parts = []
    for gap in pair.gaps:
        row = metric(gap.measure)
        count = len(gap.steps)
        both = f", on the {count} that both have" if count < len(traces.labels) else ""
        parts.append(f"{row.in_words} {row.with_unit(gap.shown)} ({gap.verdict}{both})")
    more, same, less = pair.gaps[0].tally
    return (
        f"With {traces.name_of(pair.ahead)} against {traces.name_of(pair.behind)}, trace by trace: {'; '.join(parts)}. "
        f"{metric(pair.gaps[0].measure).label} is higher on {more}, the same on {same} and lower on {less}."
    )


def _worst(traces: TraceSet) -> Iterator[str]:
    row = metric(traces.measures[0])

    def told(label: str) -> str:
        scores = [score for score in traces.scores[label] if score is not None]
        ends = dict.fromkeys([row.format(min(scores)), row.format(max(scores))])
        return f"{label} ({row.with_unit(' to '.join(ends))})"

    widest = traces.widest()
    text = f"The worst traces by {row.in_words}: {'; '.join(map(told, list(traces.scores)[:_TOLD]))}."
    yield text + (f" The cases are furthest apart on {told(widest)}." if widest else "")


def _caveats(traces: TraceSet) -> Iterator[str]:
    if short := [f"{traces.name_of(c)} on {c.size}" for c in traces.contenders if c.size < len(traces.labels)]:
        yield (
            f"Not every trace has a valid run, so some means rest on fewer: {listing(short)}. "
            "A difference is over the traces that are valid on both sides."
        )
    if where := _where(traces, lambda group: group.blank):
        yield (
            f"Some run never played on {where}. It counts as MOS 1 and as a stall, but has no frozen time, which "
            "flatters the mean of that."
        )
    if where := _where(traces, lambda group: group.having("overdue_s")):
        yield f"The wait for the first picture was over {PATIENCE_S:g} s longer than the buffer on {where}."
    if where := _where(traces, lambda group: group.having("ended_early_s", EARLY_S)):
        yield f"The stream ended before the run did on {where}. A viewer's figures stop where its stream did."
    frozen = [list(rival.samples("frozen_s").values()) for rival in traces.rivals]
    if any(any(values) and is_too_skewed("frozen_s", values) for values in frozen):
        yield f"Frozen time has no interval where most traces have none, and fewer than {ENOUGH_STALLED} have some."


def _where(traces: TraceSet, runs: Callable[[Group], int]) -> str:
    """The traces that have such runs; empty if none has."""
    labels = [label for label in traces.scores if any(map(runs, traces.on(label)))]
    return f"{len(labels)} of the traces ({listing(labels)})" * bool(labels)
