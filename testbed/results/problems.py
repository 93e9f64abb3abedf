"""Problems and warnings, each with a kind that a program can test."""

from typing import NamedTuple

from testbed.errors import Error, InputError, MachineError, describe_failure

# Older releases stored only the text.
UNKNOWN = "unknown"
# These mean that the host was too busy, or paused. They say nothing of the player, and another attempt may be valid.
HOST_KINDS = frozenset(
    {
        "browser_overload",
        "host_stall",
        "late_packets",
        "late_timer",
        "link_rate",
        "lost_outside_link",
        "router_overload",
        "slow_receiver",
        "slow_sender",
        "socket_overflow",
    }
)


class Problem(NamedTuple):
    """Something that failed a run, made it invalid, or is worth a warning. The wording of `text` may change."""

    kind: str
    text: str

    def about(self, name: str) -> "Problem":
        """The same problem, with the name of a client or an agent before its text."""
        return Problem(self.kind, f"{name}: {self.text}")


class RunError(Error):
    """Ends a run, with a problem of this kind."""

    def __init__(self, kind: str, cause: str, mend: str = "") -> None:
        super().__init__(cause, mend)
        self.kind = kind
        # Unpickling calls the class with these.
        self.args = (kind, self.cause, self.mend)


def problem_of(error: Exception) -> Problem:
    """The problem of a run that this exception ended."""
    text = describe_failure(error)
    if isinstance(error, RunError):
        return Problem(error.kind, text)
    if isinstance(error, InputError):
        return Problem("bad_input", text)
    if isinstance(error, MachineError | OSError):
        return Problem("machine_error", text)
    if isinstance(error, Error):
        return Problem("run_error", text)
    return Problem("internal_error", text)
