"""How a scenario's traces were read. Those of a set are reported by kind, so that hundreds take a few lines."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from testbed.errors import InputError
from testbed.inputs import units
from testbed.scenario.description import traces_of
from testbed.scenario.file_set import some_of
from testbed.scenario.profile import TraceUse
from testbed.scenario.schema import Settings
from testbed.scenario.trace import mean_bps
from testbed.scenario.trace_formats import LOW_BPS

_MAX_LINES = 20
_FIGURES = re.compile(r" (?:is|are) read as ([0-9][^:]* at [^:]*): ")


class _Measured(NamedTuple):
    duration_s: float
    mean_bps: float
    short: bool


class TraceSurvey:
    """Keeps a few numbers of each trace, and never the trace."""

    def __init__(self) -> None:
        self._readings: dict[str, None] = {}
        self._read_alike: defaultdict[str, dict[str, _Measured]] = defaultdict(dict)
        self._warned_alike: defaultdict[str, dict[str, str]] = defaultdict(dict)
        # By a trace's place in the scenario, a key and its value: a file for each unit that the key overrides.
        self._overridden: defaultdict[tuple[int, str, str], dict[str | None, str]] = defaultdict(dict)

    def add(self, settings: Settings, swept: Mapping[TraceUse, str]) -> None:
        """`swept` has the label of each of its traces that is from a set."""
        for place, use in enumerate(traces_of(settings)):
            file = use.read()
            label = swept.get(use, Path(use.file).name)
            duration_s = file.down.duration_s
            bps = mean_bps(file.down)
            warnings = list(file.warnings)
            if bps * use.scale < LOW_BPS <= bps:
                warnings.append(f"its mean is {units.show_rate(bps)}, and `scale` leaves too little for any video")
            for warning in warnings:
                self._warned_alike[re.sub(r"[0-9.]+", "", warning)].setdefault(label, warning)
            if use in swept:
                short = duration_s - use.offset_s < settings.duration_s
                self._read_alike[file.reading.partition("; not used: ")[0]][label] = _Measured(duration_s, bps, short)
            else:
                reading = f"trace {label} is read as {duration_s:g} s at {units.show_rate(bps)}: {file.reading}"
                self._readings[reading] = None
            for key, unit in (("rate_unit", use.rate_unit), ("time_unit", use.time_unit)):
                if unit:
                    self._overridden[place, key, unit].setdefault(dict(file.overridden).get(key), use.file)

    def check_units(self) -> None:
        """Raises InputError if a unit that is set for swept traces contradicts the header of only some of them."""
        for (_, key, unit), files in self._overridden.items():
            for stated, file in files.items():
                if stated and len(files) > 1:
                    cause = f"this trace is in {stated} by its header, but `{key}` says {unit} for all swept traces"
                    fix = f"remove `{key}` and name the unit in each file's header, or sweep the two kinds apart"
                    raise InputError(cause, fix, file)

    def readings(self) -> tuple[str, ...]:
        return _first([*self._readings, *self._readings_of_sets()], "readings")

    def warnings(self) -> tuple[str, ...]:
        lines = []
        for alike in self._warned_alike.values():
            first, *others = alike
            likewise = f". Likewise {some_of(others)}" if others else ""
            lines.append(f"trace {first}: {alike[first]}{likewise}")
        return _first(lines, "warnings")

    def _readings_of_sets(self) -> Iterator[str]:
        for reading, alike in self._read_alike.items():
            lengths_s, means_bps, short = zip(*alike.values(), strict=True)
            lengths = " to ".join(dict.fromkeys(f"{pick(lengths_s):g} s" for pick in (min, max)))
            means = " to ".join(dict.fromkeys(units.show_rate(pick(means_bps)) for pick in (min, max)))
            first = next(iter(alike))
            which = f"{len(alike)} traces, such as {first}, are" if len(alike) > 1 else f"trace {first} is"
            looping = f"; {sum(short)} shorter than the run, and a trace loops" if any(short) else ""
            yield f"{which} read as {lengths} at {means}: {reading}{looping}"


def check_same_readings(stored_notes: Sequence[str], readings: Sequence[str], folder: Path) -> None:
    """Raises InputError if the release that made the stored runs read a trace with another length or mean."""
    figures = {found[1] for found in map(_FIGURES.search, readings) if found}
    for note in stored_notes:
        if (found := _FIGURES.search(note)) and found[1] not in figures:
            cause = f"this version reads a trace differently than the stored runs did, where {note[: found.end(1)]}"
            raise InputError(cause, "run into a new folder", str(folder))


def _first(lines: list[str], what: str) -> tuple[str, ...]:
    more = len(lines) - _MAX_LINES
    if more <= 0:
        return tuple(lines)
    return (*lines[:_MAX_LINES], f"and {more} more {what} of traces; see `testbed trace FILE`")
