"""Packages made by FFmpeg, and the HTTP player's logic over them on a virtual clock."""

import functools
import json
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlsplit

from testbed.assessment.viewing import of_segments
from testbed.engines.endpoints import rule_of
from testbed.media.probing import probe
from testbed.results.events import Failure, Segment, Start, Trouble
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import Fluidity
from testbed.streaming.http.session import HttpSession
from testbed.streaming.http.track import Answer, MissingError
from tests.support import need

HLS = "-f hls -hls_time 1 -hls_playlist_type vod"
DASH = "-f dash -seg_duration 1"
RUN_S = 20.0


def ffmpeg(folder, *words):
    need("ffmpeg")
    words = [word for part in words for word in (part.split() if isinstance(part, str) else [part])]
    subprocess.run(["ffmpeg", "-v", "error", "-y", "-nostdin", *words], cwd=folder, check=True)


def edit(path, pattern, new, count=0):
    text, made = re.subn(pattern, new, path.read_text(), count=count, flags=re.S)
    assert made
    path.write_text(text)
    return path


def make_film(path, fps="10", seconds=4, group=10, options=""):
    """Streams: 64x48 at 40 kbit/s, 128x96 at 160, and sound at 96."""
    ffmpeg(
        path.parent,
        f"-f lavfi -i testsrc2=s=128x96:r={fps}:d={seconds},noise=alls=30:allf=t",
        f"-f lavfi -i anoisesrc=d={seconds}:r=24000:seed=1",
        f"-map 0 -map 0 -map 1 -c:v libx264 -preset veryfast -threads 1 -g {group} -keyint_min {group} -sc_threshold 0",
        f"-s:v:0 64x48 -b:v:0 40k -b:v:1 160k -c:a aac -aac_coder fast -b:a 96k {options}",
        path,
    )
    return path


@functools.cache
def read_by_ffprobe(path):
    """Of each video stream, by rising size: width, height, seconds, pictures, kbit/s."""
    need("ffprobe")
    entries = "stream=index,width,height,r_frame_rate:packet=stream_index,size"
    words = ["ffprobe", "-v", "error", "-select_streams", "v", "-of", "json", "-show_entries", entries, path]
    said, found = json.loads(subprocess.run(words, capture_output=True, check=True).stdout), []
    for stream in said["streams"]:
        sizes = [int(packet["size"]) for packet in said["packets"] if packet["stream_index"] == stream["index"]]
        pictures, per = map(int, stream["r_frame_rate"].split("/"))
        seconds = len(sizes) * per / pictures
        found.append((stream["width"], stream["height"], seconds, len(sizes), sum(sizes) / 125 / seconds))
    return sorted(found)


class Disk:
    """A folder behind a link of plain arithmetic."""

    def __init__(self, folder, bps):
        self.folder, self.bps, self.now_s, self.asked = folder, bps, 0.0, []

    def now(self):
        return self.now_s

    async def sleep(self, seconds):
        self.now_s += seconds

    async def fetch(self, track, locator):
        self.asked.append((track, locator))
        path = self.folder / unquote(urlsplit(locator.url).path[1:])
        first, last = locator.span or (0, 1 << 40)
        if not path.is_file() or first >= max(1, path.stat().st_size):
            raise MissingError(f"cannot fetch {locator.url}: status 404")
        data = path.read_bytes()[first : last + 1]
        self.now_s += 8 * len(data) / self.bps
        return Answer(data, locator.url, len(data))

    async def probe(self, data, duration_s):
        return probe(data, duration_s)


@dataclass
class Played:
    events: list
    asked: list

    def __post_init__(self):
        self.viewing = of_segments(self.events, Fluidity())
        self.segments = self.of(Segment)
        self.notices = " ".join(notice.text for notice in self.viewing.notices)
        self.refusal = " ".join(event.cause for event in self.of(Failure | Trouble))
        self.failure = next(iter(self.of(Failure)), None)
        self.seconds = self.viewing.playback().length_s
        self.widths = [segment.width for segment in self.segments]

    def of(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    def names(self, track):
        return [Path(urlsplit(locator.url).path).name for kind, locator in self.asked if kind == track]


def play(manifest, bps=10e6, query="", disk=Disk, our_own=False, **keys):
    client, outside = Client.model_validate({"player": "http", "buffer": "1s", **keys}), disk(manifest.parent, bps)
    session = HttpSession(f"http://server/{manifest.name}{query}", client, rule_of(client), outside, our_own)
    try:
        session.play().send(None)
    except StopIteration:
        return Played([Start(0.0, ""), *session.events(), session.end(RUN_S)], outside.asked)
    raise AssertionError("the logic waited for something real")
