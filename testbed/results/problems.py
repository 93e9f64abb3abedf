"""Problems and warnings, each with a kind that a program can test."""

from typing import NamedTuple


class Problem(NamedTuple):
    """Something that failed a run, made it invalid, or is worth a warning. The wording of `text` may change."""

    kind: str
    text: str
