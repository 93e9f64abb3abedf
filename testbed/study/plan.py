"""Which stimuli each subject sees, and in what order."""

from collections.abc import Iterator
from dataclasses import dataclass
from random import Random
from typing import Literal

from testbed.scenario.plan import derive_seed
from testbed.study.loading import Stimulus, StudyFile

Part = Literal["overview", "training", "main"]


@dataclass(frozen=True, slots=True)
class Step:
    part: Part
    stimulus: Stimulus
    after_break: bool = False


def steps_of(study: StudyFile, subject: int) -> list[Step]:
    """Subjects count from 1. A subject's steps do not depend on how many subjects there are."""
    chosen = (
        _immersive(study, subject) if study.settings.design == "immersive" else [s for row in study.grid for s in row]
    )
    trials = _shuffled([*chosen, *study.recordings], Random(derive_seed(study.settings.seed, "order", subject)))
    return [
        *(Step("overview", stimulus) for stimulus in study.overview),
        *(Step("training", stimulus) for stimulus in study.training),
        *(Step("main", stimulus, 0 < n == len(trials) // 2) for n, stimulus in enumerate(trials)),
    ]


def used_stimuli(study: StudyFile) -> list[Stimulus]:
    subjects = range(1, study.settings.subjects + 1 if study.settings.design == "immersive" else 2)
    found = {step.stimulus.name: step.stimulus for subject in subjects for step in steps_of(study, subject)}
    return [found[name] for name in sorted(found)]


def explain(study: StudyFile) -> Iterator[str]:
    sources, subjects = len(study.grid), study.settings.subjects
    conditions = len(study.grid[0]) if sources else 0
    if recorded := len(study.recordings):
        yield f"Every subject rates the {recorded} recordings."
    if not sources:
        return
    if study.settings.design == "acr":
        yield f"Each of {subjects} subjects rates all {sources} sources under all {conditions} conditions."
        return
    yield f"Each of {subjects} subjects sees each of {sources} sources once."
    for count, what, noun in (
        (sources, "A subject sees each condition", "sources"),
        (subjects, "Each stimulus is rated", "subjects"),
    ):
        each, left = divmod(count, conditions)
        if left:
            even = " or ".join(str(n * conditions) for n in (each, each + 1) if n)
            cause = f"{count} {noun} do not divide by {conditions} conditions"
            yield f"{what} {each} or {each + 1} times, since {cause}. {even} would."
        else:
            yield f"{what} {each} time{'s' * (each > 1)}."


def _immersive(study: StudyFile, subject: int) -> list[Stimulus]:
    """A new Latin square for each group of as many subjects as there are conditions."""
    if not study.grid:
        return []
    count = len(study.grid[0])
    group, turn = divmod(subject - 1, count)
    random = Random(derive_seed(study.settings.seed, "square", group))
    rows, columns = random.sample(study.grid, len(study.grid)), random.sample(range(count), count)
    return [row[columns[(place + turn) % count]] for place, row in enumerate(rows)]


def _shuffled(stimuli: list[Stimulus], random: Random) -> list[Stimulus]:
    """No source comes twice in a row, where that can be helped."""
    left: dict[str, list[Stimulus]] = {}
    for stimulus in random.sample(stimuli, len(stimuli)):
        left.setdefault(stimulus.source.name, []).append(stimulus)
    order: list[Stimulus] = []
    while left:
        others = [name for name in left if not order or name != order[-1].source.name] or list(left)
        urgent = [name for name in others if 2 * len(left[name]) > len(stimuli) - len(order)]
        [name] = urgent[:1] or random.choices(others, [len(left[name]) for name in others])
        order.append(left[name].pop())
        if not left[name]:
            del left[name]
    return order
