"""Whether stored results pass: every run there and valid, no player failed by itself, every expectation met."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Literal
from xml.etree import ElementTree

from testbed.redaction import printable
from testbed.results.files import replace_file
from testbed.results.outcomes import PLAYED, Outcome
from testbed.results.store import Results, Row
from testbed.scenario.expectation import Comparison, Expectation, OutcomeTest, parse_expectation
from testbed.scenario.metrics import metric

# The rule of the checks that every result has: each run is there and valid, and no player failed by itself.
RUNS = "runs"
_MAX_CAUSE = 300
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True, slots=True)
class Check:
    """`rule` is an expectation as written, or RUNS. A `failure` missed it; an `error` gave nothing to judge."""

    rule: str
    case: str
    outcome: Literal["passed", "failure", "error"]
    message: str = ""

    @property
    def is_player_failure(self) -> bool:
        """Whether it is that of a valid run in which a player failed for a reason other than the link."""
        return self.rule == RUNS and self.outcome == "failure"


@dataclass
class _Case:
    """The rows that are judged together, and the comparisons that they must meet."""

    rows: list[Row]
    comparisons: list[Comparison] = field(default_factory=list)


def checks_of(results: Results, rows: Sequence[Row]) -> list[Check]:
    runs: defaultdict[str, list[Row]] = defaultdict(list)
    for row in rows:
        runs[row.run].append(row)
    checks = [_check_run(name, clients) for name, clients in runs.items()]
    if (missing := results.manifest.runs - len(runs)) > 0:
        checks.append(Check(RUNS, "all", "error", f"{missing} of {results.manifest.runs} runs are missing"))
    file_set = pooled_set(results.manifest.sets, results.manifest.trace_set)
    for expectation in map(parse_expectation, results.manifest.expect):
        checks += judge(expectation, rows, file_set)
    return checks


def pooled_set(sets: Mapping[str, Sized], trace_set: str | None) -> str | None:
    """The swept name whose files are pooled by every aggregate but the mean: the trace set, or the largest set."""
    if trace_set and len(sets[trace_set]) > 1:
        return trace_set
    several = [name for name, files in sets.items() if len(files) > 1]
    return max(several, key=lambda name: len(sets[name]), default=None)


def cause_of(outcome: Outcome) -> str:
    """The cause as one line of plain text, without the secrets of any URL. A page may have written it."""
    return printable(outcome.cause, _MAX_CAUSE).rstrip(".") or "no cause is known"


def _in_words(outcome: Outcome) -> str:
    return outcome.name if outcome.name == PLAYED else f"{outcome.name}: {cause_of(outcome)}"


def _check_run(name: str, rows: Sequence[Row]) -> Check:
    first = rows[0]
    if not first.valid:
        state = "failed" if first.status == "failed" else "invalid"
        return Check(RUNS, name, "error", f"{state}: {'; '.join(first.problems)}")
    failures = [f"{row.client}: {_in_words(row.outcome)}" for row in rows if row.outcome and row.is_unexplained]
    return Check(RUNS, name, "failure" if failures else "passed", "; ".join(failures))


def judge(expectation: Expectation, rows: Sequence[Row], file_set: str | None = None) -> Iterator[Check]:
    """A check for each run, condition or set of files that the expectation is about, and for each client."""
    picked = [row for row in rows if expectation.applies({**row.values, "client": row.client})]
    cases: dict[str, _Case] = {}
    for comparison in expectation.comparisons:
        for name, members in _gathered(picked, comparison.aggregate, file_set).items():
            cases.setdefault(name, _Case(members)).comparisons.append(comparison)
    if not expectation.comparisons:
        cases = {name: _Case(members) for name, members in _gathered(picked, "", file_set).items()}
    for name, case in cases.items():
        yield _check_case(expectation, name, case, file_set)


def _gathered(rows: Sequence[Row], aggregate: str, file_set: str | None) -> dict[str, list[Row]]:
    """The rows that this aggregate is over, by the name of their case."""
    cases: defaultdict[str, list[Row]] = defaultdict(list)
    for row in rows:
        values = dict(row.values)
        if file_set and aggregate != "mean":
            values[file_set] = "*"
        condition = " ".join(f"{name}={value}" for name, value in values.items()) or "all runs"
        cases[f"{condition if aggregate else row.run}, {row.client}"].append(row)
    return cases


def _check_case(expectation: Expectation, name: str, case: _Case, file_set: str | None) -> Check:
    rule = expectation.text
    valid = [row for row in case.rows if row.valid]
    if not valid:
        return Check(rule, name, "error", "no valid run to judge")
    misses = [_outcome_miss(test, valid) for test in expectation.outcome_tests]
    misses += [_comparison_miss(comparison, valid, file_set) for comparison in case.comparisons]
    if missed := list(dict.fromkeys(filter(None, misses))):
        return Check(rule, name, "failure", ", ".join(missed))
    if left_out := len(case.rows) - len(valid):
        # The run that is left out might have been the worst.
        return Check(rule, name, "error", f"no valid result of {left_out} of {len(case.rows)} runs")
    return Check(rule, name, "passed")


def _share(count: int, rows: Sequence[Row]) -> str:
    return f" in {count} of {len(rows)} runs" if len(rows) > 1 else ""


def _outcome_miss(test: OutcomeTest, rows: Sequence[Row]) -> str:
    """Why the rows miss the test. Empty if they meet it."""
    missing = [row.outcome for row in rows if not test.holds(row.outcome.name if row.outcome else None)]
    if not missing:
        return ""
    first = missing[0]
    if first is None:
        return f"outcome was not measured{_share(missing.count(None), rows)}"
    alike = sum(other is not None and other.name == first.name for other in missing)
    cause = "" if first.name == PLAYED else f" ({cause_of(first)})"
    return f"outcome is {first.name}{_share(alike, rows)}{cause}"


def _comparison_miss(comparison: Comparison, rows: Sequence[Row], file_set: str | None) -> str:
    """Why the rows miss the comparison. Empty if they meet it."""
    by_file: defaultdict[str, list[float]] = defaultdict(list)
    for row in rows:
        if (value := row.measures.get(comparison.column)) is not None:
            by_file[row.values[file_set] if file_set else ""].append(value)
    samples = [value for values in by_file.values() for value in values]
    # A run that never recovered has no recovery time, and must not improve an aggregate by dropping out of it.
    if lacking := len(rows) - len(samples):
        return f"{comparison.column} was not measured{_share(lacking, rows)}"
    if comparison.percent is not None and len(by_file) > 1:
        samples = [fmean(repeats) for repeats in by_file.values()]
    found = comparison.value_of(samples)
    if comparison.holds(found):
        return ""
    subject = comparison.column if comparison.aggregate == "mean" else comparison.subject
    # Rounded to the metric's decimals, a narrow miss would read as the limit itself.
    return f"{subject} is {metric(comparison.column).with_unit(f'{found:g}')}"


def write_junit(path: Path, suites: dict[str, list[Check]]) -> None:
    root = ElementTree.Element("testsuites")
    for name, checks in suites.items():
        failures, errors = (str(sum(check.outcome == outcome for check in checks)) for outcome in ("failure", "error"))
        suite = ElementTree.SubElement(
            root, "testsuite", name=name, tests=str(len(checks)), failures=failures, errors=errors
        )
        for check in checks:
            case = ElementTree.SubElement(suite, "testcase", classname=name, name=f"{check.rule}: {check.case}")
            if check.outcome != "passed":
                ElementTree.SubElement(case, check.outcome, message=check.message)
    ElementTree.indent(root)
    text = _NOT_IN_XML.sub("?", ElementTree.tostring(root, "unicode"))
    path.parent.mkdir(parents=True, exist_ok=True)
    replace_file(path, f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n')
