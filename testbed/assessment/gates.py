"""Whether stored results pass: every run there, done and valid, and every expectation met."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Literal
from xml.etree import ElementTree

from testbed.results.files import replace_file
from testbed.results.store import Results, Row
from testbed.scenario.expectation import Expectation, parse_expectation
from testbed.scenario.metrics import metric

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


@dataclass(frozen=True, slots=True)
class Check:
    """`rule` is an expectation as written, or "runs". A `failure` missed it; an `error` gave nothing to judge."""

    rule: str
    case: str
    outcome: Literal["passed", "failure", "error"]
    message: str = ""


def checks_of(results: Results, rows: Sequence[Row]) -> list[Check]:
    runs = {row.run: row for row in rows}
    checks = []
    for name, row in runs.items():
        fault = f"{'failed' if row.status == 'failed' else 'invalid'}: {'; '.join(row.problems)}"
        checks.append(Check("runs", name, "passed") if row.valid else Check("runs", name, "error", fault))
    if (missing := results.manifest.runs - len(runs)) > 0:
        checks.append(Check("runs", "all", "error", f"{missing} of {results.manifest.runs} runs are missing"))
    for expectation in map(parse_expectation, results.manifest.expect):
        checks += _judge(expectation, rows)
    return checks


def _judge(expectation: Expectation, rows: Sequence[Row]) -> Iterator[Check]:
    of_mean = expectation.comparisons[0].of_mean
    cases: defaultdict[str, list[Row]] = defaultdict(list)
    for row in rows:
        if expectation.applies({**row.values, "client": row.client}):
            condition = " ".join(f"{name}={value}" for name, value in row.values.items()) or "all runs"
            cases[f"{condition if of_mean else row.run}, {row.client}"].append(row)
    for case, members in cases.items():
        valid = [row for row in members if row.valid]
        if not valid:
            yield Check(expectation.text, case, "error", "no valid run to judge")
            continue
        missed = []
        for comparison in expectation.comparisons:
            values = [value for row in valid if (value := row.measures.get(comparison.column)) is not None]
            # A run that never recovered has no recovery time, and must not improve the mean by dropping out of it.
            mean = round(fmean(values), 9) if len(values) == len(valid) else None
            if not comparison.holds(mean):
                where = f" in {len(valid) - len(values)} of {len(valid)} runs" if of_mean else ""
                if mean is None:
                    missed.append(f"{comparison.column} was not measured{where}")
                else:
                    # Rounded to the metric's decimals, a narrow miss would read as the limit itself.
                    missed.append(f"{comparison.column} is {metric(comparison.column).with_unit(f'{mean:g}')}")
        yield Check(expectation.text, case, "failure" if missed else "passed", ", ".join(missed))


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
