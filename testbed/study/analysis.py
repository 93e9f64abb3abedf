"""From votes to means, differences, the panel's reliability, and the models' agreement."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from statistics import fmean
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.quality import panel
from testbed.quality.fitting import agreement
from testbed.quality.scales import FIVE, Scale
from testbed.quality.statistics import estimate
from testbed.study.votes import Vote, VoteTable

Value = Callable[[Vote], float | None]
_MAX_CELLS = 50_000_000


def analyse(read: VoteTable, screen: bool = False) -> dict[str, Any]:
    """The JSON of `testbed study analyze`. A subject counts once in any mean, however many votes went into it."""
    votes = read.votes
    subjects = _subjects(votes)
    out = {subject["subject"] for subject in subjects if subject["rejected"] and screen}
    if not (kept := [vote for vote in votes if vote.subject not in out]):
        raise InputError("the screening rejects every subject", "analyse without --screen")
    difference = _difference(kept, read.scale)
    stimuli: list[dict[str, Any]] = [
        {"stimulus": name, "source": same[0].source or None, "condition": same[0].condition or None}
        | _means(same, "mos", difference)
        for name, same in _grouped(kept, lambda vote: vote.stimulus).items()
    ]
    conditions = [
        {"condition": name} | _means(same, "mqs", difference) | _traits(same)
        for name, same in sorted(_grouped(kept, lambda vote: vote.condition).items())
        if name
    ]
    # In the immersive design two subjects share few stimuli, and all conditions.
    sparse = sum(subject["n"] for subject in subjects) < 0.6 * len(subjects) * len(stimuli)
    by_condition = sparse and len(conditions) > 1 and all(vote.condition for vote in kept)

    def alpha(value: Value) -> float | None:
        if not subjects:
            return None
        return panel.cronbach_alpha(_table(kept, lambda v: v.condition if by_condition else v.stimulus, value))

    return {
        "stimuli": stimuli,
        "conditions": conditions,
        "subjects": subjects,
        "cronbach_alpha": alpha(lambda vote: vote.quality),
        "cronbach_alpha_content": alpha(lambda vote: vote.content),
        "alpha_over": "conditions" if by_condition else "stimuli",
        "models": _models(kept, {row["stimulus"]: row["mos"] for row in stimuli}, read.scale),
        "votes": len(kept),
        "synthetic_votes": sum(vote.synthetic for vote in kept),
        "invalid_votes": _invalid_votes(read),
        "screened": screen,
        "scale": [read.scale.low, read.scale.high],
        "scale_known": read.scale_is_known,
    }


def _invalid_votes(read: VoteTable) -> dict[str, Any]:
    """Counts the invalid votes. If they gather in one condition, its mean rests on the trials that went well."""
    analysed = {vote.stimulus for vote in read.votes}
    return {
        "count": len(read.invalid),
        "without_grade": sum(math.isnan(vote.quality) for vote in read.invalid),
        "kept": any(vote.invalid_kind for vote in read.votes),
        "by_reason": dict(Counter(vote.invalid_kind for vote in read.invalid).most_common()),
        "by_condition": dict(Counter(vote.condition or vote.stimulus for vote in read.invalid).most_common()),
        "stimuli_without_votes": sorted({vote.stimulus for vote in read.invalid} - analysed),
    }


def _subjects(votes: Sequence[Vote]) -> list[dict[str, Any]]:
    """Empty where the votes have no names."""
    names = list(dict.fromkeys(vote.subject for vote in votes if vote.subject))
    if len(names) * len({vote.stimulus for vote in votes}) > _MAX_CELLS:
        raise InputError("there are too many subjects and stimuli", "check that the right columns name them")
    if not names:
        return []
    table = _table(votes, lambda vote: vote.stimulus, lambda vote: vote.quality)
    found = zip(names, (~np.isnan(table)).sum(axis=0), panel.bias(table), panel.rejected(table), strict=True)
    return [{"subject": name, "n": int(n), "bias": float(bias), "rejected": bool(out)} for name, n, bias, out in found]


def _grouped(votes: Iterable[Vote], key: Callable[[Vote], str]) -> dict[str, list[Vote]]:
    groups: defaultdict[str, list[Vote]] = defaultdict(list)
    for vote in votes:
        groups[key(vote)].append(vote)
    return groups


def _by_subject(votes: Iterable[Vote], value: Value) -> dict[str, float]:
    found: defaultdict[str, list[float]] = defaultdict(list)
    for place, vote in enumerate(votes):
        if (number := value(vote)) is not None:
            found[vote.subject or f"#{place}"].append(number)
    return {subject: fmean(numbers) for subject, numbers in found.items()}


def _table(votes: Sequence[Vote], key: Callable[[Vote], str], value: Value) -> panel.Votes:
    columns = {subject: n for n, subject in enumerate(dict.fromkeys(vote.subject for vote in votes))}
    groups = _grouped(votes, key)
    table = np.full((len(groups), len(columns)), np.nan)
    for row, same in zip(table, groups.values(), strict=True):
        for subject, mean in _by_subject(same, value).items():
            row[columns[subject]] = mean
    return table


def _means(votes: Sequence[Vote], name: str, difference: Value) -> dict[str, Any]:
    means: dict[str, Any] = {}
    values: dict[str, Value] = {name: lambda vote: vote.quality, "mcs": lambda vote: vote.content, "dmos": difference}
    for title, value in values.items():
        if numbers := list(_by_subject(votes, value).values()):
            found = estimate(numbers)
            means |= (
                {"n": found.n, title: found.mean, "ci95": found.ci95}
                if title == name
                else {title: found.mean, f"{title}_ci95": found.ci95}
            )
    return means


def _difference(votes: Sequence[Vote], scale: Scale) -> Value:
    """ITU-T P.910 §6.2: a vote, less that subject's for the source's hidden reference, plus the scale's top."""
    sources = _grouped((vote for vote in votes if vote.reference and vote.source), lambda vote: vote.source)
    references = {source: _by_subject(same, lambda vote: vote.quality) for source, same in sources.items()}

    def difference(vote: Vote) -> float | None:
        reference = references.get(vote.source, {}).get(vote.subject)
        return None if reference is None else vote.quality - reference + scale.high

    return difference


def _traits(votes: Sequence[Vote]) -> dict[str, Any]:
    known = {name: [n for vote in votes if (n := getattr(vote, name)) is not None] for name in ("loss_pct", "freezes")}
    codec = ", ".join(sorted({vote.codec for vote in votes if vote.codec}))
    return {"codec": codec or None} | {name: fmean(found) if found else None for name, found in known.items()}


def _models(votes: Sequence[Vote], mos: dict[str, float], scale: Scale) -> list[dict[str, Any]]:
    """Over the stimuli for which the model has a score. `points` are (the model's MOS, the votes').

    A model's MOS on 1–5 is stretched onto the votes' scale, without which their RMSE would mean nothing.
    """
    found = []
    for name in dict.fromkeys(name for vote in votes for name in vote.models):
        groups = _grouped((vote for vote in votes if name in vote.models), lambda vote: vote.stimulus)
        points = [(fmean(vote.models[name] for vote in same), mos[stimulus]) for stimulus, same in groups.items()]
        if all(modelled in FIVE for modelled, _ in points):
            points = [(FIVE.onto(scale, modelled), rated) for modelled, rated in points]
        found.append({"model": name, **asdict(agreement(*zip(*points, strict=True))), "points": points})
    return found
