"""How a scenario's traces were read. Those of a set are told by kind, so that hundreds take a few lines."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from testbed.inputs import units
from testbed.scenario.description import describe_traces
from testbed.scenario.file_set import some_of
from testbed.scenario.profile import TraceUse
from testbed.scenario.schema import Settings
from testbed.scenario.trace import mean_bps

_MOST_TOLD = 20


class _Measured(NamedTuple):
    duration_s: float
    mean_bps: float
    short: bool


class TraceSurvey:
    """It keeps a few numbers of each trace, and never the trace."""

    def __init__(self) -> None:
        self._readings: dict[str, None] = {}
        self._doubts: dict[str, None] = {}
        self._read_alike: defaultdict[str, dict[str, _Measured]] = defaultdict(dict)
        self._doubted_alike: defaultdict[str, dict[str, str]] = defaultdict(dict)

    def add(self, settings: Settings, swept: Mapping[TraceUse, str]) -> None:
        """`swept` has the label of each of its traces that is from a set."""
        labels = {f"trace {Path(use.file).name}": label for use, label in swept.items()}
        for reading, doubts in describe_traces(settings):
            if name := next((name for name in labels if reading.startswith(f"{name} is read as ")), None):
                for doubt in (doubt.removeprefix(f"{name}: ") for doubt in doubts):
                    self._doubted_alike[re.sub(r"[0-9.]+", "", doubt)].setdefault(labels[name], doubt)
            else:
                self._readings[reading] = None
                self._doubts |= dict.fromkeys(doubts)
        for use, label in swept.items():
            file = use.read()
            short = file.down.duration_s - use.offset_s < settings.duration_s
            reading = file.reading.partition("; not used: ")[0]
            self._read_alike[reading][label] = _Measured(file.down.duration_s, mean_bps(file.down), short)

    def readings(self) -> tuple[str, ...]:
        return _first([*self._readings, *self._readings_of_sets()], "readings")

    def doubts(self) -> tuple[str, ...]:
        lines = list(self._doubts)
        for (label, doubt), *others in (alike.items() for alike in self._doubted_alike.values()):
            lines.append(f"trace {label}: {doubt}" + f". Likewise {some_of(list(dict(others)))}" * bool(others))
        return _first(lines, "doubts")

    def _readings_of_sets(self) -> Iterator[str]:
        for reading, alike in self._read_alike.items():
            lengths_s, means_bps, short = zip(*alike.values(), strict=True)
            lengths = " to ".join(dict.fromkeys(f"{pick(lengths_s):g} s" for pick in (min, max)))
            means = " to ".join(dict.fromkeys(units.show_rate(pick(means_bps)) for pick in (min, max)))
            first = next(iter(alike))
            which = f"{len(alike)} traces, such as {first}, are" if len(alike) > 1 else f"trace {first} is"
            looping = f"; {sum(short)} shorter than the run, and a trace loops" * any(short)
            yield f"{which} read as {lengths} at {means}: {reading}{looping}"


def _first(lines: list[str], what: str) -> tuple[str, ...]:
    more = len(lines) - _MOST_TOLD
    return (*lines[:_MOST_TOLD], *[f"and {more} more {what} of traces; see `testbed trace FILE`"] * (more > 0))
