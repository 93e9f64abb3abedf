"""Failures of the RTP player, GStreamer and watched programs, from recorded observations."""

from types import SimpleNamespace

import pytest
from pytest import approx

from testbed.assessment.viewing import of_pictures
from testbed.protocols import rtcp, rtsp
from testbed.results.events import Failure
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import Fluidity
from testbed.streaming.player.gstreamer_log import SinkLog
from testbed.streaming.watching.own_media import OwnMedia
from testbed.streaming.watching.program_log import ProgramLog
from tests.streaming.cameras import FPS, Camera, description, film, packets_of, watch

TRANSPORTS = pytest.mark.parametrize("transport", ["udp", "tcp"])


def say_goodbye(player, now_s):
    data = rtcp.Goodbye((0x1234,)).pack()
    if player.transport == "tcp":
        player.on_control(now_s, rtsp.Interleaved(1, data).pack())
    else:
        player.on_datagram(now_s, 5005, ("camera", 6971), data)


def close_connection(player, now_s):
    player.on_disconnect(Failure(now_s, "connection_closed", "the RTSP connection ended"))


def watch_until(action, transport, at_s=3, sent_s=3, length_s=7):
    """The camera announces `length_s`, sends `sent_s`, and acts at `at_s`. The buffer is 1 s, and the run 8 s."""
    packets = [(number, packet) for number, packet in packets_of(film()) if number < sent_s * FPS]
    packets = sorted([*packets, (at_s * FPS, action)], key=lambda entry: entry[0])
    camera = Camera(description().replace("s=camera", f"a=range:npt=0-{length_s or ''}"))
    return watch(packets, camera, {"transport": transport})


@TRANSPORTS
@pytest.mark.parametrize(
    ("action", "length_s", "kind"),
    [
        (say_goodbye, 5, "ended_early"),
        (close_connection, 5, "connection_closed"),
        (close_connection, 0, "connection_closed"),
    ],
)
def test_a_server_that_stops_early_fails_the_player_once_its_buffer_has_played(transport, action, length_s, kind):
    seen = watch_until(action, transport, length_s=length_s)
    assert seen.failure.kind == kind
    assert len(seen.pictures) == 3 * FPS
    assert seen.failure.time_s == approx(4, abs=0.1)
    assert (seen.freezes[-1].end_s, seen.end.time_s) == (8, 8)


@TRANSPORTS
@pytest.mark.parametrize("action", [say_goodbye, close_connection])
def test_a_stream_that_stops_at_its_announced_length_has_ended(transport, action):
    seen = watch_until(action, transport, length_s=3)
    assert not seen.failure
    assert not seen.freezes
    assert seen.end.time_s == approx(4, abs=0.1)


def test_video_that_goes_on_over_udp_without_the_connection_is_only_a_warning():
    seen = watch_until(close_connection, "udp", sent_s=8, length_s=0)
    assert not seen.failure
    assert [(trouble.kind, trouble.refused) for trouble in seen.troubles] == [("connection_closed", False)]


def sink_log(shown_s, length_s=None):
    """GStreamer has shown 10 frames a second from second 1 on."""
    log = SinkLog(Fluidity(), Client.model_validate({"player": "gstreamer", "buffer": "1s"}), "")
    log.note(0.1, {"kind": "stream", "encoding": "H264", "first": 0, "fps": "10", "length_s": length_s})
    for number in range(round(shown_s * 10)):
        frame = {"stamp": 9000 * number, "size": [64, 48], "bytes": 500, "key": True, "intact": True}
        log.note(1 + number / 10, {"kind": "picture", **frame})
    return log


def viewing_of(log):
    log.finish(20, 100, 0, 0)
    return of_pictures(log.take(), Fluidity())


@pytest.mark.parametrize(
    ("length_s", "time_s", "said", "kind"),
    [
        (10, 4, {"kind": "ended"}, "ended_early"),
        (None, 9, {"kind": "ended"}, "ended_early"),
        (None, 4, {"kind": "error", "cause": "cannot decode"}, "player_error"),
    ],
)
def test_gstreamer_that_stops_early_is_frozen_to_the_end_of_the_run(length_s, time_s, said, kind):
    log = sink_log(3, length_s)
    log.note(time_s, said)
    seen = viewing_of(log)
    assert seen.failure.kind == kind
    assert seen.freezes[-1].length_s == approx(16, abs=0.11)


def test_gstreamer_that_crashes_has_failed():
    log = sink_log(3)
    log.crashed(4, -11)
    seen = viewing_of(log)
    assert (seen.failure.kind, seen.failure.by_network, seen.end.time_s) == ("player_crashed", False, 20)


@pytest.mark.parametrize(("shown_s", "frozen_s"), [(10, 0), (6, 4)])
def test_gstreamer_that_ends_on_time_has_not_failed_and_frames_lost_at_the_end_are_a_freeze(shown_s, frozen_s):
    log = sink_log(shown_s, 10)
    log.note(11, {"kind": "ended"})
    seen = viewing_of(log)
    assert not seen.failure
    assert seen.end.time_s == approx(11)
    assert sum(freeze.length_s for freeze in seen.freezes) == approx(frozen_s, abs=0.11)


def program_log(numbers, length_s=30):
    """A program has shown these frames of a clip of 20 s, 10 a second. Gives its log, and the frames that were new."""
    index = SimpleNamespace(recipe=SimpleNamespace(fps=10), video=[(0, 500)] * 200)
    log = ProgramLog("player", OwnMedia([index], 20, 1), 8192, length_s)
    return log, [number for tick, number in enumerate(numbers) if log.is_new(1 + tick / 10, number % 200, 0)]


@pytest.mark.parametrize("loop", [2, 4, 30])
def test_a_program_that_shows_the_same_frames_again_and_again_has_failed(loop):
    log, new = program_log(tick % loop for tick in range(300))
    failure = log.running(31)
    assert new == list(range(loop))
    assert (failure.kind, failure.time_s) == ("repeated_frames", approx(0.9 + loop / 10, abs=0.01))


def test_a_program_that_starts_over_makes_progress_only_beyond_where_it_was():
    log, new = program_log([*range(30), *range(60)])
    assert new == list(range(60))
    assert not log.running(10)


def test_the_clips_own_loop_and_a_jump_ahead_are_progress():
    numbers = [*range(50), *range(100, 260)]
    assert program_log(numbers)[1] == numbers


@pytest.mark.parametrize(("status", "kind"), [(0, "player_exited"), (1, "player_exited"), (-11, "player_crashed")])
def test_a_program_that_exits_before_the_end_of_the_video_has_failed(status, kind):
    log, _ = program_log(range(30))
    failure = log.exited(4.2, status, "", 20)
    assert log.ended_s(4.2) is None
    assert (failure.kind, failure.time_s) == (kind, approx(3.9, abs=0.01))


def test_a_program_that_exits_at_the_end_of_the_video_has_ended():
    log, _ = program_log(range(300))
    assert log.ended_s(31.2) == approx(31)


def test_a_program_that_skips_to_the_end_of_the_video_has_not_played_it():
    log, _ = program_log([*range(20), *range(20, 300, 10), 299])
    assert log.ended_s(6.2) is None


def test_a_launcher_whose_child_plays_on_has_not_failed():
    log, _ = program_log(range(90))
    assert not log.exited(0.3, 0, "", 10)
