"""How a session came out."""

from dataclasses import dataclass

from testbed.scenario.metrics import OUTCOMES

PLAYED, NOT_STARTED, START_FAILURE, PLAYBACK_FAILURE = OUTCOMES
# The kind of a NOT_STARTED that is nobody's failure: the run was over before a first frame was due.
SHORT_RUN = "short_run"


@dataclass(frozen=True, slots=True)
class Outcome:
    """`name` is one of OUTCOMES. Any but PLAYED has a `cause` in words, its `kind`, and the time from which it held.

    It is `by_link` if the scenario's link explains it.
    """

    name: str
    kind: str = ""
    cause: str = ""
    time_s: float | None = None
    by_link: bool = False

    @property
    def is_unexplained(self) -> bool:
        """Whether the player failed for a reason other than the link, which makes the exit status 1."""
        return self.name != PLAYED and not self.by_link and self.kind != SHORT_RUN
