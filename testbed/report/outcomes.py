"""The findings on sessions that did not play to the end, and on how that differs between two results."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from testbed.assessment.gates import cause_of
from testbed.report.groups import LEVEL, Group, listing, name_of
from testbed.results.outcomes import PLAYBACK_FAILURE, SHORT_RUN, Outcome

_MAX_CAUSES = 5


class _Cause(NamedTuple):
    """What failures have in common if they are told together. `wording` is without its numbers."""

    outcome: str
    is_unexplained: bool
    wording: str


def findings_of(groups: Sequence[Group], only_unexplained: bool = False) -> list[str]:
    """A sentence for each cause, over the valid runs. Those that the link does not explain lead, then the commonest."""
    causes: defaultdict[_Cause, list[tuple[Group, Outcome]]] = defaultdict(list)
    for group in groups:
        for failure in group.failures:
            if failure.is_unexplained or not only_unexplained:
                wording = re.sub(r"[0-9]+", "0", cause_of(failure))
                causes[_Cause(failure.name, failure.is_unexplained, wording)].append((group, failure))
    ordered = sorted(causes, key=lambda cause: (not cause.is_unexplained, -len(causes[cause])))
    findings = [_sentence(causes[cause], groups) for cause in ordered[:_MAX_CAUSES]]
    if rest := ordered[_MAX_CAUSES:]:
        sessions = sum(len(causes[cause]) for cause in rest)
        findings.append(f"Sessions that failed for other causes: {sessions}. Each run's run.json has its cause.")
    return findings


def _sentence(failures: Sequence[tuple[Group, Outcome]], groups: Sequence[Group]) -> str:
    _, first = failures[0]
    sessions = sum(row.outcome is not None for group in groups for row in group.rows)
    text = first.name
    if sessions > 1:
        text += f" in {len(failures)} of {sessions} sessions"
    if len(groups) > 1:
        cases = {id(group): group for group, _ in failures}
        text += f" ({listing([name_of(group, groups) for group in cases.values()])})"
    if len({failure.cause for _, failure in failures}) > 1:
        text += ", for example"
    return f"Outcome {text}: {quoted_cause(first)}. {_blame(first)}."


def _blame(outcome: Outcome) -> str:
    if outcome.kind == SHORT_RUN:
        return "Raise `duration`"
    return "The link explains it" if outcome.by_link else "Nothing in the link explains it"


def quoted_cause(outcome: Outcome) -> str:
    """The cause, for a finding. There, backticks would mark code."""
    return cause_of(outcome).replace("`", "'")


@dataclass(frozen=True, slots=True)
class Change:
    """How one case's outcomes differ between two results. It `is_clear` unless chance could have made it."""

    text: str
    is_worse: bool
    is_clear: bool


class _Counts(NamedTuple):
    """A case's runs that did not play to the end, and two graver kinds among them."""

    failed: int
    never_started: int
    unexplained: int


def change_between(case: str, first: Group, second: Group) -> Change | None:
    """None if both sides fail as often and as badly, or if one has no outcomes."""
    if not first.outcomes_shown or not second.outcomes_shown:
        return None
    before, after = _counts(first), _counts(second)
    runs_before, runs_after = len(first.rows), len(second.rows)
    # Each has the sign of the change in the share of runs.
    steps = _Counts(*(new * runs_before - old * runs_after for old, new in zip(before, after, strict=True)))
    if not any(steps):
        return None
    text = f"{case}: {first.outcomes_shown} → {second.outcomes_shown}"
    if max(steps) <= 0:
        return Change(text, is_worse=False, is_clear=False)
    gravest = [failure for failure in second.failures if failure.is_unexplained] or second.failures
    [(cause, _)] = Counter(map(quoted_cause, gravest)).most_common(1)
    p = min(_fisher_p(old, runs_before, new, runs_after) for old, new in zip(before, after, strict=True))
    return Change(f"{text} ({cause})", is_worse=True, is_clear=steps.unexplained > 0 or p < LEVEL)


def _counts(group: Group) -> _Counts:
    failures = group.failures
    never_started = sum(failure.name != PLAYBACK_FAILURE for failure in failures)
    return _Counts(len(failures), never_started, sum(failure.is_unexplained for failure in failures))


def _fisher_p(old: int, runs_before: int, new: int, runs_after: int) -> float:
    """Fisher's exact test, one-sided: the chance that at least `new` of all the failures fall on the second side."""
    total = old + new
    ways = sum(math.comb(runs_after, count) * math.comb(runs_before, total - count) for count in range(new, total + 1))
    return ways / math.comb(runs_before + runs_after, total)


def comparison_findings(cases: Sequence[tuple[str, Group, Group]]) -> list[str]:
    """Of named cases with their two sides: where outcomes changed, and where they are bad without a change."""
    worse: list[str] = []
    better: list[str] = []
    alike = []
    unknown = []
    for name, first, second in cases:
        if change := change_between(name, first, second):
            (worse if change.is_worse else better).append(change.text)
        elif first.failures and second.failures:
            alike.append(f"{name}: {second.outcomes_shown} ({quoted_cause(second.failures[0])})")
        elif failing := next((side for side in (second, first) if side.failures), None):
            unknown.append(f"{name}: {failing.outcomes_shown} ({quoted_cause(failing.failures[0])})")
    leads = (
        ("Outcomes got worse.", worse),
        ("Outcomes got better.", better),
        ("Both sides fail alike.", alike),
        ("One side fails, and the other has no outcome to compare.", unknown),
    )
    findings = [f"{lead} {listing(texts)}." for lead, texts in leads if texts]
    if cut_short := [name for name, first, second in cases if _fails_midway(first) or _fails_midway(second)]:
        findings.append(
            "A player that fails is frozen from then on, so its latency and its counts of freezes and switches cover "
            f"less time, and may look better: {listing(cut_short)}."
        )
    return findings


def _fails_midway(group: Group) -> bool:
    return any(failure.name == PLAYBACK_FAILURE for failure in group.failures)
