"""What a set of traces shows, in words."""

import math
from collections.abc import Iterator

from testbed.report.groups import MEASURES, listing
from testbed.report.trace_set import Pair, TraceSet

_PAIRS_TOLD, _WORST_TOLD = 6, 3
# With fewer traces that stall, a mean of frozen time is too skewed for Student's interval.
_ENOUGH_STALLED = 30
# What each measure is called, and its unit.
_WORDS = {
    "mos": ("MOS", ""),
    "frozen_s": ("frozen", " s"),
    "shown_kbps": ("video shown", " kbit/s"),
    "throughput_kbps": ("throughput", " kbit/s"),
}


def findings_of(traces: TraceSet) -> list[str]:
    return [*_stalls(traces), *_pairs(traces), *_worst(traces), *_caveats(traces)] if traces.rivals else []


def basis_of(traces: TraceSet) -> str:
    repeats = ", each the mean of its repeats" * any(len(one.rows) > one.size for one in traces.contenders)
    return f"Means are over the {len(traces.labels)} traces{repeats}, ± half the 95 % interval."


def _stalls(traces: TraceSet) -> Iterator[str]:
    shares = {traces.name_of(rival): rival.stalled for rival in traces.rivals if rival.stalled}
    if len(set(shares.values())) == 1:
        yield f"Traces with a stall: {next(iter(shares.values()))}{' in every case' * (len(shares) > 1)}."
    elif shares:
        yield f"Traces with a stall: {listing([f'{share} with {name}' for name, share in shares.items()])}."


def _pairs(traces: TraceSet) -> Iterator[str]:
    pairs = sorted(traces.pairs, key=lambda pair: (not pair.gaps[0].is_clear, -abs(pair.gaps[0].difference.mean)))
    if len(pairs) > _PAIRS_TOLD:
        clear, what = sum(pair.gaps[0].is_clear for pair in pairs), _WORDS[traces.measures[0]][0]
        yield f"In {clear} of {len(pairs)} pairs of cases, {what} differs beyond noise. The clearest follow."
    yield from (_pair(traces, pair) for pair in pairs[:_PAIRS_TOLD])
    gaps = [gap for pair in pairs for gap in pair.gaps]
    if any(not gap.is_clear and abs(gap.difference.mean) > (gap.difference.ci95 or math.inf) for gap in gaps):
        yield f"Among {len(gaps)} differences, one can be within noise even though its own interval leaves out 0."


def _pair(traces: TraceSet, pair: Pair) -> str:
    parts = []
    for gap in pair.gaps:
        (word, unit), count = _WORDS[gap.measure], len(gap.steps)
        both = f", on the {count} that both have" * (count < len(traces.labels))
        parts.append(f"{word} {gap.shown}{unit} ({gap.verdict}{both})")
    more, same, less = pair.gaps[0].tally
    return (
        f"With {traces.name_of(pair.ahead)} against {traces.name_of(pair.behind)}, trace by trace: {'; '.join(parts)}. "
        f"{_WORDS[pair.gaps[0].measure][0]} is higher on {more}, the same on {same} and lower on {less}."
    )


def _worst(traces: TraceSet) -> Iterator[str]:
    (word, unit), decimals = _WORDS[traces.measures[0]], MEASURES[traces.measures[0]][1]

    def told(label: str) -> str:
        scores = [score for score in traces.scores[label] if score is not None]
        return f"{label} ({' to '.join(dict.fromkeys(f'{pick(scores):.{decimals}f}' for pick in (min, max)))}{unit})"

    widest = traces.widest()
    text = f"The worst traces by {word}: {'; '.join(map(told, list(traces.scores)[:_WORST_TOLD]))}."
    yield text + (f" The cases are furthest apart on {told(widest)}." if widest else "")


def _caveats(traces: TraceSet) -> Iterator[str]:
    if short := [f"{traces.name_of(c)} on {c.size}" for c in traces.contenders if c.size < len(traces.labels)]:
        yield (
            f"Not every trace has a valid run, so some means rest on fewer: {listing(short)}. "
            "A difference is over the traces that are valid on both sides."
        )
    if blank := [
        f"{traces.name_of(c)} on {n}" for c in traces.rivals if (n := sum(g.blank > 0 for g in c.traces.values()))
    ]:
        yield (
            f"On some traces a run never played: {listing(blank)}. It counts as MOS 1 and as a stall, but has no "
            "frozen time, which flatters the mean of that."
        )
    if few := [n for rival in traces.rivals if 0 < (n := rival.having("frozen_s")) < _ENOUGH_STALLED]:
        yield f"Frozen time comes from as few as {min(few)} of the traces, so its intervals may be too narrow."
