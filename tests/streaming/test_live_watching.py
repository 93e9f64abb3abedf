"""From what a watcher noted of a live stream to its latency and its jumps."""

from types import SimpleNamespace

import pytest

from testbed.results.events import Latency, Notice, Start, State
from testbed.streaming.http.staleness import Staleness
from testbed.streaming.watching.own_media import OwnMedia
from testbed.streaming.watching.player_log import PlayerLog
from testbed.streaming.watching.screen_log import ScreenLog
from testbed.streaming.watching.stamp_log import StampLog
from tests.streaming.test_watching import FORM, causes, pictures, segments

FRAGMENT = FORM | {
    "kind": "fragment",
    "at": 0.5,
    "mediaS": 0,
    "durationS": 60,
    "bytes": 9000,
    "pictures": 600,
    "form": 1,
}


def watched(*notes, zero_at=-1.0, end_s=None):
    log = PlayerLog("A player", {}, Start(0, ""), 60, 0)
    log.is_live = True
    for said in sorted([FRAGMENT | {"zeroAt": zero_at}, *notes], key=lambda said: said["at"]):
        log.note(said)
    return log, log.finish(end_s or max(said["at"] for said in notes))


def polls(*times_s, **more):
    return [{"kind": "poll", "at": time_s, "levelS": 1, "speed": 1, **more} for time_s in times_s]


def latencies(events):
    return [round(event.latency_ms) for event in events if isinstance(event, Latency) and event.latency_ms]


def states(events):
    return [(round(e.time_s, 3), e.state, e.skips) for e in events if isinstance(e, State)]


def test_latency_is_from_capture_to_screen_and_a_frozen_picture_goes_on_ageing():
    _, events = watched(*pictures(1, 0, 10, 0.1), *pictures(4, 10, 10), *polls(0.7, 1.55, 3, 4.55))
    assert latencies(events) == [2000, 3100, 4000] and segments(events)[0].media_s == -1
    assert states(events) == [(1, "playing", None), (2, "rebuffering", None), (4, "playing", None)]


@pytest.mark.parametrize("jump_s", [1.5, -3])
def test_a_jump_in_the_times_of_capture_counts_from_when_it_is_on_screen(jump_s):
    later = FRAGMENT | {"at": 0.6, "mediaS": 2, "zeroAt": -1 + jump_s}
    _, events = watched(later, *pictures(1, 0, 40), *polls(1.55, 2.55, 3.55, 4.55))
    assert latencies(events) == [2000, 2000, 2000 - 1000 * jump_s, 2000 - 1000 * jump_s]


@pytest.mark.parametrize("gap_s", [0, 0.1, 0.6])
def test_a_jump_to_the_edge_is_a_freeze_that_skips_and_no_fault_of_the_host(gap_s):
    after = [picture | {"number": picture["number"] - 40} for picture in pictures(2 + gap_s, 50, 10)]
    _, events = watched(*pictures(1, 0, 10), {"kind": "seeking", "at": 1.95}, *after, *polls(1.55, 2.85))
    assert [state[1:] for state in states(events)] == [("playing", None), ("rebuffering", None), ("playing", True)]
    assert latencies(events) == [2000, -2000 + 1000 * gap_s]


def test_pictures_that_a_player_shows_again_and_again_as_it_seeks_are_one_freeze():
    again = [
        said | {"number": 10 + 2 * n + k} for n in range(9) for k, said in enumerate(pictures(2.3 + n / 3, 8, 2, 0))
    ]
    after = [said | {"number": 28 + k} for k, said in enumerate(pictures(6, 10, 5))]
    _, events = watched(*pictures(1, 0, 10, 0.1), *again, *after)
    assert states(events) == [(1, "playing", None), (2, "rebuffering", None), (6, "playing", None)]


def test_a_gap_with_most_of_a_second_at_hand_is_not_for_want_of_media_even_at_low_latency():
    _, events = watched(*pictures(1, 0, 10, 0.9), *pictures(2.5, 10, 10, 0.9))
    assert causes(events) == ["buffered"]


def test_without_times_of_capture_the_players_word_is_taken_while_it_plays_and_the_run_says_so():
    _, events = watched(*pictures(1, 0, 10, 0.1), *polls(1.55, 9, ownLatencyS=3), zero_at=None)
    assert latencies(events) == [3000, 10_100] and any(
        "player's own" in e.text for e in events if isinstance(e, Notice)
    )
    _, events = watched(*pictures(1, 0, 10), *polls(1.55, 1.8), zero_at=None)
    assert not latencies(events) and any("no `latency_ms`" in e.text for e in events if isinstance(e, Notice))


def test_times_of_capture_by_another_clock_give_no_latency():
    _, events = watched(*pictures(1, 0, 10), *polls(1.55, ownLatencyS=86_403), zero_at=-86_401)
    assert [event.latency_ms for event in events if isinstance(event, Latency)] == [None]


def test_a_stamp_is_of_the_latest_loop():
    recipe = SimpleNamespace(fps=10, width=64, height=48, codec="h264", bitrate_bps=8000)
    media, screen = OwnMedia([SimpleNamespace(recipe=recipe, video=[(0, 100)] * 300)], 30, 2), ScreenLog()
    screen.is_live = True
    log = StampLog(Start(0, ""), media, 1 << 14, screen)
    for count in range(100):
        log.seen(1.99 + count / 10, 2 + count / 10, (250 + count) % 300, 0)
    events = log.finish(12)
    assert set(latencies(events)) == {7000} and len(latencies(events)) == 20 and len(states(events)) == 1


def test_a_screen_that_may_be_a_whole_loop_behind_has_no_latency():
    recipe = SimpleNamespace(fps=10, width=64, height=48, codec="h264", bitrate_bps=8000)
    screen = ScreenLog()
    screen.is_live = True
    media = OwnMedia([SimpleNamespace(recipe=recipe, video=[(0, 100)] * 300)], 30, 10)
    log = StampLog(Start(0, ""), media, 1 << 14, screen)
    # Three segments and 2 s behind, which looks the same as 2 s behind.
    for count in range(100):
        log.seen(1.99 + count / 10, 2 + count / 10, count, 0)
    assert {event.latency_ms for event in log.finish(12) if isinstance(event, Latency)} == {None}


def test_another_players_reloads_show_a_stopped_stream_but_a_slow_answer_does_not():
    playlist, staleness = b"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n7.ts\n", Staleness()
    staleness.read("http://server/film.m3u8", playlist + b"#EXT-X-ENDLIST", 0, 0, 0)
    assert not staleness.is_live
    for number, (asked_s, came_s) in enumerate([(0, 20), (21, 60)]):
        staleness.read(f"http://server/a.m3u8?n={number}", playlist, asked_s, came_s, 0)
    assert staleness.is_live and not staleness.cause
    staleness.read("http://server/a.m3u8", playlist, 61, 62, 0)
    assert "not updated from second 20 to 61" in staleness.cause
