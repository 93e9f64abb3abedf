"""How a session came out, and whether the link explains it."""

from collections.abc import Sequence

from testbed.assessment.viewing import Viewing
from testbed.results.outcomes import NOT_STARTED, PLAYED, Outcome
from testbed.results.rows import LinkStretch


def outcome_of(viewing: Viewing, link: Sequence[LinkStretch]) -> Outcome:
    if viewing.first_picture_s is None:
        return Outcome(NOT_STARTED, "loading", "it was still loading", viewing.start_s, True)
    return Outcome(PLAYED)
