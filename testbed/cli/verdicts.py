"""What `run`, `search` and `confirm` print of failed players and of expectations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from testbed.assessment.gates import Check
    from testbed.results.store import Row

_MAX_LINES = 60


def print_outcomes(rows: Sequence["Row"]) -> None:
    """A line for each cause of an outcome other than `played`."""
    from testbed.report import outcomes
    from testbed.report.groups import groups_of

    colour = "red" if any(row.is_unexplained for row in rows) else "yellow"
    for line in outcomes.findings_of(groups_of(rows)):
        click.secho(line, fg=colour)


def print_misses(checks: Sequence["Check"]) -> None:
    """A line for each check that did not pass. Failed players are left to `print_outcomes`, which groups them."""
    from testbed.assessment.gates import RUNS

    misses = [check for check in checks if check.outcome != "passed" and not check.is_player_failure]
    for check in misses[:_MAX_LINES]:
        line = f"{check.case}: {check.message}"
        if check.rule != RUNS:
            verdict = "missed" if check.outcome == "failure" else "not measured"
            line = f"{verdict} {check.rule}: {line}"
        click.secho(line, fg="red")
    if len(misses) > _MAX_LINES:
        click.secho(f"and {len(misses) - _MAX_LINES} more", fg="red")
