"""Every second of a page's session is in one state, and a broken player cannot pass."""

from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from testbed.results.events import Notice, PageLoad, Request, Trouble
from testbed.streaming.session_states import TRANSITIONS, Session, SessionState, Signal
from testbed.streaming.watching.element_log import MOST_MARKS
from testbed.streaming.watching.page_diagnosis import Signs
from testbed.streaming.watching.page_log import MOST_VIDEOS
from tests.streaming.browser_notes import Video, watched, watched_notes

LOADING = {"busy": True, "received_kbps": 1000}


def playing(seconds, **keys):
    """Its first frame is at second 1."""
    return Video(**keys).starts().plays(seconds)


def test_a_healthy_page_plays_from_its_first_frame_to_the_end():
    seen = watched(20, playing(19))
    assert (seen.startup_s, seen.freezes, seen.viewing.played_s) == (1, [], approx(19))
    assert seen.outcome().name == "played"


@pytest.mark.parametrize(
    ("breaks", "kind"),
    [
        (lambda video: video.fails().event("pause"), "decode_error"),
        (lambda video: video.is_torn_down(), "removed"),
        (lambda video: video.event("pause"), "paused"),
        (lambda video: video.resizes(0).plays(17), "hidden"),
        (lambda video: video.event("ended"), "early_end"),
        (lambda video: video.seeks(599.8).ends(), "early_end"),
    ],
)
def test_a_page_that_stops_its_video_has_failed_and_is_frozen_to_the_end(breaks, kind):
    seen = watched(20, breaks(playing(2)), signs=Signs(message="Something went wrong"))
    # A link that is busy filling the buffer explains none of these.
    outcome = seen.outcome(**LOADING)
    assert (outcome.name, outcome.kind, outcome.is_unexplained) == ("playback_failure", kind, True)
    assert "Something went wrong" in outcome.cause
    assert sum(end_s - start_s for start_s, end_s in seen.freezes) == approx(17, abs=0.25)
    assert seen.mos < 1.5


def test_a_player_that_is_rebuilt_after_4_s_has_one_stall_of_4_s():
    video = playing(4).is_torn_down().waits(3.5).starts(0.5)
    seen = watched(14, video.seeks(4).plays(5))
    assert (seen.freezes, seen.seeks, seen.outcome().name) == ([(5, 9)], [], "played")


def test_a_player_that_is_being_rebuilt_as_the_run_ends_has_not_failed():
    seen = watched(10, playing(4).is_torn_down().waits(4).starts())
    assert (seen.freezes, seen.outcome().name) == ([(5, 10)], "played")


def test_an_error_is_named_if_the_pages_next_attempt_never_plays():
    seen = watched(14, playing(4).fails().waits(1).is_torn_down().starts())
    assert (seen.outcome().kind, seen.outcome(**LOADING).name) == ("decode_error", "played")


def test_an_endless_file_lacks_media_when_it_waits_at_the_length_that_it_has_so_far():
    video = playing(2, length_s=2).event("source", source="http://camera/")
    video.length_s = 4
    seen = watched(14, video.plays(2).event("waiting").waits(8.6).plays(0.4))
    assert seen.viewing.stall_causes == {5: "empty"} and seen.freezes == [(5, 13.6)]


def test_a_player_that_recovers_from_an_error_was_frozen_meanwhile():
    seen = watched(14, playing(4).fails().waits(2).is_torn_down().starts().plays(6))
    assert (seen.freezes, seen.outcome().name) == ([(5, 8)], "played")


@pytest.mark.parametrize("area", [14_400, 230_400])
def test_a_looping_teaser_is_not_scored_in_place_of_a_video_that_never_starts(area):
    teaser = playing(13, name="teaser", area=area, loops=True, muted=True)
    seen = watched(14, Video(readyState=0).starts(), teaser, signs=Signs(awaited="film0.ts"))
    outcome = seen.outcome(**LOADING)
    assert (seen.mos, outcome.name, outcome.by_link) == (1, "not_started", True)


