"""What a browser notes of a call, as events, statistics and faults. The notes are made up, so each answer is known."""

from base64 import b64encode
from dataclasses import astuple, fields

import pytest

from testbed.assessment.call import capacity_by_second, comeback
from testbed.results.events import Notice, Presented, Segment, Start, State
from testbed.results.rows import LinkStretch
from testbed.scenario.schema import Settings
from testbed.streaming.watching import call_faults, call_load
from testbed.streaming.watching.call_faults import bypassed
from testbed.streaming.watching.call_log import CallLog
from testbed.streaming.watching.call_statistics import RECEIVED, REPORTED, SENT, receptions_of, seconds_of

ZERO, SSRC = 1000.0, 7


def log_of(end_s=10):
    return CallLog(Start(0, ""), end_s, ZERO, 0.2)


def show(log, times, video="v", size=(640, 360), numbers=None, rtp=0, captured=None, guessed=None):
    for number, time_s in zip(numbers or range(len(times)), times, strict=True):
        form = {"width": size[0], "height": size[1], "ssrc": SSRC, "ticks": (rtp + round(time_s * 90_000)) % 2**32}
        delays = {"captured": captured and captured + time_s, "guessedMs": guessed}
        log.note({"at": ZERO + time_s, "kind": "presented", "video": video, "number": number, **form, **delays})
    log.note({"at": ZERO + times[-1], "kind": "poll", "video": video, "area": size[0] * size[1], "selected": True})
    return log


def count(log, type_=RECEIVED, seconds=10, connection="c", now=None, **rises):
    """A rise is the same in each second, or a list."""
    for second in range(1, seconds + 1):
        counts = {k: sum(v[:second]) if isinstance(v, list) else v * second for k, v in rises.items()}
        stream = {"id": type_, "type": type_, "kind": "video", "ssrc": SSRC, "codec": "video/VP8", **(now or {})}
        log.note({"at": ZERO + second, "kind": "statistics", "connection": connection, "streams": [stream | counts]})
    return log


def dial(log, state, ice="checking", candidates=(), connection="c", peer="far"):
    said = {"state": state, "ice": ice, "wantsVideo": True, "ufrag": "own", "peerUfrag": peer, "candidates": candidates}
    log.note({"at": ZERO + 1, "kind": "connection", "connection": connection, **said})
    return log


def evenly(start_s, end_s, fps=25):
    return [number / fps for number in range(round(start_s * fps), round(end_s * fps))]


def told(log, kind, far=(), far_zero_s=None):
    return [event for event in log.finish(far, far_zero_s, None) if isinstance(event, kind)]


def states(log):
    return [(round(event.time_s, 2), event.state) for event in told(log, State)]


def notices(log, *far):
    return " ".join(event.text for event in told(log, Notice, *far))


@pytest.mark.parametrize(
    ("times", "wanted"),
    [
        (evenly(1, 10), []),
        (evenly(1, 4) + evenly(4.12, 10), []),
        ([*evenly(1, 4), 4.1601, *evenly(4.2, 10)], []),
        (evenly(1, 4) + evenly(5, 10), [(3.96, "rebuffering"), (5, "playing")]),
        (evenly(1, 4), [(3.96, "rebuffering")]),
        (evenly(1, 10, fps=2), []),
        (evenly(1, 4, fps=2) + evenly(4.5, 10, fps=2), [(3.5, "rebuffering"), (4.5, "playing")]),
    ],
    ids=[
        "smooth",
        "a short gap",
        "at the limit",
        "a freeze",
        "frozen to the end",
        "a slow camera",
        "a slow camera's freeze",
    ],
)
def test_a_freeze_is_a_whole_gap_over_the_threshold_and_over_the_streams_own_spacing(times, wanted):
    assert states(show(log_of(), times)) == [(1, "playing"), *wanted]


def test_pictures_that_a_busy_page_was_not_told_of_are_no_freeze():
    times = evenly(1, 4) + evenly(5, 10)
    assert states(show(log_of(), times, numbers=[round(time_s * 25) for time_s in times])) == [(1, "playing")]


