"""The files of a search: a result folder for each round, and the answer."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from testbed.quality import qoe
from testbed.results.files import replace_file

FORMAT_VERSION = 1
FILE = "search.json"


@dataclass(frozen=True, slots=True)
class Probe:
    """One value that was tried. `means` and `ci95` are by column, and `met` counts the single runs that would pass."""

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

    def write(self, folder: Path) -> None:
        versions = {"format_version": FORMAT_VERSION, "score_version": qoe.VERSION}
        replace_file(folder / FILE, json.dumps(versions | asdict(self), indent=1) + "\n")


def round_folder(folder: Path, number: int) -> Path:
    return folder / f"round-{number}"