def test_a_thumbnail_is_not_scored_in_place_of_a_video_that_nothing_asked_to_play():
    outcome = watched(14, Video(), playing(13, name="thumbnail", area=14_400)).outcome()
    assert (outcome.name, outcome.kind) == ("start_failure", "not_asked")


def test_a_video_of_the_same_size_beside_the_main_one_does_not_hide_its_stall():
    beside = playing(13, name="beside", length_s=100)
    assert watched(14, playing(3.9).runs_dry().waits(5).plays(4), beside).freezes == [(5, 10)]


def test_an_idle_video_beside_the_main_one_changes_nothing():
    idle = Video("related", area=400_000, centre=[1200, 180])
    seen = watched(14, Video(length_s=5).starts().ends(), idle)
    assert (seen.freezes, seen.viewing.end.time_s, seen.outcome().name) == ([], approx(6), "played")


def test_an_advert_in_a_second_element_that_stalls_is_a_stall():
    film = playing(3).event("pause").waits(6.5).starts(0).plays(5.5)
    advert = Video("advert", length_s=3, at=4).starts(1).plays(0.9).runs_dry().waits(2.5).ends()
    seen = watched(16, film, advert)
    assert (seen.freezes, seen.viewing.played_s) == ([(4, 5), (6, 8.5)], approx(11.5))


@pytest.mark.parametrize("is_one_element", [False, True])
def test_a_slower_hand_over_from_a_pre_roll_is_a_longer_stall_and_the_content_is_scored(is_one_element):
    def with_gap(gap_s):
        advert = Video("advert", length_s=3).starts().ends()
        if not is_one_element:
            return watched(20, advert, Video().waits(4 + gap_s).starts(0).plays(16 - gap_s))
        advert.waits(gap_s).is_torn_down()
        advert.length_s = 600
        advert.position_s = 0
        return watched(20, advert.starts(0).plays(16 - gap_s))

    assert (with_gap(0).freezes, with_gap(4).freezes) == ([], [(4, 8)])
    assert with_gap(4).viewing.played_s == approx(15)
    assert with_gap(0).mos > with_gap(4).mos > with_gap(8).mos


@pytest.mark.parametrize("is_mid_roll", [False, True])
def test_content_that_never_follows_its_advert_has_not_ended(is_mid_roll):
    film = playing(1).event("pause").resizes(0) if is_mid_roll else Video()
    seen = watched(20, film, Video("advert", length_s=3, at=2).starts(0).ends())
    assert (seen.freezes, seen.outcome().name) == ([(5, 20)], "playback_failure")


@pytest.mark.parametrize("length_s", [None, 600])
def test_an_advert_whose_element_is_given_the_content_and_never_plays_it_has_not_ended(length_s):
    video = Video(length_s=3).starts().ends().is_torn_down().waits(1)
    video.event("poll", levelS=0, area=video.area, selected=True, hasSource=True, durationS=length_s)
    seen = watched(20, video)
    assert (seen.freezes, seen.outcome().name) == ([(4, 20)], "playback_failure")


def test_content_that_is_smaller_than_its_advert_is_scored():
    content = Video(area=57_600).waits(4).starts(4).plays(12)
    seen = watched(20, Video("advert", length_s=3).starts().ends(), content)
    assert (seen.freezes, seen.viewing.played_s) == ([(4, 8)], approx(15))


def test_the_time_after_the_last_video_has_ended_is_free_even_if_the_page_removes_it():
    seen = watched(60, Video(length_s=5).starts().ends().waits(1).is_torn_down())
    assert (seen.freezes, seen.viewing.end.time_s, seen.outcome().name) == ([], approx(6), "played")


@pytest.mark.parametrize(("audio_s", "freezes"), [(0.5, []), (14, [(6, 20)])])
def test_audio_may_go_on_for_a_moment_after_the_last_frame_but_not_for_the_rest_of_the_video(audio_s, freezes):
    video = playing(5, length_s=5 + audio_s).waits(audio_s)
    video.position_s = video.length_s
    assert watched(30, video.event("ended")).freezes == freezes


