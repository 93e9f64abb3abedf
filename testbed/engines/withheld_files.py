"""Tells the user of the files that a player asked for, and that a served folder withheld."""

from collections.abc import Iterable

from testbed.redaction import printable
from testbed.results.problems import Problem
from testbed.scenario.served_folder import ServedFolder

_KIND = "file_withheld"
_MOST_NAMED = 10


def problems_of(folders: Iterable[ServedFolder]) -> tuple[list[Problem], list[Problem]]:
    """The failures and the warnings. A run that lacked media or a script fails, since its score would be wrong."""
    failures = []
    warnings = []
    for folder in folders:
        for file in folder.withheld.values():
            name = printable(str(folder.folder / file.name), 300)
            problem = Problem(_KIND, f"{name} was asked for, and is not served: {file.reason} ({file.fix})")
            if file.affects_playback:
                failures.append(problem)
            else:
                warnings.append(problem)
    return failures[:_MOST_NAMED], warnings[:_MOST_NAMED]
