"""The summary's columns in runs that start late, never start, end frozen or end early, and with several clients."""

import json
import subprocess
from statistics import fmean

import pytest

import testbed
from testbed.assessment.feedback import feedback_delay_s
from testbed.assessment.viewing import Viewing
from testbed.quality.fluidity import Score
from testbed.results.playbacks import read_playbacks
from testbed.results.rows import Feedback
from tests.support import SMALL_MEDIA, SMALL_SCREEN, SMALL_VIEWER, command, need, write_scenario


def outage(start_s, end_s=None, loss="100%"):
    return f"impairments: [{{from: {start_s}s, {f'to: {end_s}s, ' * bool(end_s)}down: {{loss: {loss}}}}}]"


def test_a_wait_far_beyond_the_buffer_counts_as_mos_1(bench):
    # The session is set up before the loss begins, so TCP's back-off adds nothing to the wait.
    run = bench.virtual(SMALL_MEDIA, SMALL_VIEWER, "duration: 60s", outage(0.001, 40, "70%"))
    found = run.measures
    watched = fmean(point.mos for point in run.folder.host("viewer").scores("qoe"))
    assert watched > 2.5
    watched_s, overdue_s = 60 - found["startup_s"], found["startup_s"] - 2 - 5
    assert found["startup_s"] > 40 and found["mos_min"] == found["window_mos_min"] == 1
    assert found["mos_mean"] == pytest.approx((watched * watched_s + overdue_s) / (watched_s + overdue_s), abs=0.01)
    assert found["first_damage_s"] == pytest.approx(2 - 0.001) and found["recovery_s"] < 4
    assert min(point.time_s for point in run.folder.host("viewer").scores()) > 40


def test_a_wait_that_the_buffer_explains_is_neither_mos_1_nor_the_networks(bench):
    run = bench.virtual(SMALL_MEDIA, f"duration: 40s\nclients: [{{buffer: 15s, {SMALL_SCREEN}}}]")
    found, costs = run.measures, run.record.players["viewer"]["mos_costs"]
    assert found["mos_min"] > 4.3 and found["shown_kbps"] == pytest.approx(found["bitrate_kbps"], rel=0.02)
    assert costs["buffer"] > 0.1 and costs["waiting"] < costs["buffer"] and "first_damage_s" not in found
    short = bench.virtual(SMALL_MEDIA, "duration: 4s\nclients: [{buffer: 15s}]")
    assert short.measures["mos"] == 1 and short.record.players["viewer"]["mos_costs"]["waiting"] == 0


def test_a_run_that_never_starts_shows_nothing_and_has_no_figure_that_looks_good(bench):
    found = bench.virtual(SMALL_MEDIA, "duration: 12s", outage(0)).measures
    assert [found[name] for name in ("mos", "mos_mean", "mos_min", "window_mos_mean", "shown_kbps")] == [1, 1, 1, 1, 0]
    assert not found.keys() & {"startup_s", "freezes", "frozen_s", "window_frozen_s", "dropped_frames", "recovery_s"}


def test_the_window_of_a_short_outage_holds_the_damage_that_it_caused(bench):
    found = bench.virtual(SMALL_MEDIA, SMALL_VIEWER, "duration: 30s", outage(10, 10.3)).measures
    assert found["window_frozen_s"] == found["frozen_s"] > 1
    assert found["window_mos_min"] == found["mos_min"] < 1.5


def test_a_window_leaves_out_the_freezes_of_another_time(bench):
    both = "impairments: [{from: 4s, to: 4.3s, down: {loss: 100%}}, {from: 20s, to: 25s, down: {delay: 1ms}}]"
    clients = f"clients: [{{name: a, {SMALL_SCREEN}}}, {{name: b, start: 10s, {SMALL_SCREEN}}}]"
    found = bench.virtual(SMALL_MEDIA, "duration: 30s", clients, both)
    assert found.record.clients["a"]["window_mos_min"] < 4 < found.record.clients["b"]["window_mos_min"]


def test_a_picture_that_is_damaged_to_the_end_has_not_recovered(bench):
    found = bench.virtual(SMALL_MEDIA, "duration: 8s\nclients: [{on_loss: conceal}]", outage(5.1, 5.3, "60%")).measures
    assert found["freezes"] == 0 and found["damaged_s"] > 0.5 and "recovery_s" not in found


