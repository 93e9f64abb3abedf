"""What the tests and the benchmark of calls share: MediaMTX, busy loops, and Chromium's own rule for a freeze."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from itertools import combinations, pairwise
from pathlib import Path
from statistics import fmean

from tests.streaming.packages import ffmpeg

MEDIAMTX = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qoe-testbed-mediamtx/bin/mediamtx"


def mediamtx(folder, path="film", login="", **keys):
    """A scenario's `server`. `film` is H.264 and Opus from FFmpeg, for the user `me` with the password `s3cret`."""
    if not (folder / "film.mkv").exists():
        sources = "-f", "lavfi", "-i", "testsrc2=320x180:15:4", "-f", "lavfi", "-i", "sine=d=4"
        coding = (
            "-c:v libx264 -profile:v baseline -g 15 -b:v 400k -x264-params nal-hrd=cbr:vbv-bufsize=400 -c:a libopus"
        )
        ffmpeg(folder, *sources, *coding.split(), "film.mkv")
    publish = f"ffmpeg -v error -re -stream_loop -1 -i {folder}/film.mkv -c copy -f rtsp rtsp://127.0.0.1:8554/film"
    users = [
        {"user": "any", "permissions": [{"action": "publish"}]},
        {"user": "me", "pass": "s3cret", "permissions": [{"action": "read"}]},
    ]
    keys |= {"authInternalUsers": users, "paths": {"film": {"runOnInit": publish}, "empty": {}}}
    (config := folder / "mediamtx.yml").write_text(json.dumps(dict.fromkeys(("rtmp", "hls", "srt"), False) | keys))
    url = f"http://{login}$server:8889/{path}/whep"
    return {"protocol": "webrtc", "command": [str(MEDIAMTX), str(config)], "port": 8889, "url": url}


@contextmanager
def busy_loops(count):
    """They end by themselves if this process is killed."""
    with ExitStack() as stack:
        for _ in range(count):
            loop = f"import os\nwhile os.getppid() == {os.getpid()}: sum(range(100_000))"
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", loop])).kill)
        yield


def gaps_of(events):
    """Each gap between two presented pictures, with the least that `totalFreezesDuration` would count there.

    Chromium's own limit may be lower, since its mean takes in the pictures that were decoded and never presented.
    """
    gaps = [b - a for a, b in pairwise(event["time_s"] for event in events if event["event"] == "presented")]
    usual = [fmean(gaps[max(0, number - 29) : number + 1]) for number in range(len(gaps))]
    return [(gap_s, max(3 * usual_s, usual_s + 0.15)) for gap_s, usual_s in zip(gaps, usual, strict=True)]


def paired(events, seconds):
    """Chromium's frozen time in each second that has any, with the nearest that our gaps which end then add up to."""
    times = [event["time_s"] for event in events if event["event"] == "presented"]
    pairs = []
    for second in (second for second in seconds if second.browser_frozen_s):
        gaps = [b - a for a, b in pairwise(times) if b - a > 0.15 and -0.2 < b - second.time_s < 1.2]
        sums = (sum(some) for count in range(len(gaps) + 1) for some in combinations(gaps, count))
        pairs.append((second.browser_frozen_s, min((abs(s - second.browser_frozen_s), s) for s in sums)[1]))
    return pairs
