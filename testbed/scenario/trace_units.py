"""The units of a trace's times and rates, as a key, a header or a cell names them."""

import re
from dataclasses import dataclass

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
    # A b or a bit without a prefix is a word, unless "per second" follows.
    r"(?i:(?![ _]?b(?:it)?(?:[_-]s)?(?![a-z/]|[ _-](?:per|sec)| /))"
    r"(?P<prefix>kilo|mega|giga|[kmg]i?)?[ _]?(?P<what>bits?|bytes?|b)"
    r"(?P<per>ps|(?: ?/ ?|[ _-]?per[ _-]?|[_-])s(?:ec(?:ond)?)?|Sec)?)"
    r"(?![a-z])(?!(?<=[A-Z])[A-Z])"
)
_PREFIXES = {
    "": ("", 1),
    "k": ("k", 1e3),
    "m": ("M", 1e6),
    "g": ("G", 1e9),
    "ki": ("Ki", 2**10),
    "mi": ("Mi", 2**20),
    "gi": ("Gi", 2**30),
}


@dataclass(frozen=True, slots=True)
class Unit:
    """`size` is in seconds or bits a second; or in bits, for an `amount` of data."""

    name: str
    size: float
    amount: bool = False
    # The B of kBps is often meant as bits, and the kb of a header as bytes or as a rate.
    ambiguous: bool = False


def time_unit(text: str) -> Unit | None:
    found = _TIMES.get(text.strip().lower())
    return Unit(*found) if found else None


def time_unit_in(name: str) -> Unit | None:
    return next(filter(None, map(time_unit, name_words(name))), None)


def name_words(name: str) -> list[str]:
    """Returns the words of a column's name, without its unit of rate. TIMEMS has time and ms."""
    words = " ".join(words_of(_RATE.sub(" ", name[:200])))
    return re.sub("time(?:stamp)?|duration", r" \g<0> ", words).split()


def rate_unit(text: str) -> Unit | None:
    """Returns the unit that the whole text names, such as kbit/s, bytes, bytes per row or cumulative bytes."""
    text = text.strip()
    plain = re.sub("^cumulative | per row$", "", text, count=1)
    found = _RATE.fullmatch(plain)
    if not found:
        return None
    if plain == text:
        return _rate(found)
    return None if found["per"] else Unit(text, _rate(found).size, amount=True)


def rate_unit_in(name: str) -> Unit | None:
    return min(map(_rate, _RATE.finditer(name[:200])), key=lambda unit: unit.amount, default=None)


def _rate(found: re.Match[str]) -> Unit:
    prefix = (found["prefix"] or "").lower()
    what = found["what"]
    per = found["per"]
    shown, size = _PREFIXES[prefix if prefix in _PREFIXES else prefix[0]]
    if what.lower().startswith("byte") or (what == "B" and per != "PS"):
        name = f"{shown}B" if shown else "bytes"
        if not per:
            return Unit(name, size * 8, amount=True)
        return Unit(f"{name}/s", size * 8, ambiguous=what == "B" and per in ("ps", "/S"))
    # As for tc, kbit or Mbit alone is a rate.
    bare = not per and what.lower() != "bit"
    return Unit(f"{shown}bit/s", size, amount=bare, ambiguous=bare)