@pytest.mark.parametrize("rtp", [0, 2**32 - 300_000])
def test_segments_cover_what_played_with_its_size_and_its_rate_without_packets_sent_again(rtp):
    log = show(log_of(), evenly(1, 5), size=(320, 180), rtp=rtp)
    show(log, evenly(5, 10), numbers=range(100, 225), rtp=rtp)
    count(log, framesReceived=25, bytesReceived=62_500, retransmittedBytesReceived=12_500)
    segments = told(log, Segment)
    assert sum(segment.duration_s for segment in segments) == pytest.approx(9)
    assert [(s.rung, s.height) for s in segments] == [(0, 180)] * 4 + [(1, 360)] * 5
    assert {(s.bitrate_kbps, s.fps, s.codec) for s in segments} == {(400, 25, "vp8")}


def test_error_correction_is_not_taken_for_video():
    lossy = {"now": {"fec": "ulpfec"}, "framesReceived": 25, "bytesReceived": 100_000, "packetsLost": 2}
    weighed = count(show(log_of(), evenly(1, 10)), codedBytes=50_000, codedFrames=25, **lossy)
    assert {s.bitrate_kbps for s in told(weighed, Segment)} == {400} and "error correction" not in notices(weighed)
    page = count(show(log_of(), evenly(1, 10)), **lossy)
    far = count(log_of(), SENT, now={"targetBitrate": 450_000}, framesEncoded=25).statistics.streams
    assert {s.bitrate_kbps for s in told(page, Segment, far)} == {450} and "sender's target" in notices(page, far)
    assert {s.bitrate_kbps for s in told(page, Segment)} == {800} and "may be too high" in notices(page)


def test_latency_is_by_the_senders_clock_or_else_a_guess_that_says_so():
    both = show(log_of(), evenly(1, 10), captured=5000 - 0.13, guessed=70)
    assert {event.latency_ms for event in told(both, Presented, (), 5000)} == {130} and not notices(both, (), 5000)
    assert {event.latency_ms for event in told(both, Presented)} == {70} and "browser's own guess" in notices(both)
    neither = show(log_of(), evenly(1, 10))
    assert {event.latency_ms for event in told(neither, Presented)} == {None} and "no `latency_ms`" in notices(neither)


def test_the_largest_video_is_scored_with_one_that_takes_its_place():
    log = show(show(log_of(), evenly(1, 4), "first"), evenly(6, 10), "second")
    assert states(log) == [(1, "playing"), (3.96, "rebuffering"), (6, "playing")] and "several" not in notices(log)
    show(log, evenly(0, 10), "thumbnail", (160, 90))
    assert states(log)[:2] == [(1, "playing"), (3.96, "rebuffering")] and "several calls" in notices(log)


def test_nothing_after_the_runs_end_is_kept():
    log = count(show(log_of(5), evenly(1, 10)), packetsReceived=100)
    for time_s in (4, 6):
        log.note({"at": ZERO + time_s, "kind": "still", "jpeg": b64encode(b"picture").decode()})
    last, end = told(log, Presented)[-1], log.finish((), None, None)[-1]
    assert (last.time_s, end.time_s, end.packets, log.stills) == (4.96, 5, 500, {4: b"picture"})


def test_a_row_has_both_ends_rise_over_its_own_second():
    now = {"targetBitrate": 900_000, "frameHeight": 360, "qualityLimitationReason": "bandwidth", "pairRttS": 0.05}
    far = count(log_of(), SENT, 2, now=now, bytesSent=[50_000, 100_000], framesEncoded=20, qpSum=[400, 600])
    buffer = {"jitterBufferDelay": [1, 3], "jitterBufferEmittedCount": 20}
    own = count(
        log_of(), RECEIVED, 2, nackCount=[1, 4], totalFreezesDuration=[0, 0.5], totalPausesDuration=[0, 6], **buffer
    )
    first, row = seconds_of(own.statistics.streams, far.statistics.streams)
    assert (first.time_s, first.sent_kbps, row.time_s, row.direction) == (0, 400, 1, "down")
    assert (row.target_kbps, row.sent_kbps, row.sent_height, row.sent_fps, row.qp) == (900, 800, 360, 20, 30)
    assert (row.limited_by, row.rtt_ms, row.nacks, row.jitter_buffer_ms) == ("bandwidth", 50, 4, 150)
    assert row.browser_frozen_s == 6.5
    assert {row.direction for row in seconds_of(far.statistics.streams, own.statistics.streams)} == {"up"}


