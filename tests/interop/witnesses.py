"""When a picture changed, found by its pixels alone, to hold our watchers against."""

import json
import re
import shlex
from itertools import pairwise

# For a page. It tells through the console, which is kept.
CANVAS = """
;(() => {
  const pen = new OffscreenCanvas(24, 18).getContext("2d", { willReadFrequently: true });
  let last = "";
  setInterval(() => {
    const video = document.querySelector("video");
    if (!video?.played.length) return;
    pen.drawImage(video, 0, 0, 24, 18);
    const now = pen.getImageData(0, 0, 24, 18).data.join();
    if (now !== last) console.error(`changed ${Date.now()}`);
    last = now;
  }, 40);
})();
"""
_GRAB = (
    "ffmpeg -v error -nostdin -f x11grab -framerate 25 -video_size 96x64 -i $$DISPLAY+592,328"
    " -copyts -vsync passthrough -enc_time_base 1/1000 -flush_packets 1 -f framecrc"
)


def filmed(*command):
    """The command, with FFmpeg looking at the middle of its screen."""
    return ["sh", "-c", f'{_GRAB} "$out/grab.txt" & exec {shlex.join(command)}']


def changes_on_canvas(files):
    return [int(ms) / 1000 for ms in re.findall(r"changed (\d+)", files.stderr.read_text())]


def changes_on_screen(files):
    rows = re.findall(r"^0, +\d+, +(\d+),.* (0x\w{8})$", (files.path / "grab.txt").read_text(), re.MULTILINE)
    return [int(ms) / 1000 for (_, before), (ms, now) in pairwise(rows) if now != before]


def disagreement_s(changes_unix_s, record, client, fps):
    """How far the total, or an end of a freeze of 1 s or more, is from what these changes show. And their total."""
    zero_s, end_s, first_s = record.started_unix_s, record.duration_s, record.clients[client]["startup_s"]
    times_s = [time_s for unix_s in changes_unix_s if first_s <= (time_s := unix_s - zero_s) < end_s]
    shown = [(a + 1 / fps, b) for a, b in pairwise([*times_s, end_s]) if b - a > 0.2 + 1 / fps]
    told = record.freezes[client]
    assert shown and told, json.dumps([shown, told])

    def unmatched(some, others):
        long = [freeze for freeze in some if freeze[1] - freeze[0] >= 1]
        return [min(abs(freeze[end] - other[end]) for other in others) for freeze in long for end in (0, 1)]

    frozen_s = [sum(b - a for a, b in freezes) for freezes in (shown, told)]
    return max(abs(frozen_s[0] - frozen_s[1]), *unmatched(shown, told), *unmatched(told, shown), 0), frozen_s[0]
