"""FFmpeg as a live packager behind a plain file server: live_encoder.py FOLDER MANIFEST SECONDS OPTION…

The server listens once there are some segments. After so many seconds more, FFmpeg is killed, and the server goes on.
"""

import http.server
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

folder, manifest, seconds, *options = sys.argv[1:]
Path(folder).mkdir(parents=True, exist_ok=True)
os.chdir(folder)
sources = "-re -f lavfi -i testsrc2=s=160x120:r=10 -re -f lavfi -i sine=r=24000 -map 0 -map 0 -map 1"
coding = "-c:v libx264 -preset ultrafast -g 10 -s:v:0 80x60 -b:v:0 50k -b:v:1 150k -c:a aac -b:a 32k"
ffmpeg = subprocess.Popen(["ffmpeg", "-v", "error", "-nostdin", *sources.split(), *coding.split(), *options])
began_s = time.monotonic()
while ffmpeg.poll() is None and not (Path(manifest).exists() and time.monotonic() > began_s + 4.5):
    time.sleep(0.05)
threading.Timer(float(seconds), ffmpeg.kill).start()
http.server.ThreadingHTTPServer(("", 8000), http.server.SimpleHTTPRequestHandler).serve_forever()