def test_reports_are_those_that_the_sender_read_or_else_the_receivers_counts():
    own = count(log_of(), seconds=2, now={"jitter": 0.004}, packetsReceived=90, packetsLost=10).statistics.streams
    report = {"timestamp": 5001_500, "fractionLost": 0.25, "packetsLost": 3, "jitter": 0.002, "roundTripTime": 0.08}
    far = count(log_of(), REPORTED, 3, now=report).statistics.streams
    assert [astuple(row) for row in receptions_of(own, far, 5000)] == [(1.5, "video", 0.25, 3, 2, 80)]
    assert [astuple(row)[:5] for row in receptions_of(own, (), 0)] == [
        (1, "video", 0.1, 10, 4),
        (2, "video", 0.1, 20, 4),
    ]


def test_each_client_gets_the_senders_streams_for_its_own_call():
    sender = log_of()
    for name in "ab":
        count(dial(sender, "connected", connection=name, peer=name.upper()), SENT, 1, name)
    assert [stream.connection for stream in sender.statistics.streams_for(["B"])] == ["b"]
    assert not sender.statistics.streams_for(["C"])


@pytest.mark.parametrize(
    ("call", "counts", "cause"),
    [
        (("connecting", "checking", [["UDP", "10.0.0.1", 9]]), {}, "ICE failed: nothing answers at 10.0.0.1:9 (udp)"),
        (("new", "new"), {}, "ICE failed: the other end gave no candidates"),
        (("connecting", "connected"), {}, "ICE connected, and the DTLS handshake did not end"),
        (("connected",), {}, "the call connected, and no video came"),
        (("connected",), {"packetsReceived": [9]}, "the other end stopped sending before the first picture"),
    ],
)
def test_a_call_that_shows_nothing_is_an_error_only_on_a_clear_link_and_after_some_patience(call, counts, cause):
    statistics = count(dial(log_of(), *call), **counts).statistics
    assert call_faults.why_no_call(statistics, 8, 6, lambda a, b: True).cause.startswith(cause)
    assert not call_faults.why_no_call(statistics, 8, 6, lambda a, b: False)
    assert not call_faults.why_no_call(statistics, 6, 6, lambda a, b: True)


@pytest.mark.parametrize(
    ("counts", "is_clear", "kind"),
    [
        ({"packetsReceived": [90] * 4, "framesDecoded": [25] * 4}, True, "sender_stopped"),
        ({"packetsReceived": [90] * 4, "framesDecoded": [25] * 4}, False, None),
        ({"packetsReceived": 90, "framesDecoded": [25] * 4}, True, "decode_error"),
        ({"packetsReceived": 90, "framesDecoded": [25] * 4, "packetsLost": 1}, True, None),
        ({"packetsReceived": 90, "framesDecoded": 25}, False, "not_shown"),
    ],
)
def test_a_call_whose_frames_stop_has_failed_unless_the_link_may_be_the_cause(counts, is_clear, kind):
    statistics = count(dial(log_of(), "connected"), **counts).statistics
    failure = call_faults.why_stopped(statistics, 3.96, 10, 2.5, lambda a, b: is_clear)
    assert (failure and failure.kind) == kind


def test_the_frames_of_an_element_that_has_been_hidden_are_a_freeze():
    log = show(log_of(), evenly(1, 4))
    log.note({"at": ZERO + 4, "kind": "poll", "video": "v", "area": 0, "selected": True})
    show(log, evenly(4, 7), numbers=range(75, 150))
    show(log, evenly(7, 10), numbers=range(150, 225))
    assert states(log) == [(1, "playing"), (3.96, "rebuffering"), (7, "playing")]


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({}, None),
        ({"framesEncoded": 5}, None),
        ({"cameraFrames": [30] * 5 + [20] * 5}, "its camera gave 23 of 30 pictures a second from second 4"),
        ({"cpuLimitedS": [0, 0, 0, 0.4]}, "for want of the processor"),
        ({"totalEncodeTime": 0.95, "framesEncoded": 12}, "its encoder never rested, and made 12 pictures a second"),
    ],
    ids=["sound", "pictures left out for the link's sake", "camera", "limited", "encoder"],
)
def test_a_sender_is_starved_by_its_own_pace(changes, fault):
    rises = {"cameraFrames": 30, "framesEncoded": 30, "totalEncodeTime": 0.2} | changes
    faults = list(call_load.slow_sender("a", count(log_of(), SENT, now={"dueFps": 30}, **rises).statistics.streams))
    assert [fault in said.text for said in faults] == [True] * bool(fault), faults


