"""How late a process was for its own deadlines."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

PACKET_LIMIT_S = 0.010


@dataclass(slots=True)
class Lateness:
    """Counts deadlines before `end_s`. `by_second` holds the worst lateness among those of each second.

    `excused` is the same for those that can be missed without a change in what is recorded. `alarm` is called with the
    time whenever another is missed by much.
    """

    end_s: float
    packets: int = 0
    packets_late: int = 0
    packets_total_s: float = 0.0
    by_second: dict[int, float] = field(default_factory=dict)
    excused: dict[int, float] = field(default_factory=dict)
    alarm: Callable[[float], None] | None = field(default=None, compare=False)

    def timer(self, due_s: float, done_s: float, excused: bool = False) -> None:
        table = self.excused if excused else self.by_second
        if due_s < self.end_s and done_s - due_s > table.get(int(due_s), -1.0):
            table[int(due_s)] = max(0.0, done_s - due_s)
            if self.alarm and not excused and done_s - due_s > PACKET_LIMIT_S:
                self.alarm(done_s)

    def packet(self, due_s: float, sent_s: float) -> None:
        if due_s < self.end_s:
            late_s = sent_s - due_s if sent_s > due_s else 0.0
            self.packets += 1
            self.packets_total_s += late_s
            if late_s > self.by_second.get(int(due_s), -1.0):
                self.by_second[int(due_s)] = late_s
            if late_s > PACKET_LIMIT_S:
                self.packets_late += 1
                if self.alarm:
                    self.alarm(sent_s)

    def to_json(self) -> list[Any]:
        tables = (list(table.items()) for table in (self.by_second, self.excused))
        return [self.end_s, self.packets, self.packets_late, self.packets_total_s, *tables]

    @classmethod
    def from_json(cls, data: list[Any]) -> "Lateness":
        end_s, packets, packets_late, total_s, by_second, excused = data
        return cls(end_s, packets, packets_late, total_s, dict(by_second), dict(excused))
