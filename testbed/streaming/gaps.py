"""The sequence numbers that have not come."""

from bisect import bisect_right

# No packet can be told to be later than this (RFC 3611 §4.1).
HISTORY = 1 << 15


class Gaps:
    """Kept as runs, so that an outage of any length costs the same. `lost` and `bursts` count forgotten ones too."""

    def __init__(self) -> None:
        self.lost = self.bursts = 0
        # The beginning and the end of each run, in turn.
        self._edges: list[int] = []

    def __contains__(self, number: int) -> bool:
        return bisect_right(self._edges, number) % 2 == 1

    def open(self, begin: int, end: int) -> None:
        if begin < end:
            edges, at = self._edges, bisect_right(self._edges, begin)
            edges[at:at] = begin, end
            self.lost += end - begin
            self.bursts += 1
            if edges[1] < end - 2 * HISTORY:
                del edges[: bisect_right(edges, end - HISTORY) & ~1]

    def fill(self, number: int) -> None:
        """It must be missing."""
        at = bisect_right(self._edges, number)
        begin, end = self._edges[at - 1 : at + 1]
        left = [begin, number] * (begin < number) + [number + 1, end] * (number + 1 < end)
        self._edges[at - 1 : at + 1] = left
        self.lost -= 1
        self.bursts += len(left) // 2 - 1

    def since(self, number: int) -> list[int]:
        """Those from this one on."""
        runs = zip(self._edges[::2], self._edges[1::2], strict=True)
        return [missing for begin, end in runs for missing in range(max(begin, number), end)]