@pytest.mark.parametrize(
    ("shown_fps", "changes", "starved"),
    [
        (25, {}, False),
        (15, {}, True),
        (15, {"packetsLost": 1}, False),
        (15, {"nackCount": 1}, False),
        (15, {"framesReceived": [10, 50] * 5}, False),
        (60, {"framesReceived": 120}, False),
    ],
    ids=["as when idle", "half", "after loss", "after repair", "in bursts", "faster than a screen"],
)
def test_a_receiver_is_starved_if_it_drops_pictures_that_came_whole_and_evenly(shown_fps, changes, starved):
    log = count(show(log_of(), evenly(0, 10, shown_fps)), **{"framesReceived": 30} | changes)
    faults = list(call_load.dropping_receiver("a", log.statistics.streams, log.pictures()))
    assert ["it dropped 50%" in said.text for said in faults] == [True] * starved, faults


def samples_of(waits_s, idle_ticks=50):
    return [call_load.LoadSample(n, wait_s, idle_ticks * n, 200 * n) for n, wait_s in enumerate([9, *waits_s], 4)]


def test_a_host_is_overloaded_if_a_thread_waits_or_no_processor_rests_through_three_seconds():
    assert not call_load.overload("a", samples_of([0.1, 0.5, 0.1])) | call_load.overload("a", samples_of([1, 1], 0))
    assert "30% of the time from second 4 to 7" in call_load.overload("a", samples_of([0.3] * 3))["wait"].text
    assert list(call_load.overload("a", samples_of([0.1] * 3, idle_ticks=1))) == ["full"]


def test_one_second_of_waiting_spoils_a_call_only_if_a_freeze_began_in_it():
    assert not [*call_load.hitch("a", samples_of([0.5, 0.2])), *call_load.hitch("a", samples_of([]))]
    hitches = list(call_load.hitch("a", samples_of([0.4])))
    then, later = (show(log_of(), evenly(1, at_s) + evenly(at_s + 0.4, 10)).freezes_s() for at_s in (4.4, 7))
    assert "40% of second 4, and a freeze" in call_load.harm_of(hitches, then)[0].text
    assert not call_load.harm_of(hitches, later) and not call_load.harm_of(hitches, log_of().freezes_s())


@pytest.mark.parametrize(
    ("rates", "wanted"),
    [
        ([100] * 12, {}),
        ([100] * 4 + [40, 40, 40, 60, 80, 95, 100, 100], {"rate_back_s": 3}),
        ([100] * 4 + [40, 40, 40, 95, 60, 80, 95, 100], {"rate_back_s": 4}),
        ([100] * 4 + [40] * 8, {"rate_low_s": 5}),
        ([100] * 9 + [40] * 3, {}),
    ],
    ids=["never fell", "came back", "one good second", "stayed low", "fell for another cause"],
)
def test_the_rate_is_back_when_it_holds_nine_tenths_of_what_it_was(rates, wanted):
    assert comeback(list(enumerate(rates, 1)), [(4, 7)], 12) == wanted


def test_a_seconds_capacity_is_that_of_the_narrower_link_and_needs_a_limit_throughout():
    def stretch(link, start_s, end_s, kbps, direction="down"):
        given = {"link": link, "direction": direction, "time_s": start_s, "end_s": end_s, "asked_kbps": kbps}
        return LinkStretch(**{field.name: None for field in fields(LinkStretch)} | given)

    shared = [(0, 0.5, None), (0.5, 1, 400), (1, 1.5, 400), (1.5, 2, 1000), (2, 3, 1000)]
    link = [*(stretch("bottleneck", *part) for part in shared), stretch("a", 2, 3, 300), stretch("a", 1, 2, 50, "up")]
    assert capacity_by_second(link, "a") == {1: 700, 2: 300}
    assert capacity_by_second(link, "b") == {1: 700, 2: 1000}


@pytest.mark.parametrize(("link", "is_refused"), [({}, False), ({"down": {"rate": "1Mbit"}}, True)])
def test_a_call_that_misses_a_link_with_settings_fails_the_run(link, is_refused):
    settings = Settings.model_validate({"name": "call", "duration": "5s", "link": link})
    assert bypassed(settings, "b").refused is is_refused
