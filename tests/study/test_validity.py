"""What the server makes of a page's record. The records are written out here, as a page would send them."""

import pytest

from testbed.study.validity import PageRecord, Transfer, jump_faults, network_faults, prepared_faults
from testbed.study.watched import watched_prepared

SEGMENT = {"duration_s": 8, "bitrate_kbps": 500, "width": 640, "height": 360, "fps": 20, "codec": "h264", "vmaf": 60}
# Eight seconds of media, easy and then hard to encode, which freeze for 2 s after the fourth.
MADE = {
    "duration_s": 10,
    "playback": {"segments": [SEGMENT], "stalls": [{"position_s": 4, "duration_s": 2}]},
    "vmaf_series": [{"step_s": 1, "vmaf": [90] * 4 + [30] * 4}],
}


def played(until_s=10, position=lambda time_s: time_s, dropped=lambda _: 0, stop="ended", downloads=()):
    times_s = [quarter / 4 for quarter in range(round(4 * until_s) + 1)]
    samples = [(time_s, position(time_s), round(20 * position(time_s)), round(dropped(time_s))) for time_s in times_s]
    return PageRecord(stop=stop, samples=samples, downloads=downloads)


def kinds(faults):
    return [fault.kind for fault in faults]


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        (played(), []),
        (played(10.5, lambda t: max(0, t - 0.5)), []),
        (played(dropped=lambda t: t), []),
        (played(11, lambda t: t if t < 3 else max(3, t - 1)), ["device_stall"]),
        (played(14, lambda t: max(0, t - 4)), ["device_stall"]),
        (played(dropped=lambda t: 20 * min(max(t - 3, 0), 0.75)), ["device_stall"]),
        (played(dropped=lambda t: 10 * t), ["dropped_frames"]),
        (played(7, lambda t: t if t < 3 else t + 3), ["seek"]),
        (played(6), ["cut_short"]),
        (played(0.25, lambda _: 0, stop="rated"), ["not_shown"]),
    ],
    ids="clean usual-start few-drops stall slow-start frozen half-dropped seek cut-short not-begun".split(),  # noqa: SIM905
)
def test_a_prepared_clip_must_run_by_the_clock(record, expected):
    assert kinds(prepared_faults(record, 10)) == expected


@pytest.mark.parametrize(("stall_s", "jump_s", "expected"), [(1, 1.25, []), (0, 1.25, ["seek"]), (1, 5, ["seek"])])
def test_a_player_may_make_a_small_jump_out_of_a_stall(stall_s, jump_s, expected):
    record = played(position=lambda t: min(t, 3) if t <= 3 + stall_s else t - stall_s + jump_s)
    assert kinds(jump_faults(record, is_streamed=True)) == expected


def test_an_unknown_reason_to_stop_is_an_interruption():
    assert played(stop="whatever").interruption.kind == "error"


@pytest.mark.parametrize(
    ("stop_s", "media_s", "stalls_s", "vmaf", "faults"),
    [(2, 2, [], 90, ["rated_early"]), (5, 4, [1], 90, []), (8, 6, [2], 70, [])],
)
def test_an_early_vote_holds_only_what_was_watched(stop_s, media_s, stalls_s, vmaf, faults):
    watched = watched_prepared(MADE, played(stop_s, stop="rated"))
    [segment] = watched.facts["playback"]["segments"]
    assert (segment["duration_s"], segment["vmaf"]) == (media_s, vmaf)
    assert [stall["duration_s"] for stall in watched.facts["playback"]["stalls"]] == stalls_s
    assert (watched.facts["freezes"], watched.facts["frozen_s"]) == (len(stalls_s), sum(stalls_s))
    assert (watched.facts["watched_s"], watched.facts["watched_pct"]) == (stop_s, 100 * media_s / 8)
    assert kinds(watched.faults) == faults


def streamed(link_s, browser_s):
    """Four segments in turn, each of which takes these times to cross the link and to reach the browser."""
    transfers = [Transfer(f"{number}.m4s", number * browser_s, link_s) for number in range(4)]
    downloads = [(one.file, one.began_s, one.began_s + browser_s) for one in transfers]
    return played(downloads=downloads), transfers


@pytest.mark.parametrize(
    ("link_s", "browser_s", "waits", "lowered_s", "is_valid"),
    [
        pytest.param(2, 2.03, [(0, 2), (3, 4), (5, 6), (7, 8)], [2, 4, 6], True, id="the-link-stalls"),
        pytest.param(0.1, 2, [(0, 2), (3, 4), (5, 6), (7, 8)], [], False, id="the-subjects-network-stalls"),
        pytest.param(2, 2.4, [(0, 2.4), (3.4, 4.8), (5.8, 7.2)], [], False, id="both-stall"),
        pytest.param(0.1, 0.4, [(0, 0.4)], [0], True, id="slower-without-effect"),
        pytest.param(0.1, 0.4, [(0, 0.4)], [0, 0.4, 0.8, 1.2], False, id="slower-and-the-player-adapts"),
    ],
)
def test_the_subjects_network_may_not_change_what_is_shown(link_s, browser_s, waits, lowered_s, is_valid):
    faults = network_faults(*streamed(link_s, browser_s), waits, lowered_s)
    assert kinds(faults) == ([] if is_valid else ["subject_network"])


def test_the_wait_before_a_request_is_repeated_counts_if_it_never_reached_the_server():
    record = played(downloads=[("mpd", 0, 0.1), ("a", 0.1, 0.11), ("a", 1.1, 1.2)])
    transfers = [Transfer("mpd", 0, 0.1), Transfer("a", 1.1, 0.1)]
    assert kinds(network_faults(record, transfers, [(0, 1.3)], [])) == ["subject_network"]


@pytest.mark.parametrize(("transfer", "expected"), [(Transfer("a", 0, 1), ["subject_network"]), (Transfer("a", 0), [])])
def test_a_request_that_never_ended_is_the_links_only_if_it_had_not_crossed(transfer, expected):
    assert kinds(network_faults(played(), [transfer], [(0, 10)], [])) == expected


def test_a_link_that_started_long_before_the_player_is_not_the_condition():
    assert kinds(network_faults(played(), [Transfer("a", 4)], [], [])) == ["subject_network"]
