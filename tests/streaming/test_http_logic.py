"""The HTTP player's logic, over a link of plain arithmetic."""

import pytest

from testbed.assessment.viewing import of_segments
from testbed.engines.endpoints import rule_of
from testbed.protocols.presentation import Content, Locator, Period, Piece, Representation
from testbed.results.events import End, Start
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import Fluidity
from testbed.streaming.http.abr import Bola, Situation
from testbed.streaming.http.cap import Cap
from testbed.streaming.http.schedule import Schedule


def rung(bps, count=40, each_s=2.0, sound=None):
    pieces = tuple(Piece(Locator(""), each_s, number * each_s) for number in range(count))
    return Representation(str(bps), bps, 640, 360, 30, "h264", None, pieces, sound=sound)


LADDER = Period((rung(300e3), rung(500e3), rung(900e3)))


def watch(periods, capacity, **settings):
    client = Client.model_validate({"player": "http", **settings})
    schedule, now_s, most_s = Schedule(0.0, periods, client, rule_of(client)), 0.0, 0.0
    while not schedule.complete:
        schedule.playout.advance(now_s := now_s + schedule.wait_s)
        track, source = schedule.ask(now_s)
        number = schedule.cursors[track].pick(source.pieces)
        bits = source.bandwidth_bps * (length_s := source.pieces[number].duration_s)
        took_s = bits / capacity(now_s)
        if track == "video":
            schedule.fetched(bits / 8, took_s)
        schedule.arrived(
            now_s := now_s + took_s, track, source.pieces, number, Content(source.form, length_s, bits / 8)
        )
        most_s = max(most_s, schedule.playout.level_s)
    schedule.playout.advance(now_s + 1000)
    assert most_s <= client.max_buffer_s + 1e-6
    events = [Start(0, ""), *schedule.playout.events, End(schedule.playout.ended_s, 0, None, None)]
    return of_segments(events, Fluidity())


def test_a_rung_above_the_link_stalls_for_as_long_as_the_arithmetic_says():
    viewing = watch([LADDER], lambda _: 600e3, rung="900kbit")
    assert viewing.first_picture_s == 3 and [round(f.length_s, 6) for f in viewing.freezes] == [1] * 39
    assert viewing.playback().length_s == pytest.approx(80) and viewing.bitrate_kbps == pytest.approx(900)


@pytest.mark.parametrize("abr", ["throughput", "buffer", "bola"])
def test_each_rule_steps_down_and_comes_back_without_a_stall(abr):
    viewing = watch([LADDER], lambda now_s: 450e3 if 15 < now_s < 45 else 3e6, abr=abr, max_buffer="10s")
    rates = [segment.bitrate_kbps for segment in viewing.segments]
    assert not viewing.freezes and rates[8] == rates[-1] == 900 and min(rates[10:30]) < 900


def test_bola_steps_up_where_the_formula_of_its_paper_says():
    rates, weight = (300e3, 750e3), 23 / (5 + 0.916291)
    step_s = weight * (5 - 300 * 0.916291 / 450)
    assert [Bola().choose(Situation(0, rates, 0, 0, step_s + d, 25, 2, ())) for d in (-0.01, 0.01)] == [0, 1]


def test_periods_and_sound_cut_at_other_times_play_through_whole():
    periods = [
        Period((rung(500e3, 3, sound=rung(64e3, 4, 1.49)),)),
        Period((rung(200e3, 2, 3.0, sound := rung(64e3, 1, 6.2)), rung(800e3, 6, 1.0, sound))),
    ]
    viewing = watch(periods, lambda _: 5e6, abr="throughput")
    assert viewing.playback().length_s == pytest.approx(12) and not viewing.freezes


def test_rungs_at_30_and_29_97_pictures_a_second_stay_in_step_through_a_long_film():
    ladder = Period((rung(300e3, 150, 2.0), rung(900e3, 150, 2.002)))
    viewing = watch([ladder], lambda now_s: 400e3 if now_s % 20 < 10 else 5e6, abr="throughput", max_buffer="6s")
    assert viewing.switches > 20 and [round(s.duration_s, 1) for s in viewing.segments] == [2] * 150


def test_the_cap_falls_with_each_new_stall_and_is_lifted_a_rung_at_a_time():
    cap, limits = Cap(), []
    for score, fetching in ((0, 900), (0.2, 900), (0.3, 500), (0.25, 300), (0.2, 500)):
        cap.heard(score, fetching, [300, 500, 900])
        limits.append(cap.limit_kbps)
    assert limits == [None, 500, 300, 500, None]
