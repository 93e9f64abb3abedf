"""Stopped and starved processes, set against what clients saw. The samples are made up, so each answer is known."""

import pytest

from testbed.engines.host_stalls import PAUSED, STARVED, STOPPED, CpuSample, Symptoms, host_stalls, spells_of
from testbed.engines.record import conclude
from testbed.engines.virtual.simulation import evidence_of
from tests.support import SMALL_MEDIA

STARTUP = (0.0, 1.0)


def samples(start_s, end_s, state=STOPPED, process="caddy", longest=1.0, total=1.0, others=1.0):
    """One every 100 ms. `longest` and `total` are the waits, as shares of that time."""
    tenths = range(round(start_s * 10), round(end_s * 10))
    return [CpuSample(n / 10, (n + 1) / 10, state, process, longest / 10, total / 10, others) for n in tenths]


def judged(by_agent, **symptoms):
    return host_stalls(by_agent, {"v": Symptoms(**{"startup": STARTUP, "reach_s": 4.0} | symptoms)}, 60.0)


def test_a_stopped_server_is_named_for_a_stall_that_comes_a_buffer_later():
    [problem] = judged({"server": samples(10, 13)}, stalls=[(14.0, 15.0)])
    assert problem.kind == "host_stall"
    assert problem.text.startswith("the process caddy of the server was stopped for 3.00 s from 10.0 s")


@pytest.mark.parametrize(
    "symptoms",
    [
        {"startup": (0.0, 11.5)},
        {"stalls": [(10.2, 10.6)]},
        {"buffered_stalls": [(10.0, 10.5)]},
        {"seeks": [(9.5, 11.5)]},
        {"damage": [(12.0, 13.0)]},
        {"failed_s": 13.0},
        {"stuck_s": 9.0, "stalls": [(9.0, 60.0)]},
        {"falls_s": [14.0]},
    ],
)
@pytest.mark.parametrize(("state", "end_s"), [(STOPPED, 10.6), (PAUSED, 10.6), (STARVED, 11.2)])
def test_a_stop_or_a_long_wait_explains_each_kind_of_harm(state, end_s, symptoms):
    assert [problem.kind for problem in judged({"v": samples(10, end_s, state)}, **symptoms)] == ["host_stall"]


def test_a_short_wait_explains_only_a_stall_that_it_is_much_of():
    slowed = {"v": samples(0.2, 0.8, STARVED) + samples(10, 10.4, STARVED)}
    assert judged(slowed, stalls=[(10.3, 10.8)])
    assert not judged(slowed, stalls=[(3.0, 4.0), (9.0, 14.0)], falls_s=[3.0])


def test_short_waits_add_up_in_the_startup():
    assert judged({"v": samples(0.2, 0.8, STARVED) + samples(1.0, 1.6, STARVED)}, startup=(0.0, 2.0))


@pytest.mark.parametrize(
    "symptoms",
    [
        pytest.param({}, id="the buffer covered it"),
        pytest.param({"stalls": [(5.0, 9.0)]}, id="the stall was over"),
        pytest.param({"stalls": [(30.0, 34.0)]}, id="the stall came several buffers later"),
        pytest.param({"stalls": [(5.0, 45.0)]}, id="an outage was far longer"),
        pytest.param({"buffered_stalls": [(14.0, 14.3)]}, id="the media had come"),
        pytest.param({"stalls": [(8.0, 12.0)], "failed_s": 8.0}, id="the player had failed"),
        pytest.param({"below_best": [(1.0, 60.0)]}, id="too short to hold the rendition down"),
    ],
)
def test_a_spell_that_cannot_have_changed_the_results_is_no_problem(symptoms):
    assert judged({"server": samples(10, 10.6)}, **symptoms) == []


def test_a_long_spell_can_hold_the_rendition_down_with_no_stall():
    assert judged({"server": samples(10, 12)}, below_best=[(1.0, 60.0)])
    assert not judged({"server": samples(10, 12)}, below_best=[(1.0, 5.0)])


def test_short_waits_of_many_threads_explain_a_stall_only_if_media_was_at_hand():
    contention = {"v": samples(0, 60, STARVED, "chromium (renderer)", longest=0.15, total=0.6, others=0.8)}
    assert judged(contention, buffered_stalls=[(10.0, 10.25)], is_own_code=True)
    assert not judged(contention, stalls=[(10.0, 10.25)], is_own_code=True)


def test_a_stall_with_media_at_hand_on_an_idle_host_is_the_player_s_own():
    assert not judged({"v": samples(0, 60, STARVED, longest=0.05, total=0.12)}, buffered_stalls=[(10.0, 10.25)])


def test_a_page_answers_for_its_own_load_and_a_shipped_player_does_not():
    crowded = {"v": samples(9, 12, STARVED, longest=0.7, total=3.0, others=0.06)}
    assert not judged(crowded, buffered_stalls=[(10.0, 11.0)], is_own_code=True)
    assert judged(crowded, buffered_stalls=[(10.0, 11.0)])


def test_one_client_s_spell_does_not_explain_another_s_stall():
    clients = {"a": Symptoms(STARTUP), "b": Symptoms(STARTUP, stalls=[(10.0, 12.0)])}
    assert host_stalls({"a": samples(10, 12)}, clients, 60.0) == []


@pytest.mark.parametrize(("state", "length_s", "count"), [(STOPPED, 0.3, 1), (STARVED, 0.3, 0), (STARVED, 1.5, 1)])
def test_a_command_without_a_score_may_not_be_stopped_or_starved_for_long(state, length_s, count):
    assert len(host_stalls({"iperf": samples(5, 5 + length_s, state)}, {"iperf": None}, 60.0)) == count


def test_a_wait_that_the_kernel_counts_late_is_not_counted_twice():
    late = CpuSample(4.0, 7.0, STARVED, "ffmpeg", 3.0, 3.0, 1.0)
    [spell] = spells_of("server", [*samples(4.5, 5, STARVED), *samples(5.5, 6, STARVED), late], 60.0)
    assert (spell.process, spell.start_s, spell.end_s, spell.lost_s) == ("ffmpeg", 4.0, 7.0, 3.0)


def test_what_happens_before_time_0_or_after_the_end_is_left_out():
    assert spells_of("v", [*samples(-2, 0), *samples(60, 62)], 60.0) == []


@pytest.mark.parametrize(("stopped_s", "valid"), [((19, 21), False), ((45, 47), True), ((0, 0), True)])
def test_a_run_with_an_outage_is_invalid_only_if_a_stop_was_near_its_stall(bench, stopped_s, valid):
    text = """duration: 50s
server: {protocol: dash}
clients: [{max_buffer: 4s, rung: highest}]
impairments: [{from: 15s, to: 23s, down: {loss: 100%}}]"""
    job = bench.job(SMALL_MEDIA + text, "virtual")
    evidence = evidence_of(job)
    evidence.cpu_samples["server"] = samples(*stopped_s)
    record = conclude(job, evidence)
    assert record.freezes["viewer"]
    assert (record.status, record.valid, record.problem_kinds) == ("done", valid, [] if valid else ["host_stall"])
