"""The built-in origin's live programme, from a job's clips."""

import math
from fractions import Fraction
from functools import partial

from testbed.engines.job import Job
from testbed.errors import InputError
from testbed.media import packaging
from testbed.media.clip import Clip
from testbed.media.recipe import AUDIO_HZ
from testbed.media.source import frame_rate
from testbed.protocols.aac import FRAME_SAMPLES
from testbed.protocols.presentation import Form
from testbed.streaming.live.programme import Programme, Track

_LEAST_TIMESCALE = 10_000


def programme_of(job: Job) -> Programme:
    """Raises InputError if the clip is too short to loop."""
    settings, clips = job.plan.settings, [Clip(folder) for folder in reversed(job.clips)]
    top, loop_s = clips[-1], packaging.loop_s(clips)
    if loop_s < (group_s := top.recipe.keyframe_pictures / frame_rate(top.recipe)):
        cause = "a live stream loops whole key picture intervals, and the clip is shorter than one"
        raise InputError(cause, "lower media.keyframe_interval, or use a longer source and duration")
    tracks = [_video(f"v{rung}", clip, loop_s) for rung, clip in enumerate(clips)]
    if top.index.audio:
        start, sound = packaging.initialization(top, "audio", AUDIO_HZ), partial(packaging.looped_sound, top, loop_s)
        tracks.append(Track("a", top.recipe.audio_bps, AUDIO_HZ, FRAME_SAMPLES, start, sound))
    segment_s = max(1, round(settings.media.segment_s / group_s)) * group_s
    behind_s = max(client.latency_s or 0.0 for client in settings.clients)
    return Programme(tracks, segment_s, loop_s, settings.server.is_low_latency, behind_s)


def _video(name: str, clip: Clip, loop_s: Fraction) -> Track:
    recipe, rate = clip.recipe, frame_rate(clip.recipe)
    times = math.ceil(_LEAST_TIMESCALE / rate.numerator)
    timescale, ticks = rate.numerator * times, rate.denominator * times
    start, picture = packaging.initialization(clip, "video", timescale), partial(packaging.looped_picture, clip, loop_s)
    form = Form(recipe.width, recipe.height, float(rate), recipe.codec)
    return Track(name, recipe.bitrate_bps, timescale, ticks, start, picture, form)
