"""Real players in real Chromium, as record.py noted them on a clear link."""

import gzip
import json
from pathlib import Path

import pytest
from pytest import approx

from testbed.results.events import Request
from testbed.streaming.watching.page_diagnosis import Signs
from tests.pages.broken_players import PAGES
from tests.streaming.browser_notes import watched_notes

END_S = 10
# The outcome, the kind of its cause, and what that must name.
FAILURES = {
    "hlsjs-error-page-for-a-segment": ("playback_failure", "no_media", "no more media came"),
    "hlsjs-wrong-key": ("start_failure", "no_media", "got no media"),
    "hlsjs-audio-goes-on": ("playback_failure", "no_media", "the picture stopped"),
    "hlsjs-video-codec-unsupported": ("start_failure", "no_frames", "never played"),
    "hlsjs-recovers-for-ever": ("playback_failure", "reload_loop", "was reset"),
    "dashjs-segments-missing": ("playback_failure", "http_error", "chunk-stream0-00003.m4s gave 404"),
    "dashjs-audio-missing": ("playback_failure", "http_error", "chunk-stream1-00003.m4s gave 404"),
    "shaka-corrupt-segment": ("playback_failure", "decode_error", "APPEND_FAILED"),
    "shaka-rate-left-at-0": ("playback_failure", "paused", "unasked"),
    "videojs-segments-missing": ("playback_failure", "http_error", "a2.ts gave 404"),
    "videojs-disposed": ("playback_failure", "removed", "Something went wrong"),
    "plain-decode-error": ("playback_failure", "decode_error", "PIPELINE_ERROR_DECODE"),
    "plain-hidden": ("playback_failure", "hidden", "hidden"),
    "plain-slow-motion": ("playback_failure", "paused", "slowed"),
    "plain-hung": ("playback_failure", "hung", "stopped responding"),
    "stream-ended-early": ("playback_failure", "early_end", "of its 12.0 s"),
}
# How long each page leaves the viewer without a video, before it begins to load it again.
RECOVERIES_S = {"hlsjs-rebuilt": 4, "plain-reloaded": 2}
HEALTHY = sorted(PAGES.keys() - FAILURES.keys() - RECOVERIES_S.keys())


def replayed(name):
    recording = json.loads(gzip.decompress((Path(__file__).with_name("recorded") / f"{name}.json.gz").read_bytes()))
    requests = [Request(**request) for request in recording["requests"]]
    return watched_notes(END_S, recording["notes"], Signs(**recording["signs"]), requests, recording["zero_s"])


@pytest.mark.parametrize("name", HEALTHY)
def test_a_healthy_player_plays_to_the_end(name):
    seen = replayed(name)
    assert (seen.outcome().name, seen.freezes, seen.seeks, seen.viewing.http_errors) == ("played", [], [], 0)
    assert seen.viewing.played_s == approx(END_S - seen.startup_s, abs=0.01)
    assert {(s.width, s.height, round(s.fps), s.codec) for s in seen.viewing.segments} == {(160, 90, 10, "h264")}


@pytest.mark.parametrize("name", FAILURES)
def test_a_broken_player_fails_with_a_named_cause_and_a_low_score(name):
    seen = replayed(name)
    outcome = seen.outcome()
    assert (outcome.name, outcome.kind, outcome.is_unexplained) == (*FAILURES[name][:2], True)
    assert FAILURES[name][2] in outcome.cause
    # None shows more than the first 2 s, and the rest is frozen.
    assert seen.viewing.played_s < 2.3 and seen.viewing.end.time_s == END_S
    assert seen.mos - 1 < (replayed("hlsjs-healthy").mos - 1) / 3


@pytest.mark.parametrize("name", RECOVERIES_S)
def test_a_player_that_comes_back_has_one_stall(name):
    seen = replayed(name)
    [(start_s, end_s)] = seen.freezes
    assert (seen.outcome().name, seen.seeks) == ("played", [])
    assert start_s - seen.startup_s == approx(2, abs=0.15)
    assert RECOVERIES_S[name] < end_s - start_s < RECOVERIES_S[name] + 1
