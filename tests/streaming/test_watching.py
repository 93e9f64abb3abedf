"""From what a watcher noted to events, with no browser or screen."""

from types import SimpleNamespace

import pytest

from testbed.assessment.feedback import vsqm_message
from testbed.engines.live.browser.requests import until
from testbed.results.events import Failure, Request, Segment, Start, State, Switch, Trouble
from testbed.scenario.schema import Settings
from testbed.streaming.watching.own_media import OwnMedia
from testbed.streaming.watching.page_diagnosis import Signs
from testbed.streaming.watching.page_log import PageLog
from testbed.streaming.watching.player_log import SETTLED_AFTER_S, PlayerLog
from testbed.streaming.watching.screen_log import ScreenLog
from testbed.streaming.watching.stamp_log import StampLog

FORM = {"width": 640, "height": 360, "fps": 10, "codecs": "avc1"}
REQUEST = {"kind": "request", "track": "video", "url": "", "span": None, "began": 0.1, "firstByte": 0.2, "whole": True}


def player(*notes, length_s=9):
    log = PlayerLog("A player", {}, Start(0, ""), 20, 0)
    for said in (REQUEST | FORM | {"at": 0.5, "mediaS": 0, "durationS": length_s, "bytes": 9000}, *notes):
        log.note(said)
    return log


def pictures(at, first, count, ahead_s=5, **more):
    """At 10 a second, of 1000 bytes each."""
    return [
        {"kind": "picture", "at": at + n / 10, "mediaS": (first + n) / 10, "number": first + n, "aheadS": ahead_s}
        | {"width": 640, "height": 360, "decoded": first + n + 1, "bytes": 1000 * (first + n + 1), **more}
        for n in range(count)
    ]


def states(events):
    return [(round(event.time_s, 3), event.state) for event in events if isinstance(event, State)]


def segments(events):
    return [event for event in events if isinstance(event, Segment)]


def causes(events):
    return [event.cause for event in events if isinstance(event, State) and event.state == "rebuffering"]


def test_every_gap_is_a_stall_and_its_cause_says_whether_media_was_at_hand():
    log = player(*pictures(1, 0, 2), *pictures(1.7, 2, 1), *pictures(1.8, 3, 1, 0.1), *pictures(4, 4, 1, 2))
    events = log.finish(4.1)
    assert [time_s for time_s, _ in states(events)] == [1, 1.2, 1.7, 1.9, 4]
    assert causes(events) == ["buffered", "empty"]


def test_pictures_that_a_busy_page_was_not_told_of_are_no_stall():
    log = player(*pictures(1, 0, 3, 0.5), *pictures(1.9, 9, 3, 0.5))
    assert states(log.finish(2.2)) == [(1, "playing")]


def test_a_stall_begins_with_the_last_picture_and_not_when_the_element_says_so():
    log = player(*pictures(1, 0, 5, 0.1), {"kind": "waiting", "at": 4.4, "aheadS": 0}, *pictures(6, 35, 2, number=5))
    assert states(log.finish(6.2)) == [(1, "playing"), (1.5, "rebuffering"), (6, "playing")]


@pytest.mark.parametrize(("ahead_s", "cause"), [(5, "paused"), (0.1, "empty")])
def test_a_players_own_pause_is_a_stall(ahead_s, cause):
    turns = [{"kind": "pause", "at": 1.45, "aheadS": ahead_s}, {"kind": "play", "at": 4, "aheadS": 5}]
    events = player(*pictures(1, 0, 5, ahead_s), *turns, *pictures(4.05, 5, 2)).finish(4.2)
    assert states(events) == [(1, "playing"), (1.5, "rebuffering"), (4.05, "playing")] and causes(events) == [cause]


def test_a_fatal_error_is_a_failure_once_the_buffer_has_played():
    error = {"kind": "error", "at": 1.25, "cause": "fragLoadError: 403", "network": False}
    log = player(*pictures(1, 0, 3), error, *pictures(1.3, 3, 7))
    assert [(e.kind, e.refused) for e in log.finish(2) if isinstance(e, Trouble)] == [("player_error", False)]
    events = log.finish(20)
    assert states(events) == [(1, "playing"), (1.9, "failed")] and events[-1].time_s == 20
    assert [e.cause for e in events if isinstance(e, Failure)] == ["A player: fragLoadError: 403"]


def test_a_segment_that_is_replaced_while_it_plays_is_not_seen():
    def again(media_s):
        return REQUEST | FORM | {"at": 1.45, "mediaS": media_s, "durationS": 1, "bytes": 50_000, "rung": 1}

    log = player(*pictures(1, 0, 5), again(0), again(1), *pictures(1.5, 5, 10), length_s=1)
    assert [(s.time_s, s.media_s, s.rung) for s in segments(log.finish(2.5))] == [(1, 0, 0), (2, 1, 1)]


@pytest.mark.parametrize("count", [0, 1])
def test_a_browser_that_comes_to_the_end_without_a_picture_has_failed(count):
    log = player(*pictures(1, 0, count), {"kind": "ended", "at": 2})
    assert sum(isinstance(event, Failure) for event in log.finish(3)) == 1 - count