def test_the_wait_after_a_seek_is_no_stall_and_costs_what_a_startup_delay_does():
    # The frame at the target is put up long before play goes on.
    video = playing(4).seeks(91).waits(0.9).frame().waits(1.0)
    video.position_s += 0.1
    seen = watched(14, video.plays(7.1))
    assert (seen.seeks, seen.freezes) == ([1.8], [])
    assert seen.mos == approx(watched(14, Video().starts(2.8).plays(11.2)).mos, abs=0.01)


def test_each_of_the_scripts_seeks_counts_once_however_often_the_player_moves_for_it():
    video = playing(4).click().seeks(90).waits(0.3).seeks(91).waits(1).click().seeks(200).waits(1).plays(3)
    assert watched(10.3, video).seeks == [1.3, 1]


def test_a_seek_never_costs_more_than_a_stall_in_a_long_session():
    seeking = watched(300, playing(150, length_s=9000).seeks(5000).waits(30).plays(119))
    stalling = watched(300, playing(149.9, length_s=9000).runs_dry().waits(30).plays(119))
    assert seeking.seeks == [30] and seeking.mos == approx(stalling.mos)


@pytest.mark.parametrize(("after_s", "to_s"), [(0, 8), (2, 8), (0, 4.1)])
def test_a_jump_to_get_out_of_a_stall_is_part_of_that_stall(after_s, to_s):
    seen = watched(14, playing(3.9).runs_dry().waits(after_s).seeks(to_s).waits(3 - after_s).plays(6))
    assert (seen.seeks, seen.freezes) == ([], [(5, 8)])


def test_a_seek_that_never_ends_scores_as_a_stall_and_is_a_failure_on_an_idle_link():
    seen = watched(20, playing(9).seeks(91))
    assert seen.mos == approx(watched(20, playing(8.9).runs_dry()).mos)
    assert (seen.outcome().name, seen.outcome(**LOADING).name) == ("playback_failure", "played")


def test_a_player_that_goes_over_the_same_seconds_again_and_again_is_stalled():
    video = playing(4)
    for _ in range(8):
        video.seeks(2).plays(2)
    seen = watched(21, video)
    assert (seen.freezes, seen.outcome().name) == ([(7, 21)], "playback_failure")


def test_a_player_that_races_through_its_video_has_not_played_it():
    video = playing(1, length_s=31)
    for _ in range(30):
        video.plays(0.1).position_s += 0.9
    seen = watched(30, video.event("ended"))
    assert (seen.viewing.played_s, seen.outcome().kind) == (approx(1.6, abs=0.11), "early_end")


def test_the_script_may_seek_to_the_end():
    seen = watched(20, playing(4).click().seeks(600).waits(0.1).event("ended"))
    assert (seen.outcome().name, seen.freezes, seen.viewing.end.time_s) == ("played", [], approx(5))


@pytest.mark.parametrize("by_reload", [False, True])
def test_a_player_that_begins_again_and_again_is_stalled(by_reload):
    video = playing(3)
    for seconds in (1.5, 3) * 4:
        if by_reload:
            video.event("gone", durationS=None).event("durationchange").load().starts(0).position_s = 0
        else:
            video.seeks(0)
        video.plays(seconds)
    seen = watched(22, video)
    assert (seen.freezes, seen.outcome().name) == ([(5.5, 22)], "playback_failure")


def test_a_page_that_pauses_and_jumps_is_stalled():
    seen = watched(14, playing(4).event("pause").seeks(7).waits(3).starts(0).plays(6))
    assert (seen.seeks, seen.freezes) == ([], [(5, 8)])


def test_a_rewind_after_the_end_is_no_seek():
    seen = watched(14, Video(length_s=5).starts().ends().waits(0.01).seeks(0))
    assert (seen.seeks, seen.viewing.end.time_s) == ([], approx(6))


