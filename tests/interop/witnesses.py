"""When a picture changed, found by its pixels alone, to hold our watchers against."""

import json
import re
import shlex
from itertools import pairwise

_STALL_S, _LOOK_S = 0.2, 0.04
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
    gaps = [(a + 1 / fps, b) for a, b in pairwise([*times_s, end_s])]
    shown, told = [(a, b) for a, b in gaps if b - a > _STALL_S], record.freezes[client]
    assert shown and told, json.dumps([shown, told])

    def unmatched(some, others):
        long = [freeze for freeze in some if freeze[1] - freeze[0] >= 1]
        return [min(abs(freeze[end] - other[end]) for other in others) for freeze in long for end in (0, 1)]

    # A witness looks too seldom to tell on which side of the threshold a gap lies.
    least_s, most_s = (sum(b - a for a, b in gaps if b - a > _STALL_S + off_s) for off_s in (_LOOK_S, -_LOOK_S))
    told_s = sum(b - a for a, b in told)
    return max(least_s - told_s, told_s - most_s, *unmatched(shown, told), *unmatched(told, shown), 0), least_s
