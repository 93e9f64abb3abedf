"""The built-in sender's WHEP address, for users' own pages and programs. Each host has one call at a time."""

import queue
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from testbed.engines.live.browser.whep import MOST_BYTES, SDP
from testbed.scenario.protocols import WHEP_PATH, WHEP_PORT

_SESSION = f"{WHEP_PATH}/session"
_CORS = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Allow-Methods": "OPTIONS, POST, PATCH, DELETE",
    "Access-Control-Allow-Headers": "Authorization, Content-Type, If-Match",
    "Access-Control-Expose-Headers": "Location",
}


class WhepServer:
    """Requests are read in threads. When it is readable, call `serve_one` from the thread that has the browser.

    `answer` is given a host and its offer, or None to end its call, and gives None if it cannot send.
    """

    def __init__(self, address: str, codec: str, answer: Callable[[str, str | None], str | None]) -> None:
        self._answer, (self._bell, rung) = answer, socket.socketpair()
        self._waiting = waiting = queue.SimpleQueue[tuple[str, str | None, Future[str | None]]]()

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def serve(self) -> None:
                length = self.headers.get("Content-Length", "0")
                if not (length.isascii() and length.isdigit()) or int(length[:9]) > MOST_BYTES:
                    self.close_connection = True
                    return self.reply(413, f"an offer has at most {MOST_BYTES} bytes")
                body, path = self.rfile.read(int(length)).decode(errors="replace"), self.path.partition("?")[0]
                if path not in (WHEP_PATH, _SESSION):
                    return self.reply(404, f"the stream is at {WHEP_PATH}")
                # Candidates that come later are not needed: the client's checks tell its address.
                if self.command in ("OPTIONS", "PATCH"):
                    return self.reply(204)
                told = Future[str | None]()
                waiting.put((self.client_address[0], body if self.command == "POST" else None, told))
                rung.send(b"!")
                if sdp := told.result():
                    return self.reply(201, sdp, SDP)
                return self.reply(*((200, "") if self.command == "DELETE" else (406, f"offer to receive {codec}")))

            do_POST = do_OPTIONS = do_PATCH = do_DELETE = serve

            def reply(self, status: int, text: str = "", kind: str = "text/plain") -> None:
                self.send_response(status)
                own = {"Content-Type": kind, "Content-Length": str(len(text.encode()))}
                for name, value in (_CORS | own | ({"Location": _SESSION} if status == 201 else {})).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(text.encode())

            def log_message(self, format: str, *args: object) -> None:
                pass

        class Server(ThreadingHTTPServer):
            def server_bind(self) -> None:
                """Without the search for its own name."""
                self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.socket.bind((address, WHEP_PORT))

            def handle_error(self, request: object, client_address: object) -> None:
                """A link may break a request."""

        self._server, self._rung = Server((address, WHEP_PORT), Handler), rung
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def fileno(self) -> int:
        return self._bell.fileno()

    def serve_one(self) -> None:
        self._bell.recv(1)
        host, offer, told = self._waiting.get()
        told.set_result(self._answer(host, offer))

    def close(self) -> None:
        self._server.shutdown()
        for opened in (self._server.socket, self._bell, self._rung):
            opened.close()
