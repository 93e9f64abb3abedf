"""One direction of an RTSP connection, put together again from captured segments."""

import re
from collections.abc import Iterator

from testbed.protocols import MalformedError, rtsp
from testbed.protocols.rtp import unwrap

Message = rtsp.Request | rtsp.Response | rtsp.Interleaved
# Where a message may begin: a status line, a request line, or a packet of version 2 on a low channel.
START = re.compile(
    rb"RTSP/1\.0 [0-9]{3}|[A-Z_]{4,13} \S{1,2000} RTSP/1\.0|\$[\x00-\x0f][\x00-\x3f].[\x80-\xbf]", re.DOTALL
)
_MAX_WAITING = 1024


class Connection:
    """Each message gets the time at which it became whole. Past a hole, reading goes on where one seems to begin."""

    def __init__(self, sequence: int) -> None:
        self.holes = 0
        self._next = sequence
        self._waiting: dict[int, tuple[float, bytes, int]] = {}
        self._reader: rtsp.Reader | None = rtsp.Reader()
        self._time_s = 0.0

    def add(self, time_s: float, sequence: int, data: bytes, length: int) -> Iterator[tuple[float, Message]]:
        """`length` is more than that of `data` if the capture cut the frame short."""
        start = unwrap(sequence, self._next, 32)
        if start + length > self._next and length > self._waiting.get(start, (0, b"", 0))[2]:
            self._waiting[start] = time_s, data, length
            if start <= self._next or len(self._waiting) > _MAX_WAITING:
                yield from self._read_on()

    def finish(self) -> Iterator[tuple[float, Message]]:
        while self._waiting:
            yield from self._read_on()

    def _read_on(self) -> Iterator[tuple[float, Message]]:
        starts = sorted(self._waiting)
        if starts[0] > self._next:
            self._next = starts[0]
            self._lose_place()
        for start in starts:
            if start > self._next:
                return
            time_s, data, length = self._waiting.pop(start)
            if start + length > self._next:
                self._time_s = max(self._time_s, time_s)
                yield from ((self._time_s, message) for message in self._messages(data[self._next - start :]))
                self._next = start + length
                if len(data) < length:
                    self._lose_place()

    def _lose_place(self) -> None:
        self._reader = None
        self.holes += 1

    def _messages(self, data: bytes) -> list[Message]:
        if self._reader is None:
            if not (found := START.search(data)):
                return []
            self._reader, data = rtsp.Reader(), data[found.start() :]
        try:
            return self._reader.feed(data)
        except MalformedError:
            self._lose_place()
            return []
