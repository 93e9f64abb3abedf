"""The virtual clock: what is to happen, and when."""

from collections.abc import Callable, Coroutine, Generator
from heapq import heappop, heappush
from itertools import count
from types import coroutine
from typing import Any

# Given the time and a result, it lets a coroutine go on.
Resume = Callable[[float, Any], None]


class Agenda:
    """An action is given the time, then its arguments. Those of one moment go in the order in which they were set."""

    def __init__(self, end_s: float) -> None:
        self.now_s, self.end_s = 0.0, end_s
        self._entries: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = count()
        self._tasks: dict[Coroutine[Any, Any, None], None] = {}

    def at(self, time_s: float, action: Callable[..., None], *arguments: Any) -> None:
        heappush(self._entries, (time_s, next(self._order), action, arguments))

    def start(self, time_s: float, task: Coroutine[Any, Any, None]) -> None:
        """It may await nothing but `wait`."""

        def step(_: float, result: Any) -> None:
            try:
                task.send(result)(resume)
            except StopIteration:
                del self._tasks[task]

        def resume(time_s: float, result: Any) -> None:
            self.at(time_s, step, result)

        self._tasks[task] = None
        resume(time_s, None)

    def run(self) -> None:
        """Until `end_s`, which an action may bring forward. What is left of the tasks is then closed."""
        entries = self._entries
        try:
            while entries and entries[0][0] < self.end_s:
                now_s, _, action, arguments = heappop(entries)
                self.now_s = now_s
                action(now_s, *arguments)
        finally:
            self.now_s = self.end_s
            for task in self._tasks:
                task.close()


@coroutine
def wait(arrange: Callable[[Resume], None]) -> Generator[Callable[[Resume], None], Any, Any]:
    return (yield arrange)