def test_a_post_roll_ends_the_session_though_its_content_was_loaded_twice():
    film = playing(2, length_s=8).is_torn_down().starts(0).ends()
    seen = watched(20, film, Video("post-roll", length_s=2, at=9).starts(0).ends())
    assert (seen.freezes, seen.outcome().name, seen.viewing.end.time_s) == ([], "played", approx(11))


@pytest.mark.parametrize(
    ("other", "outcome"),
    [
        ({"area": 0, "hasSource": True}, "playback_failure"),
        ({"centre": None}, "playback_failure"),
        ({"area": 0}, "played"),
        ({"centre": [320, 900]}, "played"),
    ],
    ids=["hidden content", "content behind another origin's advert", "an empty element", "a video further down"],
)
def test_what_waits_behind_a_video_that_ended_and_was_hidden(other, outcome):
    first = Video("first", length_s=3).starts().ends().resizes(0)
    assert watched(20, first, Video(**other)).outcome().name == outcome


def test_a_looping_background_is_not_scored_in_place_of_the_smaller_player():
    background = playing(13, name="background", area=2_000_000, loops=True, muted=True)
    seen = watched(14, background, Video(muted=True).starts().event("fault", code=4))
    assert (seen.mos, seen.outcome().name) == (1, "start_failure")


def test_a_video_that_loops_plays_without_a_seek():
    video = playing(2, length_s=2, loops=True)
    for _ in range(4):
        video.seeks(0).plays(2)
    seen = watched(11, video)
    assert (seen.freezes, seen.seeks, seen.viewing.played_s) == ([], [], approx(10))


def test_a_pause_that_the_script_asks_for_is_free():
    seen = watched(20, playing(4).click().event("pause").waits(5).click().starts(0).plays(10))
    assert (seen.freezes, seen.viewing.paused_s) == ([], approx(5))
    assert seen.mos == approx(watched(15, playing(14)).mos, abs=0.001)
    until_the_end = watched(20, playing(4).click().event("pause"))
    assert (until_the_end.freezes, until_the_end.outcome().name) == ([], "played")


@pytest.mark.parametrize(
    ("then", "freeze"),
    [
        (lambda video: video.waits(5).starts(0).plays(10), (5, 10)),
        (lambda video: video.waits(5).click().starts(3).plays(7), (10, 13)),
        (lambda video: video.waits(5).click(), (10, 20)),
        (lambda video: video.is_torn_down(), (5, 20)),
    ],
    ids=["the page's own", "slow to resume", "never resumes", "torn down"],
)
def test_a_click_does_not_make_the_pages_own_waits_free(then, freeze):
    assert watched(20, then(playing(4).click().event("pause"))).freezes == [approx(freeze, abs=0.011)]


def test_startup_runs_from_the_click_and_the_pages_load_time_is_kept():
    video = Video().waits(6.6).click().starts(1.9).plays(1).click().plays(4.5)
    video.notes.append({"kind": "loaded", "at": 2.5})
    seen = watched(14, video)
    assert (seen.startup_s, seen.viewing.page_load_s) == (approx(1.9, abs=0.011), 2.5)
    assert PageLoad(2.5, 0) in seen.events


def test_a_loaded_video_that_moves_before_its_play_event_starts_at_once():
    video = Video().waits(3).plays(5)
    video.now_s = 3.02
    assert watched(8, video.click().event("play")).startup_s == 0


def test_a_page_that_calls_play_only_once_it_has_loaded_does_not_seem_fast():
    assert watched(14, Video().waits(5).starts(0).plays(9)).startup_s == 5


@pytest.mark.parametrize("held_s", [1, 3])
def test_play_begins_with_a_first_frame_that_the_video_itself_holds(held_s):
    video = Video().waits(0.5).frame(halted=True).waits(0.9).starts(held_s)
    video.position_s = held_s
    seen = watched(10, video.plays(8.6 - held_s))
    assert (seen.startup_s, seen.freezes, seen.viewing.places[0].media_s) == (1.4, [], approx(0, abs=0.01))


