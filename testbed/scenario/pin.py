"""Which rung a player is pinned to."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from testbed.inputs import units


@dataclass(frozen=True, slots=True)
class Pin:
    by: Literal["place", "rate", "height"]
    value: float

    def among(self, rungs: Sequence[Sequence[float]]) -> int:
        """The nearest of these (bit/s, height) pairs, which rise. Of two as near, the higher."""
        if self.by == "place":
            return int(min(self.value, len(rungs) - 1))
        column = int(self.by == "height")
        return min(range(len(rungs)), key=lambda n: (abs(math.log(max(1, rungs[n][column]) / self.value)), -n))


HIGHEST = Pin("place", math.inf)


def parse_pin(text: Any) -> Pin:
    word = str(text).strip().lower()
    if word in ("lowest", "highest"):
        return HIGHEST if word == "highest" else Pin("place", 0)
    if found := re.fullmatch(r"([0-9]{1,2})|([1-9][0-9]{1,4})p", word):
        return Pin("place", int(found[1])) if found[1] else Pin("height", int(found[2]))
    try:
        return Pin("rate", max(1.0, units.rate_bps(text)))
    except ValueError:
        raise ValueError(
            f"'{text}' names no rung", "write lowest, highest, 500kbit, 360p, or its place from 0"
        ) from None
