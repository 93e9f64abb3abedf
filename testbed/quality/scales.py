"""Rating scales."""

import re
from dataclasses import dataclass

_END = r"([-+−]?[0-9]{1,6}(?:\.[0-9]{1,6})?)"


@dataclass(frozen=True, slots=True)
class Scale:
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.low:g}{' to ' if self.low < 0 else '–'}{self.high:g}"

    def __contains__(self, vote: float) -> bool:
        return self.low <= vote <= self.high

    def onto(self, other: "Scale", vote: float) -> float:
        return (
            vote if other == self else other.low + (vote - self.low) * (other.high - other.low) / (self.high - self.low)
        )

    @classmethod
    def parse(cls, text: str) -> "Scale":
        """Raises ValueError(cause, mend)."""
        found = re.fullmatch(rf"\s*{_END}\s*(?:-|–|\.\.|to|:)\s*{_END}\s*", text)
        low, high = (float(end.replace("−", "-")) for end in found.groups()) if found else (0.0, 0.0)
        if low >= high:
            raise ValueError(f"'{text[:40]}' is not a scale", "write its lowest and highest vote, such as 1-9 or -3..3")
        return cls(low, high)


FIVE = Scale(1, 5)
HUNDRED = Scale(0, 100)
