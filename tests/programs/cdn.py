"""Serves its working directory on ports 8001 and 8000, with no CORS headers, and logs what it is asked.

/moved/NAME redirects to NAME on port 8001. A line of the log has the Unix time, the port, and a request or `connect`.
"""

import http.server
import sys
import threading
import time
from pathlib import Path


class Handler(http.server.SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def setup(self):
        super().setup()
        self.note("connect -")

    def do_GET(self):
        if not self.path.startswith("/moved/"):
            super().do_GET()
            return
        self.send_response(302)
        self.send_header("Location", f"http://{self.connection.getsockname()[0]}:8001{self.path[6:]}")
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_request(self, code="-", size="-"):
        self.note(f"{self.command} {self.path}")

    def note(self, text):
        with Path(sys.argv[1]).open("a") as log:
            log.write(f"{time.time()} {self.server.server_port} {text}\n")


class Server(http.server.ThreadingHTTPServer):
    def server_bind(self):
        """Without the search for its own name."""
        self.socket.bind(self.server_address)
        self.server_port = self.server_address[1]


threading.Thread(target=Server(("0.0.0.0", 8001), Handler).serve_forever, daemon=True).start()
Server(("0.0.0.0", 8000), Handler).serve_forever()
