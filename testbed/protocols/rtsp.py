"""RTSP 1.0 messages (RFC 2326)."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from testbed.protocols import MalformedError

# The alternative to 554 that needs no privilege.
PORT = 8554
MAX_MESSAGE_BYTES = 256 * 1024
CHANNELS = range(256)
_END_OF_HEAD = re.compile(rb"\r?\n\r?\n")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_REASONS = {
    200: "OK",
    400: "Bad Request",
    401: "Unauthorized",
    404: "Not Found",
    451: "Parameter Not Understood",
    453: "Not Enough Bandwidth",
    454: "Session Not Found",
    455: "Method Not Valid in This State",
    461: "Unsupported Transport",
    501: "Not Implemented",
    551: "Option Not Supported",
}


@dataclass(frozen=True, kw_only=True)
class _Message:
    headers: dict[str, str] = field(default_factory=dict)
    body: bytes = b""

    def header(self, name: str) -> str:
        """A header's value whatever the case of its name, or ''."""
        return next((value for key, value in self.headers.items() if key.lower() == name.lower()), "")

    def _pack(self, first: str) -> bytes:
        lines = [first, *(f"{name}: {value}" for name, value in self.headers.items())]
        if self.body:
            lines.append(f"Content-Length: {len(self.body)}")
        if any(_CONTROL.search(line) for line in lines):
            raise MalformedError("an RTSP header holds a control character")
        return "\r\n".join([*lines, "", ""]).encode() + self.body


@dataclass(frozen=True)
class Request(_Message):
    method: str
    url: str

    def pack(self) -> bytes:
        return self._pack(f"{self.method} {self.url} RTSP/1.0")


@dataclass(frozen=True)
class Response(_Message):
    status: int

    def pack(self) -> bytes:
        return self._pack(f"RTSP/1.0 {self.status} {_REASONS.get(self.status, 'Unknown')}")


class Interleaved(NamedTuple):
    """An RTP or RTCP packet inside the connection (§10.12)."""

    channel: int
    data: bytes

    def pack(self) -> bytes:
        return b"$" + bytes((self.channel,)) + len(self.data).to_bytes(2) + self.data


class Reader:
    """Cuts a byte stream into messages."""

    def __init__(self) -> None:
        self._buffer = b""

    def feed(self, data: bytes) -> list[Request | Response | Interleaved]:
        self._buffer += data
        messages = []
        while message := self._next():
            messages.append(message)
        return messages

    def _next(self) -> Request | Response | Interleaved | None:
        self._buffer = buffer = self._buffer.lstrip(b"\r\n")
        if buffer.startswith(b"$"):
            if len(buffer) < (stop := 4 + int.from_bytes(buffer[2:4])):
                return None
            self._buffer = buffer[stop:]
            return Interleaved(buffer[1], buffer[4:stop])
        end = _END_OF_HEAD.search(self._buffer, 0, MAX_MESSAGE_BYTES)
        if not end:
            if len(self._buffer) > MAX_MESSAGE_BYTES:
                raise MalformedError("the RTSP message is too long")
            return None
        first, *lines = re.split(r"\r?\n", self._buffer[: end.start()].decode(errors="replace"))
        if any(_CONTROL.search(line) for line in (first, *lines)):
            raise MalformedError("an RTSP header holds a control character")
        headers: dict[str, str] = {}
        for name, _, value in (map(str.strip, line.partition(":")) for line in lines):
            # A server may offer several challenges. Of any other header that is repeated, the last counts.
            several = name in headers and name.lower() == "www-authenticate"
            headers[name] = f"{headers[name]}, {value}" if several else value
        length = next((headers.pop(name) for name in list(headers) if name.lower() == "content-length"), "0")
        if not re.fullmatch(r"[0-9]{1,9}", length) or int(length) > MAX_MESSAGE_BYTES:
            raise MalformedError("the RTSP Content-Length is not a number, or too large")
        stop = end.end() + int(length)
        if len(self._buffer) < stop:
            return None
        body, self._buffer = self._buffer[end.end() : stop], self._buffer[stop:]
        if status := re.fullmatch(r"RTSP/1\.0 ([0-9]{3})( .*)?", first):
            return Response(int(status[1]), headers=headers, body=body)
        if request := re.fullmatch(r"([A-Z_]+) (\S+) RTSP/1\.0", first):
            return Request(request[1], request[2], headers=headers, body=body)
        raise MalformedError("not an RTSP 1.0 message")


def parameter_lists(value: str) -> list[dict[str, str]]:
    """Split a header such as Transport or RTP-Info: entries by commas, parameters by semicolons."""
    entries = ((part.strip().partition("=") for part in entry.split(";")) for entry in value.split(","))
    return [{name.lower(): text for name, _, text in entry} for entry in entries]


def port_pair(text: str, allowed: range = range(1, 65536)) -> tuple[int, int]:
    """The RTP and RTCP ports, or with CHANNELS the channels, of `5004-5005` or `5004`."""
    match = re.fullmatch(r"([0-9]{1,5})(?:-([0-9]{1,5}))?", text)
    ports = (int(match[1]), int(match[2] or int(match[1]) + 1)) if match else (-1, -1)
    if not all(port in allowed for port in ports):
        raise MalformedError(f"'{text}' is not a pair of ports")
    return ports