def test_a_browsers_live_score_holds_a_stall_that_has_only_just_begun():
    poll = {"kind": "poll", "at": 6 + SETTLED_AFTER_S, "dropped": 0, "levelS": 0}
    log = player(*pictures(4.95, 0, 10, 0.1), poll, length_s=1)
    events = log.events(6 + SETTLED_AFTER_S)
    message = vsqm_message(Settings.model_validate({"name": "a", "duration": "20s"}), events, 6, 0, ())
    # A pause of 50 ms in the last quarter of 1 s of media.
    assert message["vsqm"] == pytest.approx(0.9875 * 0.05 / 0.25, abs=1e-4)


def video(name, at, count, area, ends=False):
    poll = {"kind": "poll", "at": at, "levelS": 5, "area": area, "paused": False, "selected": True}
    notes = [{"kind": "play", "at": at - 1, "aheadS": 0}, poll, *pictures(at, 0, count)]
    return [said | {"video": name} for said in notes + [{"kind": "ended", "at": at + count / 10}] * ends]


def page(end_s, *notes):
    log = PageLog(Start(0, ""), end_s, 0)
    for said in sorted(notes, key=lambda said: said["at"]):
        log.note(said)
    return log.finish(Signs())


def test_a_plain_videos_rate_comes_from_the_decoders_counts():
    found = segments(page(6, *video("a", 1, 50, 100)))
    assert {(s.bitrate_kbps, s.fps, s.height) for s in found} == {(80, 10, 360)}
    assert sum(s.duration_s for s in found) == pytest.approx(5)


@pytest.mark.parametrize("rung", [0, 1, 2])
@pytest.mark.parametrize("jumps_to", range(10, 20))
def test_a_pages_segment_keeps_its_rung_when_a_jump_leaves_only_its_end_to_play(rung, jumps_to):
    """Half of a segment's bytes are in its keyframe, so the rest looks like a lower rung's."""
    sizes = (300, 500, 900)
    indexes = [
        SimpleNamespace(
            recipe=SimpleNamespace(**FORM, bitrate_bps=size * 144), video=([(0, size * 9)] + [(0, size)] * 9) * 4
        )
        for size in sizes
    ]
    log = PageLog(Start(0, ""), 2.5, 0)
    fragment = FORM | {"kind": "fragment", "at": 0.5, "source": "", "form": 1, "pictures": 10, "durationS": 1}
    for said in (
        *(fragment | {"mediaS": media_s, "bytes": sizes[rung] * 18} for media_s in (0, 1)),
        *video("a", 1, 5, 100),
        *pictures(1.5, jumps_to, 20 - jumps_to, video="a"),
    ):
        log.note(said)
    events = log.finish(Signs(), (), OwnMedia(indexes, 4, 1))
    assert [segment.rung for segment in segments(events)] == [rung, rung]
    assert [event.rung for event in events if isinstance(event, Switch)] == [rung]


def test_a_pages_requests_are_told_as_they_stood_at_the_runs_end():
    times = [(14, 13, 13.5), (15.1, 14, 14.5), (15.2, 14.9, 15.1), (15, 15.2, 15.3), (15.3, 15.1, 15.2)]
    told = until([Request(*three, "xhr", "", None, 200, 99) for three in times], 15)
    assert [(r.time_s, r.began_s, r.first_byte_s, r.status, r.bytes) for r in told] == [
        (14, 13, 13.5, 200, 99),
        (15, 14, 14.5, 0, 0),
        (15, 14.9, None, 0, 0),
    ]


def stamped(*seen, runs_on=False):
    """Two rungs of 40 pictures at 10 a second, whose stamps count to 16."""
    rungs = [
        SimpleNamespace(
            recipe=SimpleNamespace(fps=10, width=width, height=90, codec="h264", bitrate_bps=size * 80),
            video=[(0, size)] * 40,
        )
        for width, size in ((160, 1000), (320, 3000))
    ]
    log = StampLog(Start(0, ""), OwnMedia(rungs, 4, 2), 16, ScreenLog(runs_on=runs_on))
    for time_s, number, rung in seen:
        log.seen(time_s - 0.005, time_s, number % 40 % 16, rung)
    return log.finish(seen[-1][0] + 0.1)


def test_stamps_are_followed_as_their_numbers_and_the_clip_begin_again():
    events = stamped(*((1 + n / 10, n, int(n >= 60)) for n in range(100)))
    told = [(s.time_s, s.media_s, s.bitrate_kbps) for s in segments(events)]
    assert told == [(1, 0, 80), (3, 2, 80), (5, 4, 80), (7, 6, 240), (9, 8, 240)] and states(events) == [(1, "playing")]
    assert [event.rung for event in events if isinstance(event, Switch)] == [0, 1] and not events[-1].dropped_frames


def test_a_first_picture_that_stands_while_the_player_buffers_is_part_of_the_start():
    assert states(stamped((1, 0, 0), (3.1, 1, 0), (3.2, 2, 0))) == [(3, "playing")]


@pytest.mark.parametrize(("goes_on_with", "skips"), [(5, None), (14, True)])
def test_over_rtsp_a_freeze_skips_if_play_goes_on_further_ahead(goes_on_with, skips):
    events = stamped(*((1 + n / 10, n, 0) for n in range(5)), (2.5, goes_on_with, 0), runs_on=True)
    assert states(events) == [(1, "playing"), (1.5, "rebuffering"), (2.5, "playing")]
    assert [event.skips for event in events if isinstance(event, State)][-1] == skips
