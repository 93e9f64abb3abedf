"""Values with units, from text and back. A parser raises ValueError(cause, mend)."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

from testbed.quality.playback import FULL_SCREEN

_QUANTITY = re.compile(r"\s*([+-]?(?:[0-9]+(?:[.,][0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,2})?)\s*(.*?)\s*", re.DOTALL)
_SIZE = r"\s*([0-9]{1,5})\s*[xX×]\s*([0-9]{1,5})\s*"
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}
_RATES = {p + unit: n for p, n in _PREFIXES.items() for unit in ("bit", "bits", "bit/s", "bits/s", "bps", "b/s")}
_TIMES = {
    **dict.fromkeys(("us", "µs", "μs"), Decimal("1e-6")),
    **dict.fromkeys(("ms", "msec"), Decimal("1e-3")),
    **dict.fromkeys(("s", "sec", "second", "seconds"), Decimal(1)),
    **dict.fromkeys(("min", "minute", "minutes"), Decimal(60)),
    **dict.fromkeys(("h", "hour", "hours"), Decimal(3600)),
    **dict.fromkeys(("d", "day", "days"), Decimal(86_400)),
}
_BYTES = {p + unit: n for p, n in _PREFIXES.items() for unit in ("b", "byte", "bytes")} | {"kib": 2**10, "mib": 2**20}
_PACKETS = dict.fromkeys(("p", "pkt", "pkts", "packet", "packets"), 1)


@dataclass(frozen=True, slots=True)
class Queue:
    size: float
    unit: Literal["s", "bytes", "packets"]

    def __str__(self) -> str:
        return show_time(self.size) if self.unit == "s" else f"{self.size:.0f} {self.unit}"


def number(text: object) -> float:
    value, unit = _split(text, "a number", "2.5")
    if unit:
        raise ValueError(f"'{text}' is not a plain number", f"write {value}")
    return float(value)


def integer(text: object) -> int:
    value, unit = _split(text, "a whole number", "3")
    if unit or value != int(value):
        raise ValueError(f"'{text}' is not a whole number", "write one such as 3")
    return int(value)


def rate_bps(text: object) -> float:
    """Bits per second. `kbps` is read as people mean it, in bits, and not as tc does."""
    value, unit = _split(text, "a rate", "400kbit")
    if re.fullmatch(r"[kKmMgG]?(Bps|B/s)", unit):
        raise ValueError(f"'{text}' could mean bytes or bits", f"write bits, such as {value}{unit[:-3]}bit")
    rate = _scaled(text, value, unit, _RATES, "a rate", f"{value}kbit or {value}Mbit")
    if not rate:
        raise ValueError("a rate must be above zero", "for an outage, write loss: 100%")
    return rate


def time_s(text: object) -> float:
    value, unit = _split(text, "a time", "200ms or 80s")
    if not value and not unit:
        return 0.0
    example = f"{value}ms or {value}s" if not unit else "a number with us, ms, s, min or h"
    return _scaled(text, value, unit, _TIMES, "a time", example)


def share(text: object) -> float:
    """A percentage, as a fraction of 1."""
    value, unit = _split(text, "a percentage", "0.5%")
    if not value and not unit:
        return 0.0
    example = f"{value}%" + (f", or {float(value * 100):g}% if you meant a fraction" if value <= 1 else "")
    fraction = _scaled(text, value, unit, {"%": Decimal("0.01")}, "a percentage", example)
    if fraction > 1:
        raise ValueError(f"'{text}' is over 100%", "write a value from 0% to 100%")
    return fraction


def queue(text: object) -> Queue:
    value, unit = _split(text, "a queue size", "200ms, 64kB or 100packets")
    example = f"{value}ms, {value}kB or {value}packets"
    if unit.lower() in _BYTES:
        size = Queue(_scaled(text, value, unit, _BYTES, "a queue size", example), "bytes")
    elif unit.lower() in _PACKETS:
        size = Queue(round(_scaled(text, value, unit, _PACKETS, "a queue size", example)), "packets")
    else:
        size = Queue(_scaled(text, value, unit, _TIMES, "a queue size", example), "s")
    if not size.size:
        raise ValueError("a queue of nothing would drop every packet", "write a size such as 200ms")
    return size


def picture_size(text: object) -> tuple[int, int]:
    match = re.fullmatch(_SIZE, text) if isinstance(text, str) else None
    if not match:
        raise ValueError(f"'{text}' is not a picture size", "write width x height, such as 352x288")
    width, height = int(match[1]), int(match[2])
    if width % 2 or height % 2 or not (16 <= width <= 8192 and 16 <= height <= 8192):
        raise ValueError(f"'{text}' cannot be encoded", "make both sides even, from 16 to 8192")
    return width, height


def screen(text: object) -> tuple[int, int]:
    """The size of a screen or window, from `full` or from its width and height."""
    word = text.strip().lower() if isinstance(text, str) else ""
    if word == "full":
        return FULL_SCREEN
    match = re.fullmatch(_SIZE, word)
    if not match or not all(1 <= int(side) <= 16_384 for side in match.groups()):
        hint = "write full for 1920x1080, or the size of the viewer's window, up to 16384x16384"
        raise ValueError(f"{repr(text)[:40]} is not a screen", hint)
    return int(match[1]), int(match[2])


def size_text(size: tuple[int, int]) -> str:
    """A size as it is written in a scenario."""
    return f"{size[0]}x{size[1]}"


def quantity(text: str) -> tuple[float, str] | None:
    """A value of any kind as a number in the unit that figures show it in, or None if it is not a quantity."""
    kinds: tuple[tuple[Callable[[object], float], float, str], ...] = (
        (number, 1, ""),
        (rate_bps, 1e-3, "kbit/s"),
        (share, 100, "%"),
        (time_s, 1e3, "ms"),
    )
    for parse, scale, unit in kinds:
        try:
            return round(parse(text) * scale, 9), unit
        except ValueError:
            continue
    return None


def show_rate(bps: float) -> str:
    scale, prefix = (1e9, "G") if bps >= 1e9 else (1e6, "M") if bps >= 2e6 else (1e3, "k")
    return f"{bps / scale:.6g} {prefix}bit/s"


def show_time(seconds: float) -> str:
    return f"{seconds * 1000:.6g} ms" if 0 < seconds < 1 else f"{seconds:.6g} s"


def show_bytes(count: float) -> str:
    scale, prefix = next(((10**n, p) for n, p in ((12, "T"), (9, "G"), (6, "M")) if count >= 10**n), (1000, "k"))
    return f"{count / scale:.{int(count < 10 * scale)}f} {prefix}B"


def show_share(fraction: float) -> str:
    return f"{fraction * 100:.6g} %"


def _split(text: object, kind: str, example: str) -> tuple[Decimal, str]:
    match = _QUANTITY.fullmatch(text) if isinstance(text, str) else None
    if not match:
        shown = f"'{text}'" if isinstance(text, str) else "this"
        raise ValueError(f"{shown} is not {kind}", f"write a value such as {example}")
    digits = match[1]
    if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", digits):
        forms = f"{digits.replace(',', '')} or {digits.replace(',', '.')}"
        raise ValueError(f"the comma in '{text}' could mark thousands or decimals", f"write {forms}")
    value = Decimal(digits.replace(",", "."))
    if value < 0:
        raise ValueError(f"'{text}' is negative", f"write a value such as {example}")
    return value, match[2]


def _scaled(text: object, value: Decimal, unit: str, units: Mapping[str, Decimal | int], kind: str, form: str) -> float:
    factor = units.get(unit.lower().replace(" ", ""))
    if factor is None:
        cause = f"'{text}' is not {kind}: unknown unit '{unit}'" if unit else f"'{text}' has no unit"
        raise ValueError(cause, f"write {form}")
    return float(value * factor)