def test_the_video_shown_is_no_more_than_the_link_carries(bench):
    found = bench.virtual(SMALL_MEDIA, "duration: 30s\nlink: {down: {rate: 330kbit}}").measures
    assert found["bitrate_kbps"] > 280 and found["shown_kbps"] < found["bitrate_kbps"] * (1 - found["frozen_s"] / 30)


def test_pictures_that_are_dropped_one_by_one_lower_the_rate_and_the_scores(bench):
    media = SMALL_MEDIA.replace("}", ", fps: 30, keyframe_interval: 33ms}")
    text = media + SMALL_VIEWER + "duration: 12s\nlink: {down: {loss: %s}}"
    clean, lossy = bench.virtual(text % "0%"), bench.virtual(text % "8%")
    pictures, [(playback, _)] = len(lossy.events("picture")), read_playbacks(lossy.folder.host("viewer").playback)
    assert lossy.measures["freezes"] == 0 and clean.measures["dropped_frames"] == 0
    assert lossy.measures["dropped_frames"] == pytest.approx(len(clean.events("picture")) - pictures, abs=2)
    assert sum(s.fps * s.duration_s for s in playback.segments) == pytest.approx(pictures, abs=2)
    assert all(lossy.measures[name] < clean.measures[name] - 0.005 for name in ("mos", "mos_mean", "shown_kbps"))


def test_a_drop_that_the_server_never_heard_of_does_not_borrow_the_report_of_the_next():
    scores = [Score(time_s, "fluidity", 60 if time_s in (2, 20) else 95, 0) for time_s in range(30)]
    assert feedback_delay_s(Viewing(fluidity=scores), [Feedback(21, "xr", 60)]) == 1


@pytest.mark.live
@pytest.mark.peers
def test_viewers_who_never_overlap_have_no_fairness_and_a_throughput_over_their_own_time(bench, tmp_path):
    need("ffmpeg")
    (tmp_path / "film").mkdir()
    made = "ffmpeg -v error -f lavfi -i testsrc2=s=128x96:d=2 -pix_fmt yuv420p -g 25 -seg_duration 1 film/a.mpd"
    subprocess.run(made.split(), cwd=tmp_path, check=True)
    clients = "clients: [{name: a, buffer: 1s}, {name: b, buffer: 1s, start: 4s}]"
    a, b = bench.live("duration: 8s\nserver: {protocol: dash, folder: film}", clients).record.clients.values()
    assert "fairness" not in a and a["ended_early_s"] > 4
    assert (
        a["throughput_kbps"] == pytest.approx(b["throughput_kbps"], rel=0.3) and a["throughput_kbps"] > a["shown_kbps"]
    )


def test_a_search_holds_each_client_to_every_expectation_as_a_gate_does(tmp_path, no_figures):
    text = "duration: 8s\nrepeat: 1\nclients: [{name: good}, {name: bad, link: {down: {loss: $loss}}}]\n"
    text += "sweep: {loss: [0.001%, 50%]}\nexpect: [packets_late == 0, mean(mos_mean) >= 1.3]"
    path = write_scenario(tmp_path, SMALL_MEDIA + text)
    said = command("search", path, "--engine", "virtual", "--out", tmp_path / "o").stdout
    probes = json.loads((tmp_path / "o/search.json").read_text())["probes"]
    assert probes[0]["holds"] and not probes[-1]["holds"] and probes[-1]["means"]["mos_mean"] == 1
    assert "each of the 2 clients" in said


def test_a_comparison_sets_like_against_like_and_says_what_differs(tmp_path, no_figures):
    path = write_scenario(tmp_path, SMALL_MEDIA + "duration: 6s\nrepeat: 2")

    def against_the_plain_one(name, *changes):
        testbed.run(testbed.load_scenario(path, changes), out=tmp_path / name, engine="virtual", report=False)
        return name == "plain" or command("report", tmp_path / "plain", tmp_path / name).stdout

    against_the_plain_one("plain")
    said = against_the_plain_one("a", "models=[mok]", "duration=0.1min", "clients=[{screen: 1920x1080}]")
    assert "worked out again" not in said and "None of the" in said and "They differ in" not in said
    assert "They differ in `fluidity`" in against_the_plain_one("b", "fluidity.window=5s")
