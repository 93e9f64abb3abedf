"""Messages between processes: JSON objects, each after its length."""

import json
import os
import socket
from collections.abc import Callable
from typing import IO, Any

from testbed.errors import Error

Message = dict[str, Any]
_PREFIX_BYTES = 8


class ClosedError(Error):
    """The other end has gone."""


class Channel:
    """Never reads ahead, so a descriptor that is readable always means a message."""

    def __init__(self, read: Callable[[int], bytes], write: Callable[[bytes], object], descriptor: int) -> None:
        self._read, self._write, self._descriptor = read, write, descriptor

    @classmethod
    def over(cls, connection: socket.socket) -> "Channel":
        return cls(connection.recv, connection.sendall, connection.fileno())

    @classmethod
    def over_files(cls, incoming: IO[bytes], outgoing: IO[bytes]) -> "Channel":
        def write(data: bytes) -> None:
            outgoing.write(data)
            outgoing.flush()

        return cls(lambda count: os.read(incoming.fileno(), count), write, incoming.fileno())

    def fileno(self) -> int:
        return self._descriptor

    def send(self, message: Message) -> None:
        body = json.dumps(message).encode()
        try:
            self._write(b"%08x" % len(body) + body)
        except (OSError, ValueError):
            raise ClosedError("it ended unexpectedly") from None

    def receive(self) -> Message:
        message: Message = json.loads(self._exactly(int(self._exactly(_PREFIX_BYTES), 16)))
        return message

    def _exactly(self, count: int) -> bytes:
        data = bytearray()
        while len(data) < count:
            try:
                part = self._read(count - len(data))
            except (OSError, ValueError):
                part = b""
            if not part:
                raise ClosedError("it ended unexpectedly")
            data += part
        return bytes(data)
