"""Finds the value at which a condition stops holding.

The score need not be monotonic, so bisection could land on any of several crossings. A grid over the whole range comes
first, and only the first crossing from the easy end is then narrowed.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from testbed.errors import Error, InputError, nearest
from testbed.inputs import units
from testbed.quality import qoe
from testbed.quality.statistics import estimate
from testbed.quality.threshold import find_threshold
from testbed.results import manifest
from testbed.results.manifest import Manifest
from testbed.results.search import Answer, Probe, figure_name, round_folder
from testbed.results.store import Results, Row
from testbed.scenario import metrics
from testbed.scenario.expectation import Comparison, Expectation, OutcomeTest, parse_expectation
from testbed.scenario.loading import load_scenario
from testbed.scenario.plan import Scenario

DEFAULT_CONDITION = "mos >= 3.5"
DEFAULT_REPEATS = 10
_GRID, _INNER, _NARROWINGS = 9, 3, 2
_SUFFIXES = {"kbit/s": "kbit"}


@dataclass(frozen=True, slots=True)
class Question:
    """`ends` are in `unit`. Unless `ordered`, the data decides which of them is the easy one."""

    scenario: Scenario
    name: str
    unit: str
    ends: tuple[float, float]
    ordered: bool
    condition: Expectation
    repeats: int

    def written(self, number: float) -> str:
        return f"{number:.9g}{_SUFFIXES.get(self.unit, self.unit)}"

    def scenario_for(self, numbers: Sequence[float]) -> Scenario:
        values = ", ".join(map(self.written, numbers))
        changes = (f"sweep.{self.name}=[{values}]", f"repeat={self.repeats}", "expect=")
        return load_scenario(self.scenario.path, (*self.scenario.overrides, *changes))


def pose(scenario: Scenario, name: str | None, condition: str | None, easy: str | None, hard: str | None) -> Question:
    """Raises InputError."""
    swept = scenario.swept
    if not swept:
        raise InputError("a search needs a swept value", "add one under `sweep`, such as rate", str(scenario.path))
    name = name or max(swept, key=lambda key: len(swept[key]))
    if name not in swept:
        raise InputError(f"'{name}' is not swept", nearest(name, swept), "--vary")
    if other := next((key for key in swept if key != name and len(swept[key]) > 1), None):
        raise InputError(
            f"a search varies one value, and '{other}' is swept too", f"add --set sweep.{other}={swept[other][0]}"
        )
    if bool(easy) != bool(hard):
        raise InputError("a range needs both ends", "give --from and --to, or neither")
    texts = [easy, hard] if easy and hard else swept[name]
    found = [quantity for text in (*texts, *swept[name]) if (quantity := units.quantity(text))]
    kinds = {unit for number, unit in found if number}
    numbers = [number for number, _ in found[: len(texts)]]
    if len(found) < len(texts) + len(swept[name]) or len(kinds) != 1 or len(set(numbers)) < 2:
        mend = "give two different values in the sweep's own kind of unit, such as --from 1000kbit --to 400kbit"
        raise InputError(f"{', '.join(texts)} is not a range of {name} to search", mend)
    unit = kinds.pop()
    in_order = numbers if easy else sorted(numbers, reverse=unit == "kbit/s")
    ends = in_order[0], in_order[-1]
    given = scenario.settings.model_fields_set
    repeats = scenario.settings.repeat if "repeat" in given else DEFAULT_REPEATS
    question = Question(scenario, name, unit, ends, bool(easy), _condition(scenario, condition), repeats)
    question.scenario_for(ends)
    return question


def _condition(scenario: Scenario, text: str | None) -> Expectation:
    stated = [expectation for expectation in scenario.settings.expect if not expectation.selectors]
    texts = _joinable(stated) if len(stated) > 1 else [expectation.text for expectation in stated]
    try:
        condition = parse_expectation(text or " and ".join(texts) or DEFAULT_CONDITION)
    except ValueError as error:
        raise InputError(error.args[0], error.args[1], "--holds") from None
    known = metrics.summary_columns(scenario.settings.models)
    for column in (comparison.column for comparison in condition.comparisons):
        if column not in known:
            raise InputError(f"the summary has no column '{column}'", nearest(column, known), "--holds")
    if not any(condition.applies({"client": client.name}) for client in scenario.settings.clients):
        raise InputError("after `when`, a search can only pick a client", "write when client = NAME", "--holds")
    return condition


def _joinable(expectations: Sequence[Expectation]) -> list[str]:
    """Their parts, written so that they can stand in one condition. A search judges a plain column on its mean."""
    texts = [test.text for expectation in expectations for test in expectation.outcome_tests]
    comparisons = [comparison for expectation in expectations for comparison in expectation.comparisons]
    only_means = all(comparison.aggregate in ("", "mean") for comparison in comparisons)
    for comparison in comparisons:
        subject = comparison.column if only_means else f"{comparison.aggregate or 'mean'}({comparison.column})"
        texts.append(f"{subject} {comparison.operator} {comparison.limit:.12g}")
    return texts


def search(question: Question, folder: Path, run: Callable[[Scenario, Path], Results]) -> Answer:
    _check_same_score(folder)
    rows: dict[float, list[Row]] = {}
    easy, hard = question.ends
    numbers = _between(easy, hard, _GRID - 2, with_ends=True)
    for number in range(1, _NARROWINGS + 2):
        results = run(question.scenario_for(numbers), round_folder(folder, number))
        if name := results.manifest.changed_file(Manifest.read(round_folder(folder, 1))):
            raise InputError(f"{name} has changed since the first round", "search into a new folder", str(folder))
        found = results.rows()
        for value in numbers:
            rows[value] = [row for row in found if row.values[question.name] == question.written(value)]
        answer = _answer(question, rows, easy > hard)
        if number == 1 and not question.ordered and answer.probes[-1].holds and not answer.probes[0].holds:
            easy, hard = hard, easy
            answer = _answer(question, rows, easy > hard)
        answer.write(folder)
        miss = next((index for index, probe in enumerate(answer.probes) if not probe.holds), 0)
        numbers = _between(answer.probes[miss - 1].number, answer.probes[miss].number, _INNER) if miss else []
        if not (numbers := [value for value in numbers if value not in rows]):
            break
    return answer


def _check_same_score(folder: Path) -> None:
    """Another version of the score would lead a search to other values, and overwrite its answer."""
    first = round_folder(folder, 1)
    if (first / manifest.FILE).exists() and (stored := Results(first).manifest.score_version) != qoe.VERSION:
        cause = f"this search holds version {stored} of the score, and cannot go on with version {qoe.VERSION}"
        raise InputError(cause, "search again into a new folder", str(folder))


def _between(first: float, last: float, count: int, with_ends: bool = False) -> list[float]:
    """Evenly spaced, on a logarithmic scale if the range is wide, and rounded to what one would type."""
    wide = min(first, last) > 0 and max(first, last) >= 20 * min(first, last)
    shares = [step / (count + 1) for step in range(1, count + 1)]
    exact = [first * (last / first) ** share if wide else first + (last - first) * share for share in shares]
    inner = [value for number in exact if min(first, last) < (value := float(f"{number:.3g}")) < max(first, last)]
    return list(dict.fromkeys([first, *inner, last] if with_ends else inner))


def _answer(question: Question, rows: dict[float, list[Row]], falling: bool) -> Answer:
    condition, numbers = question.condition, sorted(rows, reverse=falling)
    clients = [c.name for c in question.scenario.settings.clients if condition.applies({"client": c.name})]
    # By place, repeat and client.
    kept: list[defaultdict[int, dict[str, Row]]] = [defaultdict(dict) for _ in numbers]
    for place, number in enumerate(numbers):
        for row in rows[number]:
            if row.valid and row.client in clients:
                kept[place][row.repeat - 1][row.client] = row
        if not kept[place]:
            problem = next((row.problems[0] for row in rows[number] if row.problems), "")
            raise Error(f"no run at {question.written(number)} was valid: {problem}")

    def worst(place: int, repeats: Sequence[int], comparison: Comparison) -> list[float] | None:
        """A value for each repeat, of the client that is furthest from meeting it, as a gate judges each client.

        None if a run lacks it: what was not measured meets no condition.
        """
        runs = [kept[place][n] for n in repeats if n in kept[place]]
        found = [[v for run in runs if (v := run[c].measures.get(comparison.column)) is not None] for c in clients]
        if not runs or any(len(values) < len(runs) for values in found):
            return None
        return min(found, key=lambda values: comparison.margin(comparison.value_of(values)))

    def share_meeting(place: int, repeats: Sequence[int], test: OutcomeTest) -> float:
        """The share of the runs in which every client meets the test."""
        runs = [kept[place][n].values() for n in repeats if n in kept[place]]
        met = sum(all(test.holds(row.outcome.name if row.outcome else None) for row in run) for run in runs)
        return met / len(runs) if runs else 0.0

    def holds(place: int, repeats: Sequence[int]) -> bool:
        if any(share_meeting(place, repeats, test) < 1 for test in condition.outcome_tests):
            return False
        found = ((comparison, worst(place, repeats, comparison)) for comparison in condition.comparisons)
        return all(values and comparison.holds(comparison.value_of(values)) for comparison, values in found)

    every = range(question.repeats)
    probes = []
    for place, number in enumerate(numbers):
        means: dict[str, float | None] = {}
        widths: dict[str, float | None] = {}
        for test in condition.outcome_tests:
            means[test.text] = share_meeting(place, every, test)
            widths[test.text] = None
        for comparison in condition.comparisons:
            name = figure_name(comparison)
            samples = worst(place, every, comparison)
            means[name] = comparison.value_of(samples) if samples else None
            widths[name] = estimate(samples).ci95 if samples and name == comparison.column else None
        met = sum(holds(place, [repeat]) for repeat in every)
        probes.append(
            Probe(question.written(number), number, holds(place, every), len(kept[place]), met, means, widths)
        )
    threshold = find_threshold(len(numbers), question.repeats, holds)

    def at(place: int) -> str | None:
        return probes[place].value if 0 <= place < len(probes) else None

    return Answer(
        question.name,
        question.unit,
        condition.text,
        at(threshold.first_miss - 1),
        at(threshold.first_miss),
        (at(threshold.earliest - 1), at(threshold.latest)) if question.repeats > 1 else None,
        [probes[place].value for place in threshold.holds_again],
        question.repeats,
        len({row.run for found in rows.values() for row in found if not row.valid}),
        probes,
        clients,
        len({row.run for found in rows.values() for row in found if row.is_unexplained}),
    )