def test_a_first_frame_that_stands_while_the_player_buffers_is_part_of_the_startup():
    video = Video().starts(0.5).frame(aheadS=0.1).waits(3)
    video.position_s = 0.1
    assert watched(10, video.plays(6.5)).startup_s == 3.4


def heartbeats(status=200):
    return [Request(second + 0.1, second, None, "fetch", "http://a/beat", None, status, 2) for second in range(14)]


def test_a_page_that_dies_of_a_script_error_is_not_waiting_for_the_link():
    signs = Signs(awaited="http://a/unread", exception="TypeError: player is undefined")
    outcome = watched(14, Video(readyState=0), signs=signs, requests=heartbeats()).outcome(received_kbps=4)
    assert (outcome.name, outcome.kind, outcome.is_unexplained) == ("start_failure", "script_error", True)
    assert "TypeError: player is undefined" in outcome.cause


def test_a_script_error_beside_a_video_that_is_still_loading_is_no_failure():
    signs = Signs(awaited="film0.ts", exception="TypeError: analytics is undefined")
    assert watched(14, Video(readyState=0).starts(), signs=signs).outcome(**LOADING).name == "not_started"


@pytest.mark.parametrize("is_link_busy_with_others", [False, True])
def test_a_player_that_gives_up_after_seven_refusals_has_failed_and_they_are_counted(is_link_busy_with_others):
    refusals = [Request(2 + n / 2, 2, None, "xhr", "http://a/3.ts", None, 403, 0) for n in range(7)]
    seen = watched(14, playing(4.9).runs_dry(), signs=Signs(refused="http://a/3.ts gave 403"), requests=refusals)
    outcome = seen.outcome(busy=is_link_busy_with_others)
    assert (outcome.name, outcome.is_unexplained, seen.viewing.http_errors) == ("playback_failure", True, 7)
    assert "3.ts gave 403" in outcome.cause


@pytest.mark.parametrize(
    "link", [LOADING, {"outage": (5, 20)}, {"outage": (4, 13)}, {"outage": (4, 13), "loss_pct": 30}]
)
def test_a_stall_to_the_end_is_no_failure_while_the_link_holds_the_player_back(link):
    assert watched(20, playing(4.9).runs_dry()).outcome(**link).name == "played"


def test_an_outage_explains_a_player_that_gives_up_in_it():
    outcome = watched(20, playing(4.9).runs_dry().waits(4).is_torn_down()).outcome(outage=(4, 12))
    assert (outcome.name, outcome.by_link) == ("playback_failure", True)


def test_a_picture_that_stands_with_media_at_hand_is_a_stall_and_at_the_end_a_failure():
    seen = watched(20, playing(5))
    assert (seen.freezes, seen.viewing.stall_causes) == ([(6, 20)], {6: "buffered"})
    assert seen.outcome(**LOADING).name == "playback_failure"


def test_a_flood_of_events_reaches_a_stated_limit_and_hides_no_stall():
    video = playing(2)
    for _ in range(MOST_MARKS):
        video.event("pause").event("play")
    seen = watched(10, video.waits(4).plays(3))
    assert seen.freezes == [(3, 7)]
    assert [event.kind for event in seen.events if isinstance(event, Notice)] == ["too_many_events"]


def test_a_flood_of_videos_fails_the_run_since_the_main_one_may_be_missed():
    notes = [said for number in range(MOST_VIDEOS + 1) for said in Video(str(number)).notes]
    troubles = [event for event in watched_notes(5, notes).events if isinstance(event, Trouble)]
    assert [(trouble.kind, trouble.refused) for trouble in troubles] == [("too_many_videos", True)]


def test_only_a_frame_leads_to_playing_or_ends_a_failure():
    ways = {signal for row in TRANSITIONS.values() for signal, state in row.items() if state is SessionState.PLAYING}
    assert ways == set(TRANSITIONS[SessionState.FAILED]) == {Signal.FRAME}
    assert set(TRANSITIONS) == set(SessionState)


