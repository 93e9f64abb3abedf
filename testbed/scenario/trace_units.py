"""The units of a trace's times and rates: as a header or a cell names them, or as their size suggests."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import median

from testbed.inputs.table import words_of

_TIMES = {
    name: (spelt.split()[0], seconds)
    for spelt, seconds in {
        "ns nsec nanos nanosecond nanoseconds": 1e-9,
        "µs μs us usec usecs micros microsecond microseconds": 1e-6,
        "ms msec msecs millis millisec millisecond milliseconds": 1e-3,
        "s sec secs second seconds sekunden secondes segundos": 1.0,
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


@dataclass(frozen=True, slots=True)
class Unit:
    """`size` is in seconds or bits a second; or in bits, for an `amount` that a row's interval carried."""

    name: str
    size: float
    amount: bool = False
    # The B of kBps is often meant as bits.
    unsure: bool = False


def time_unit(text: str) -> Unit | None:
    return Unit(*_TIMES[text.strip().lower()]) if text.strip().lower() in _TIMES else None


def time_unit_in(name: str) -> Unit | None:
    words = [re.sub(r"^(time(stamp)?|duration)(?=.)", "", word) for word in words_of(without_rate_unit(name))]
    return next(filter(None, map(time_unit, words)), None)


def rate_unit(text: str) -> Unit | None:
    return _rate(found) if (found := _RATE.fullmatch(text.strip())) else None


def rate_unit_in(name: str) -> Unit | None:
    units = [unit for found in _RATE.finditer(name[:200]) if (unit := _rate(found))]
    return min(units, key=lambda unit: unit.amount, default=None)


def without_rate_unit(name: str) -> str:
    return _RATE.sub(lambda found: " " if _rate(found) else found[0], name[:200])


def _rate(found: re.Match[str]) -> Unit | None:
    prefix, what, per = (found["prefix"] or "").lower(), found["what"], found["per"] or ""
    if what.lower() in ("b", "bit") and not prefix and per.lower() in ("", "_s", "-s"):
        return None
    in_bytes = what.lower().startswith("byte") or (what == "B" and per != "PS")
    binary = prefix[1:] == "i"
    size = (1024 if binary else 1000) ** _POWERS[prefix[:1]] * (8 if in_bytes else 1)
    shown = prefix[:1].upper() + "i" if binary else prefix[:1].upper().replace("K", "k")
    name = shown + ("bit/s" if not in_bytes else ("B" if shown else "bytes") + "/s" * bool(per))
    return Unit(name, size, in_bytes and not per, in_bytes and what == "B" and per in ("ps", "/S"))


def guess_time_unit(times: Sequence[float], typical_rate: float) -> tuple[Unit, str | None]:
    """Seconds, unless the numbers speak against it; and another unit that they could have, if it is in doubt.

    `typical_rate` is that of rates which have no unit either, or 0.
    """
    steps = [abs(after - before) for before, after in pairwise(times) if after != before] or [1.0]
    step, span = median(steps), max(times) - min(times)
    for unit in (Unit(*_TIMES[name]) for name in ("s", "ms", "us", "ns")):
        # A clock that has run for weeks in milliseconds is as large as Unix time, but has longer steps.
        if _EPOCH_S[0] < times[0] * unit.size < _EPOCH_S[1] and (unit.size < 1 or step < 100 or step % 60 == 0):
            return unit, None
    if 36_000 < times[0] < 73_000 and step < 1e-3:
        return Unit(*_TIMES["days"]), "s"
    if step >= 100_000:
        return Unit(*_TIMES["us" if step < 1e8 else "ns"]), "ms"
    if all(one % 60 == 0 for one in steps) and any(one % 1000 for one in steps):
        return Unit(*_TIMES["s"]), None
    if step >= 100 and span >= 1000 and (span > 3600 or typical_rate >= 100 or (step >= 500 and len(times) > 2)):
        return Unit(*_TIMES["ms"]), "s"
    return Unit(*_TIMES["s"]), "ms" if step >= 100 or (step >= 10 and span > 6 * 3600) else None


def guess_rate_unit(typical: float, highest: float, in_guessed_ms: bool) -> tuple[Unit, str | None]:
    """Mbit/s, up to what 5G gives. Traces that have unnamed milliseconds, as Oboe's do, tend to have kbit/s."""
    if typical >= 500_000:
        return Unit("bit/s", 1), "bytes/s"
    if typical >= (100 if in_guessed_ms else 2000) or (typical >= 300 and highest > 4000):
        return Unit("kbit/s", 1e3), "Mbit/s" if typical < 20_000 else "bytes/s"
    return Unit("Mbit/s", 1e6), "kbit/s" if typical >= 100 else None
