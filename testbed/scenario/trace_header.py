"""What a header says of a table of times and rates: which column is which, and their units."""

import re
from dataclasses import dataclass

from testbed.errors import InputError

_TIME = re.compile(r"(?<![a-z/])(time(stamp)?|t|m?s|m?secs?|(milli)?seconds?)(?![a-z])", re.IGNORECASE)
_MILLISECONDS = re.compile(r"(?<![a-z])(ms|msecs?|milliseconds?)(?![a-z])", re.IGNORECASE)
_RATE = re.compile(r"rate|bandwidth|throughput|capacity", re.IGNORECASE)
_BITS = re.compile(r"(?<![a-z])([kmg]?)(bps|bits?|b/s)(?![a-z])", re.IGNORECASE)
_BYTES = re.compile(r"(?i:bytes?)|(?<![A-Za-z])[kKMG]?B(ps|/s)")
_BPS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}


@dataclass(frozen=True, slots=True)
class Layout:
    time_column: int = 0
    rate_column: int = 1
    second: float = 1.0
    bps: float = 1e6


def layout_of(header: list[str], width: int, where: str) -> Layout | None:
    """None if it cannot be told. Two columns are seconds and Mbit/s, unless their header says otherwise."""
    header = [] if any(sign.isdigit() for sign in "".join(header)) and len(header) != width else header
    rates = [n for n, name in enumerate(header) if _RATE.search(name) or _BITS.search(name) or _BYTES.search(name)]
    times = [n for n, name in enumerate(header) if _TIME.search(name) and n not in rates]
    if len(header) == width and len(rates) == len(times) == 1:
        columns, time, rate = (times[0], rates[0]), header[times[0]], header[rates[0]]
    elif width == 2:
        columns, time, rate = (0, 1), " ".join(header), " ".join(header)
    else:
        return None
    if _BYTES.search(rate):
        raise InputError(
            f"'{rate}' may count bytes", "give bits per second, and name the unit: kbit/s or Mbit/s", where
        )
    unit = _BITS.search(rate)
    return Layout(*columns, 1e-3 if _MILLISECONDS.search(time) else 1.0, _BPS[unit[1].lower()] if unit else 1e6)
