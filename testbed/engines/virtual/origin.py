"""The built-in HTTP origin on the virtual clock. It answers as the live one does, in about as many bytes."""

from collections.abc import Iterator
from http import HTTPStatus
from pathlib import Path
from urllib.parse import unquote, urlsplit

from testbed.engines import http_origin
from testbed.engines.programme import programme_of
from testbed.engines.virtual.http_messages import Reader, pack
from testbed.engines.virtual.sockets import Socket
from testbed.engines.virtual.world import EPOCH_S, World
from testbed.scenario.served_folder import Withheld
from testbed.streaming.http.cap import Viewers
from testbed.streaming.live.broadcast import Broadcast, Reply

_CHUNK_BYTES = 1 << 20
_DATE = "Sat, 01 Jan 2000 00:00:00 GMT"
_OF_A_FILE = {"Etag": f'"{0:022}"', "Last-Modified": _DATE, "Accept-Ranges": "bytes"}


class Origin:
    def __init__(self, world: World) -> None:
        server, self._agenda = world.settings.server, world.agenda
        address = server.origin(world.topology.server_address)
        self._broadcast = Broadcast(programme_of(world.job), EPOCH_S, address) if server.is_live else None
        if not server.is_live:
            self._folder = http_origin.served_folder(world.job)
            world.folders.append(self._folder)
        self._viewers = viewers = Viewers(world.settings.server.adaptation != "none")
        world.endings.append(lambda _: http_origin.write_received(viewers, world.job, world.topology.addresses))

    def accept(self, socket: Socket) -> None:
        heads, body = list[tuple[list[str], dict[str, str]]](), bytearray()

        def answer(now_s: float) -> None:
            (method, target, _), headers = heads.pop()
            if method == "GET" and self._broadcast:
                self._get_live(now_s, socket, target, self._broadcast.answer(now_s, target.lstrip("/"), {}))
            elif method == "GET":
                self._get(now_s, socket, target, headers.get("Range"))
            else:
                text = self._viewers.answer(now_s, socket.other[0], bytes(body)).encode()
                socket.write(now_s, _head(200, len(text), {"Content-Type": "application/json"}) + text)
            body.clear()

        socket.on_data = Reader(lambda _, words, headers: heads.append((words, headers)), body.extend, answer).feed

    def _get_live(self, now_s: float, socket: Socket, target: str, reply: Reply) -> None:
        def send(time_s: float) -> None:
            body = b"".join(chunk.make(time_s) for chunk in reply.chunks)
            headers = {"Content-Type": http_origin.TYPES.get(Path(target).suffix, "")}
            socket.write(time_s, _head(reply.status, len(body), headers) + body)

        self._agenda.at(max((chunk.due_s for chunk in reply.chunks), default=now_s), send)

    def _get(self, now_s: float, socket: Socket, target: str, span: str | None) -> None:
        path = self._folder.find(unquote(urlsplit(target).path))
        if not path:
            return socket.write(now_s, _head(404, 0, {}))
        if isinstance(path, Withheld):
            return socket.write(now_s, _head(403, 0, {}))
        first, end = 0, (size := path.stat().st_size)
        headers = {"Content-Type": http_origin.TYPES.get(path.suffix, "application/octet-stream"), **_OF_A_FILE}
        if span:
            start, _, last = span.removeprefix("bytes=").partition("-")
            first, end = int(start), min(size, int(last or size) + 1)
            if first >= end:
                return socket.write(now_s, _head(416, 0, {"Content-Range": f"bytes */{size}"}))
            headers["Content-Range"] = f"bytes {first}-{end - 1}/{size}"
        socket.write(now_s, _head(206 if span else 200, end - first, headers))
        return socket.stream(now_s, _chunks(path, first, end))


def _head(status: int, length: int, headers: dict[str, str]) -> bytes:
    usual = {"Content-Length": length, "Date": _DATE, "Server": "qoe-testbed/virtual"}
    return pack(f"HTTP/1.1 {status} {HTTPStatus(status).phrase}", headers | usual)


def _chunks(path: Path, first: int, end: int) -> Iterator[bytes]:
    for at in range(first, end, _CHUNK_BYTES):
        with path.open("rb") as file:
            file.seek(at)
            chunk = file.read(min(_CHUNK_BYTES, end - at))
        yield chunk