@given(st.lists(st.tuples(st.floats(-1, 40), st.sampled_from(Signal))))
def test_any_signals_leave_the_session_without_a_hole(signals):
    session = Session(1.0)
    for time_s, signal in signals:
        session.signal(time_s, signal)
    spells = session.spells(30.0)
    assert (spells[0].start_s, spells[-1].end_s) == (1, 30)
    assert all(a.end_s == b.start_s and a.length_s >= 0 for a, b in pairwise(spells))
    assert all(spell.state is not SessionState.ENDED for spell in spells[:-1])


ACTS = {
    "play": lambda video, seconds: video.plays(seconds),
    "small": lambda video, seconds: video.plays(seconds, width=256, height=144),
    "stall": lambda video, seconds: video.runs_dry().waits(seconds),
    "jump": lambda video, seconds: video.runs_dry().waits(seconds).seeks(video.position_s + seconds + 2),
    "seek": lambda video, seconds: video.seeks(video.position_s + 30).waits(seconds),
    "scrub": lambda video, seconds: video.click().seeks(video.position_s + 30).waits(seconds),
    "rest": lambda video, seconds: video.click().event("pause").waits(seconds).click().starts(0),
    "error": lambda video, seconds: video.fails().waits(seconds).is_torn_down().starts(0),
    "teardown": lambda video, seconds: video.is_torn_down().waits(seconds).starts(0),
    "pause": lambda video, seconds: video.event("pause").waits(seconds).starts(0),
}
STORIES = st.lists(st.tuples(st.sampled_from(list(ACTS)), st.integers(3, 30)), max_size=5)


def told(story, is_live):
    """Each act is followed by 0.6 s of play, which parts it from the script's last click."""
    video = playing(1, length_s=1e6)
    for act, tenths in story:
        ACTS[act](video, tenths / 10).plays(0.6)
    return watched(video.now_s, video, is_live=is_live), video.now_s


@settings(max_examples=60)
@given(STORIES, st.booleans())
def test_the_states_durations_add_up_to_the_sessions(story, is_live):
    seen, end_s = told(story, is_live)
    viewing = seen.viewing
    frozen_s = sum(freeze.length_s for freeze in viewing.freezes)
    seek_s = sum(end_s - start_s for start_s, end_s in viewing.seeks)
    assert seen.startup_s + viewing.played_s + frozen_s + seek_s + viewing.paused_s == approx(end_s, abs=0.001)
    assert viewing.paused_s == approx(sum(tenths / 10 for act, tenths in story if act == "rest"), abs=0.1)


@settings(max_examples=30)
@given(STORIES, STORIES, st.sampled_from(["play", "small"]), st.integers(3, 30), st.booleans())
def test_turning_play_into_an_error_a_teardown_or_a_pause_never_raises_mos(before, after, act, tenths, is_live):
    healthy, _ = told([*before, (act, tenths), *after], is_live)
    for fault in ("error", "teardown", "pause"):
        assert told([*before, (fault, tenths), *after], is_live)[0].mos < healthy.mos


@given(STORIES, st.floats(0, 1), st.sampled_from(["fault", "gone", "pause"]), st.booleans())
def test_a_player_that_breaks_for_good_at_any_moment_never_scores_higher(story, share, kind, is_live):
    video = playing(1, length_s=1e6)
    for act, tenths in story:
        ACTS[act](video, tenths / 10).plays(0.6)
    end_s = video.now_s
    frames = [number for number, said in enumerate(video.notes) if said["kind"] == "picture"][2:]
    cut = frames[round(share * (len(frames) - 1))]
    last = video.notes[cut] | {"kind": kind, "code": 3}
    # A pause that follows a click at once is taken for the script's.
    is_scripts = any(said["kind"] == "input" and 0 <= last["at"] - said["at"] <= 0.5 for said in video.notes)
    broken = watched_notes(
        end_s, [*video.notes[:cut], last | {"kind": "gone"} if is_scripts else last], is_live=is_live
    )
    assert broken.mos <= watched_notes(end_s, video.notes, is_live=is_live).mos + 1e-6
