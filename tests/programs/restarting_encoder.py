"""Serves FOLDER's 1 s segments as live HLS. The encoder is away for 1 s before segment 8, whose date so jumps."""

import http.server
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

FOLDER = Path(sys.argv[1])
CUT = 8
# At the first request, the segments before this one are there.
FIRST = 7
began_s = None


def captured_s(number):
    return began_s + number - FIRST + (1 if number >= CUT else 0)


def playlist():
    ready = [number for number in range(30) if captured_s(number) + 1 <= time.time()][-7:]
    lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:1", f"#EXT-X-MEDIA-SEQUENCE:{ready[0]}"]
    lines.append(f"#EXT-X-DISCONTINUITY-SEQUENCE:{int(ready[0] > CUT)}")
    for number in ready:
        if number == CUT:
            lines.append("#EXT-X-DISCONTINUITY")
        date = datetime.fromtimestamp(captured_s(number), UTC).isoformat(timespec="milliseconds")
        lines += [f"#EXT-X-PROGRAM-DATE-TIME:{date}", "#EXTINF:1.0,", f"s{number % CUT}.ts"]
    return "\n".join([*lines, ""]).encode()


class Origin(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        global began_s
        began_s = began_s or time.time()
        body = playlist() if self.path.endswith(".m3u8") else (FOLDER / Path(self.path).name).read_bytes()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Access-Control-Allow-Origin", "*")
        self.end_headers()
        self.wfile.write(body)


http.server.ThreadingHTTPServer(("", 8000), Origin).serve_forever()
