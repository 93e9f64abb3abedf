"""A playback as mode 0 input for the software itu-p1203.

That software turns each segment into a whole number of frames, rounding down, and scores only whole seconds of them.
It drops any stall past the last of those seconds, fails if there is none, and takes only H.264.
"""

import math
from dataclasses import replace
from itertools import groupby
from typing import Any

from testbed.quality.playback import Playback, Segment


def as_p1203(playback: Playback) -> tuple[dict[str, Any] | None, list[str]]:
    """The input, unless nothing played, and what had to be changed that bears on the score."""
    played = [segment for segment in playback.segments if segment.duration_s and segment.fps]
    if not played:
        return None, ["nothing played, which P.1203 cannot score, so it has no file"]
    notes = [
        f"P.1203 knows only H.264, so {codec} is written as h264 at the same bit rate, and may score too low"
        for codec in sorted({segment.codec for segment in playback.segments} - {"h264"})
    ]
    if math.fsum(segment.duration_s for segment in played) < 1:
        notes.append("under a second played, and it is written as one second, the least that P.1203 can score")
    segments, start_s, due_s = list[dict[str, Any]](), 0.0, 0.0
    forms = groupby(played, lambda segment: replace(segment, duration_s=0.0, codec="h264", vmaf=None, loss_pct=None))
    stretches = [(form, math.fsum(segment.duration_s for segment in same)) for form, same in forms]
    for number, (form, length_s) in enumerate(stretches, 1):
        due_s += length_s
        frames = round((due_s - start_s) * form.fps)
        if number == len(stretches):
            frames = max(frames, math.ceil((1 - start_s) * form.fps - 1e-9))
        if frames > 0:
            segments.append(_segment(form, start_s, frames))
            start_s += frames / form.fps
    last_s = math.floor(start_s + 1e-6)
    stalling = [
        [0, playback.loading_s + playback.seek_s],
        *([min(s.position_s, last_s), s.duration_s] for s in playback.pauses),
    ]
    return {
        "IGen": {"displaySize": "1920x1080", "device": "mobile" if playback.device == "phone" else "pc"},
        # A playback says nothing of its sound.
        "I11": {"streamId": 1, "segments": []},
        "I13": {"streamId": 1, "segments": segments},
        # That software shifts the stalls so that the first is at 0, so there must be one there.
        "I23": {"streamId": 1, "stalling": stalling if any(length_s for _, length_s in stalling) else []},
    }, notes


def _segment(form: Segment, start_s: float, frames: int) -> dict[str, Any]:
    duration_s = round(frames / form.fps, 6)
    return {
        "codec": form.codec,
        "start": round(start_s, 6),
        "duration": duration_s if int(duration_s * form.fps) == frames else round(duration_s + 1e-6, 6),
        "resolution": f"{form.width}x{form.height}",
        "bitrate": form.bitrate_kbps,
        "fps": form.fps,
    }
