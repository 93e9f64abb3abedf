"""IP datagrams, put together again from their fragments."""

from testbed.protocols.frames import Fragment

_MOST_OPEN, _MOST_PARTS = 4096, 128
# A quick sender uses all 65536 numbers within seconds, so an old part must not wait to complete a new datagram.
_PATIENCE_S = 2.0


class Fragments:
    """`broken` counts the datagrams of which a part never came. As at a receiver, they are lost."""

    def __init__(self) -> None:
        self.broken = 0
        self._open: dict[tuple[bytes, bytes, int], tuple[float, dict[int, Fragment]]] = {}
        self._done: dict[tuple[bytes, bytes, int], float] = {}

    def add(self, time_s: float, fragment: Fragment) -> tuple[bytes, int] | None:
        """Once a datagram is whole: as much of its beginning as the capture kept, and its size."""
        key = fragment.hosts, fragment.number, fragment.protocol
        while self._open:
            oldest, (since_s, _) = next(iter(self._open.items()))
            if time_s - since_s < _PATIENCE_S and len(self._open) < _MOST_OPEN:
                break
            self._give_up(oldest)
        parts = self._open.setdefault(key, (time_s, {}))[1]
        if len(parts) < _MOST_PARTS:
            parts[fragment.offset] = fragment
        data, size = b"", 0
        for offset, part in sorted(parts.items()):
            if offset > size:
                break
            data += part.data[size - offset :] if len(data) == size else b""
            size = max(size, offset + part.size)
            if part.last:
                del self._open[key]
                if len(self._done) >= _MOST_OPEN:
                    self._done.clear()
                self._done[key] = time_s
                return data, size
        return None

    def finish(self) -> None:
        for key in list(self._open):
            self._give_up(key)

    def _give_up(self, key: tuple[bytes, bytes, int]) -> None:
        """The copy of a part may come after its datagram was whole."""
        since_s, _ = self._open.pop(key)
        self.broken += key not in self._done or since_s - self._done[key] > _PATIENCE_S
