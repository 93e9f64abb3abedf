"""The files of a search: a result folder for each round, and the answer."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from testbed.quality import qoe
from testbed.results.files import replace_file
from testbed.scenario.expectation import Comparison

FORMAT_VERSION = 1
FILE = "search.json"


@dataclass(frozen=True, slots=True)
class Probe:
    """One value that was tried. `met` counts the single runs that would pass.

    `means` has each comparison's figure under its `figure_name`, and under the text of a test of `outcome` the share
    of runs that meet it. Only a mean has a `ci95`.
    """

    value: str
    number: float
    holds: bool
    runs: int
    met: int
    means: dict[str, float | None]
    ci95: dict[str, float | None]


@dataclass(frozen=True, slots=True)
class Answer:
    """Probes go from the easy end to the hard one. A value is None where it lies outside the range that was searched.

    The true boundary is between the two values of `interval95`, which one repeat alone cannot give. The condition must
    hold for each of `clients`, and a probe's means are those of the one that is furthest from it.
    `unexplained_failures` counts the valid runs in which a player failed for a reason other than the link.
    """

    name: str
    unit: str
    condition: str
    last_holding: str | None
    first_missing: str | None
    interval95: tuple[str | None, str | None] | None
    holds_again: list[str]
    repeats: int
    runs_left_out: int
    probes: list[Probe]
    clients: list[str]
    unexplained_failures: int = 0

    def write(self, folder: Path) -> None:
        versions = {"format_version": FORMAT_VERSION, "score_version": qoe.VERSION}
        replace_file(folder / FILE, json.dumps(versions | asdict(self), indent=1) + "\n")


def figure_name(comparison: Comparison) -> str:
    """The column's name for its mean, and a name such as `p5(mos)` for another aggregate."""
    return comparison.column if comparison.aggregate == "mean" else comparison.subject


def round_folder(folder: Path, number: int) -> Path:
    return folder / f"round-{number}"
