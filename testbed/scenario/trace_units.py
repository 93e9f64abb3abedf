"""The units of a trace's times and rates: as the file names them, or where only one unit is plausible."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median

from testbed.inputs import units
from testbed.inputs.table import words_of

_TIMES = {
    name: (spelt.split()[0], seconds)
    for spelt, seconds in {
        "ns nsec nanos nanosecond nanoseconds": 1e-9,
        "µs μs us usec usecs micros microsecond microseconds": 1e-6,
        "ms msec msecs millis millisec millisecond milliseconds": 1e-3,
        "s sec secs second seconds": 1.0,
        "min mins minute minutes": 60.0,
        "h hr hour hours": 3600.0,
        "days": 86_400.0,
    }.items()
    for name in spelt.split()
}
_RATE = re.compile(
    r"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z])|(?i:(?<=put)|(?<=rate)|(?<=width)|(?<=bw)|(?<=load)|(?<=[rt]x)))"
    r"(?i:(?P<prefix>kilo|mega|giga|[kmg]i?)?[ _]?(?P<what>bits?|bytes?|b)"
    r"(?P<per>ps|(?: ?/ ?|[ _-]?per[ _-]?|[_-])s(?:ec(?:ond)?)?|Sec)?)"
    r"(?![a-z])(?!(?<=[A-Z])[A-Z])"
)
_POWERS = {"": 0, "k": 1, "m": 2, "g": 3}
# Unix time from 1990 to 2100.
_EPOCH_S = 6e8, 4.1e9
# Spreadsheets count days from 1900. These are 1998 to 2099.
_SERIAL_DAYS = 36_000, 73_000
# The plausible mean rates of a link that carries video.
LOWEST_MEAN_BPS = 50e3
HIGHEST_MEAN_BPS = 10e9
_CUMULATIVE = "cumulative "
_PER_ROW = " per row"


@dataclass(frozen=True, slots=True)
class Unit:
    """`size` is in seconds or bits a second; or in bits, for an `amount` of data."""

    name: str
    size: float
    amount: bool = False
    # Bytes or bits: the B of kBps is often meant as bits, and the b of size_kb as bytes.
    ambiguous: bool = False
    # Whether amounts are a counter, if that is stated.
    cumulative: bool | None = None
    # Bits without "per second", which are a rate in `throughput_kb`, and need not be in `size_kb`.
    bare_bits: bool = False


SECONDS = Unit("s", 1.0)
MBIT_S = Unit("Mbit/s", 1e6)
# The units in which traces that name none are published.
_UNNAMED_RATES = (MBIT_S, Unit("kbit/s", 1e3), Unit("bytes/s", 8), Unit("bit/s", 1))


def time_unit(text: str) -> Unit | None:
    found = _TIMES.get(text.strip().lower())
    return Unit(*found) if found else None


def time_unit_in(name: str) -> Unit | None:
    for word in name_words(name):
        if unit := time_unit(word):
            return unit
    return None


def name_words(name: str) -> list[str]:
    """Returns the words of a column's name, without its unit of rate. TIMEMS has time and ms."""
    plain = _RATE.sub(lambda found: " " if _rate(found) else found[0], name[:200])
    words: list[str] = []
    for word in words_of(plain):
        joined = re.fullmatch(r"(timestamp|time|duration)(.+)", word)
        words += joined.groups() if joined and time_unit(joined[2]) else [word]
    return words


def rate_unit(text: str) -> Unit | None:
    """Returns the unit that the whole text names, such as kbit/s, bytes, bytes per row or cumulative bytes."""
    text = text.strip()
    plain = text.removeprefix(_CUMULATIVE) if text.startswith(_CUMULATIVE) else text.removesuffix(_PER_ROW)
    found = _RATE.fullmatch(plain)
    unit = _rate(found) if found else None
    if not unit or plain == text:
        return unit
    if not unit.amount and not unit.bare_bits:
        return None
    name = text.replace(plain, unit.name.removesuffix("/s") if unit.name != "bit/s" else "bits", 1)
    return Unit(name, unit.size, amount=True, cumulative=text.startswith(_CUMULATIVE))


def rate_unit_in(name: str) -> Unit | None:
    found = filter(None, map(_rate, _RATE.finditer(name[:200])))
    return min(found, key=lambda unit: unit.amount or unit.bare_bits, default=None)


def _rate(found: re.Match[str]) -> Unit | None:
    prefix = (found["prefix"] or "").lower()
    what = found["what"]
    per = found["per"] or ""
    if what.lower() in ("b", "bit") and not prefix and per.lower() in ("", "_s", "-s"):
        return None
    if prefix[1:] == "i":
        size = 1024 ** _POWERS[prefix[0]]
        shown = prefix[0].upper() + "i"
    else:
        size = 1000 ** _POWERS[prefix[:1]]
        shown = prefix[:1].upper().replace("K", "k")
    if not what.lower().startswith("byte") and (what != "B" or per == "PS"):
        return Unit(f"{shown}bit/s", size, bare_bits=not per)
    name = f"{shown}B" if shown else "bytes"
    if not per:
        return Unit(name, size * 8, amount=True)
    return Unit(f"{name}/s", size * 8, ambiguous=what == "B" and per in ("ps", "/S"))


def infer_rate_unit(rates: Sequence[float]) -> Unit:
    """Returns the unit of rates that name none. Raises ValueError, with the cause, if it is not certain.

    Only Mbit/s is ever inferred, so the files of one data set cannot be read in different units.
    """
    mean = fmean([rate for rate in rates if rate] or [0.0])
    plausible = [unit for unit in _UNNAMED_RATES if LOWEST_MEAN_BPS <= mean * unit.size <= HIGHEST_MEAN_BPS]
    if mean * 1e3 < LOWEST_MEAN_BPS:
        return MBIT_S
    cause = f"the rates have no unit, and a mean of {mean:.6g}"
    if len(plausible) > 1:
        means = " or ".join(f"{units.show_rate(mean * unit.size)} (in {unit.name})" for unit in plausible)
        cause += f" could be {means}"
    raise ValueError(cause)


def infer_time_unit(times: Sequence[float]) -> Unit:
    """Returns the unit of times that name none. Raises ValueError, with the cause, if it is not certain.

    A date shows its unit by its size. Of other times only seconds are ever inferred, for the same reason as above.
    """
    step = median([abs(after - before) for before, after in pairwise(times) if after != before] or [1.0])
    span = max(times) - min(times)
    for name in ("s", "ms", "us", "ns"):
        unit = Unit(*_TIMES[name])
        # A clock that has run for weeks in milliseconds is as large as Unix time in seconds, but has longer steps.
        if _EPOCH_S[0] < times[0] * unit.size < _EPOCH_S[1] and (name != "s" or step < 100 or step % 60 == 0):
            return unit
    if _SERIAL_DAYS[0] < times[0] < _SERIAL_DAYS[1] and step < 0.05:
        if step < 1e-3:
            return Unit(*_TIMES["days"])
        raise ValueError(f"the times have no unit, and {times[0]:.10g} could be seconds or a spreadsheet's days")
    if (step >= 100 and span >= 1000) or (step >= 10 and span >= 10_000):
        raise ValueError(f"the times have no unit, and steps of {step:.6g} could be seconds, or ms or less")
    return SECONDS
