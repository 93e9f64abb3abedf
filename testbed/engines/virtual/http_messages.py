"""HTTP/1.1 (RFC 9112) between the simulated origin and player, which state the length of every body."""

from collections.abc import Callable, Mapping


def pack(first_line: str, headers: Mapping[str, object]) -> bytes:
    return "\r\n".join([first_line, *(f"{name}: {value}" for name, value in headers.items()), "", ""]).encode()


class Reader:
    """Of one message after another. Each call is given the time first, and `on_head` the words of the first line."""

    def __init__(
        self,
        on_head: Callable[[float, list[str], dict[str, str]], None],
        on_body: Callable[[bytes], object],
        on_end: Callable[[float], None],
    ) -> None:
        self._on_head, self._on_body, self._on_end = on_head, on_body, on_end
        self._head, self._left_bytes = b"", 0

    def feed(self, now_s: float, data: bytes) -> None:
        if not self._left_bytes:
            self._head, whole, data = (self._head + data).partition(b"\r\n\r\n")
            if not whole:
                return
            (first, *lines), self._head = self._head.decode().split("\r\n"), b""
            headers = {name: value for name, _, value in (line.partition(": ") for line in lines)}
            self._left_bytes = int(headers.get("Content-Length", 0))
            self._on_head(now_s, first.split(), headers)
        self._left_bytes -= len(data)
        self._on_body(data)
        if not self._left_bytes:
            self._on_end(now_s)
