"""Whole runs: that `mos` depends on the frames shown and on the screen alone, and ranks them as viewers do."""

import json
from collections import defaultdict
from itertools import pairwise
from random import Random
from statistics import fmean

import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from testbed.assessment.experience import Basis, ClientRun, experience_of
from testbed.assessment.scored_results import ScoredResults
from testbed.assessment.stored_scores import rescored
from testbed.quality.qoe import QoeWeights
from testbed.results import events
from testbed.results.events import End, Offer, Segment, Start, State
from testbed.results.playbacks import read_playbacks
from testbed.results.run import HostFolder
from testbed.scenario.schema import Settings
from tests.support import ONE_ATTEMPT, SMALL_MEDIA, SMALL_SCREEN, command, table, write_scenario

RENDITIONS = {144: (256, 150), 240: (426, 350), 360: (640, 700), 540: (960, 1500), 720: (1280, 2500)}


def pinned(folder, source, ladder, screens, duration_s):
    """The summary's row for each rendition and screen, on a clear link."""
    renditions = [{"size": f"{RENDITIONS[n][0]}x{n}", "bitrate": f"{RENDITIONS[n][1]}kbit"} for n in ladder]
    cases = [(lines, screen) for lines in ladder for screen in screens]
    scenario = {
        "name": "pinned",
        "duration": f"{duration_s}s",
        "server": {"protocol": "dash"},
        "media": {"source": str(source), "fps": 12, "audio": "none", "ladder": renditions},
        "clients": [
            {"name": f"c{n}", "rung": f"{lines}p", "screen": screen} for n, (lines, screen) in enumerate(cases)
        ],
    }
    folder.mkdir()
    (folder / "s.yaml").write_text(json.dumps(scenario))
    results = testbed.run(folder / "s.yaml", out=folder / "o", engine="virtual", report=False)
    return dict(zip(cases, results.summary(), strict=True))


@pytest.mark.peers
@pytest.mark.parametrize("source", ["pattern", "video/bbb_480p_30s.mp4"])
def test_our_own_encodes_score_the_same_in_any_ladder_and_a_better_one_scores_higher(tmp_path, data, source):
    source = source if source == "pattern" else data / source
    screens, random = ["full", "640x360"], Random(1)
    whole = pinned(tmp_path / "whole", source, list(RENDITIONS), screens, 12)
    for screen in screens:
        scores = [whole[lines, screen]["mos"] for lines in RENDITIONS]
        assert all(worse < better for worse, better in pairwise(scores))
        assert all(
            row["mos_ideal"] == pytest.approx(scores[-1], abs=0.02) for (_, s), row in whole.items() if s == screen
        )
    assert whole[144, "full"]["mos"] < whole[720, "full"]["mos"] - 1.5
    ladders = [[144], [240], *(sorted(random.sample([144, 240, 360, 540], 2)) for _ in range(2))]
    for number, ladder in enumerate(ladders):
        for case, row in pinned(tmp_path / str(number), source, ladder, screens, 12).items():
            assert row["mos"] == pytest.approx(whole[case]["mos"], abs=0.1 if source == "pattern" else 0.02), (
                ladder,
                case,
            )


def external(folder, played, offer):
    """The measures of a third-party stream that played these renditions for 2 s each."""
    log = [Start(0, "http://example.test/"), State(1, "playing")]
    for number, lines in enumerate(played):
        width, kbps = RENDITIONS[lines]
        log.append(Segment(1 + 2 * number, 2 * number, 2, lines, kbps, width, lines, 30, "h264"))
    log += [Offer(0, offer, RENDITIONS[offer][1], RENDITIONS[offer][0], offer, 30, "h264")]
    log += [End(1 + 2 * len(played), 0, None, None)]
    files = HostFolder(folder)
    files.events.write_text("".join(map(events.event_line, log)))
    settings = Settings.model_validate({"name": "a", "duration": "60s", "server": {"protocol": "dash"}})
    session = ClientRun("run", settings, settings.clients[0], files, [], [])
    return experience_of(session, session.viewing(), Basis((1920, 1080), QoeWeights())).measures


@given(st.lists(st.sampled_from([144, 240, 360, 540]), min_size=1, max_size=8), st.integers(0, 7))
def test_what_else_is_on_offer_moves_only_the_ideal_and_a_better_rendition_never_costs(tmp_path_factory, played, which):
    folder = tmp_path_factory.getbasetemp()
    alone, offered = external(folder, played, max(played)), external(folder, played, 720)
    assert offered["mos"] == alone["mos"] and offered["mos_ideal"] > alone["mos_ideal"]
    better = list(played)
    better[which % len(played)] = 720
    assert external(folder, better, 720)["mos"] > offered["mos"]


def test_the_damage_counts_and_not_the_loss_rate(bench):
    text = "duration: 50s\nclients: [{on_loss: conceal, screen: 352x288}]\n"
    text += "impairments: [{from: 10s, to: 40s, down: {loss: 5%}}]\n"
    h264, h265 = (bench.virtual(text, f"media: {{codec: {codec}}}").measures for codec in ("h264", "h265"))
    assert h265["mos_ideal"] >= h264["mos_ideal"] - 0.02 and h265["mos"] < h264["mos"] - 0.5


@pytest.mark.parametrize("media", ["b_frames: 0", "b_frames: 3", "codec: h265"])
def test_the_damage_is_that_which_vmaf_finds_on_every_frame(tmp_path, media):
    text = f"media: {{size: 192x144, bitrate: 900kbit, {media}}}\nduration: 12s\nmodels: [vmaf]\n"
    text += "clients: [{on_loss: conceal, screen: 192x144}]\nimpairments: [{from: 2s, to: 8s, down: {loss: 3%}}]"
    results = testbed.run(write_scenario(tmp_path, text), out=tmp_path / "o", engine="virtual", report=False)
    [row], [(playback, _)] = results.summary(), read_playbacks(tmp_path / "o/runs/run_r1/viewer/playback.json")
    # At this bit rate, the frames sent are as good as the source.
    assert min(segment.vmaf for segment in playback.segments) > 97
    total = sum(s.duration_s * (100 if s.vmaf_vs_sent is None else s.vmaf_vs_sent) for s in playback.segments)
    # Where a frame never came, the one before is held. The playback counts that as a freeze or a lower frame rate.
    by_second = defaultdict(list)
    for frame in results.run("run_r1").host("viewer").picture_scores():
        if frame.shown_s == pytest.approx(frame.media_s, abs=1e-3):
            by_second[int(frame.media_s)].append(frame.vmaf)
    assert total / playback.length_s == pytest.approx(fmean(map(fmean, by_second.values())), abs=2.5)
    assert row["vmaf_mean"] < 97
    assert playback.segments[0].vmaf_vs_sent is None


def test_a_second_without_damage_costs_nothing_between_two_that_have_some(bench):
    text = "duration: 30s\nclients: [{on_loss: conceal, screen: 352x288}]\nlink: {down: {loss: 0.5%}}"
    run = bench.virtual(text)
    [(playback, _)] = read_playbacks(run.folder.host("viewer").playback)
    measured = [segment.vmaf_vs_sent for segment in playback.segments if segment.loss_pct]
    assert None not in measured and min(measured) < max(measured) == 100 and not run.record.warnings


def test_black_bars_never_raise_the_score(bench, data):
    text = (
        f"duration: 4s\nclients: [{{screen: 320x180}}]\nmedia: {{source: {data / 'video/bbb_skvideo.mp4'}, size: %s}}"
    )
    plain, barred, tall = (bench.virtual(text % size).measures["mos"] for size in ("160x90", "160x120", "160x284"))
    assert tall < plain and barred < plain + 0.1


def test_damage_is_measured_on_the_smallest_video_too(bench):
    run = bench.virtual("media: {size: 320x16}\nduration: 5s\nclients: [{on_loss: conceal}]\nlink: {down: {loss: 10%}}")
    assert run.measures["damaged_s"] and run.measures["mos"] < run.measures["mos_ideal"] and not run.record.warnings


def test_transcoding_to_a_lower_rate_scores_as_switching_to_it_does(tmp_path):
    text = (
        "duration: 16s\nclients: [{screen: 384x288}]\nserver: {adaptation: $how}\nsweep: {how: [switch, transcode]}\n"
    )
    text += "impairments: [{from: 3s, down: {rate: 200kbit}}]"
    results = testbed.run(
        write_scenario(tmp_path, SMALL_MEDIA + text), out=tmp_path / "o", engine="virtual", report=False
    )
    lowest = []
    for row in results.summary():
        [(playback, _)] = read_playbacks(results.run(row["run"]).host("viewer").playback)
        lowest.append(playback.segments[-2].vmaf)
        assert lowest[-1] < playback.segments[0].vmaf - 2 and row["mos"] < row["mos_ideal"]
    assert lowest[0] == pytest.approx(lowest[1], abs=10)


@pytest.mark.live
def test_a_real_time_run_has_its_damage_measured_once_all_runs_are_over(bench, tmp_path):
    text = f"duration: 4s\nclients: [{{on_loss: conceal, buffer: 500ms, {SMALL_SCREEN}}}]\n"
    text += "impairments: [{from: 1s, down: {loss: 10%}}]"
    run = bench.untimed(SMALL_MEDIA, text)
    assert run.record.score_version is None and "mos" not in run.measures and run.measures["damaged_s"]
    command("run", tmp_path / "scenario.yaml", "--out", tmp_path / "o", "--no-report", *ONE_ATTEMPT, untimed=True)
    [row] = table(tmp_path / "o/summary.csv")
    assert 1 < float(row["mos"]) < float(row["mos_ideal"]) - 0.1
    assert "vmaf_vs_sent" in (tmp_path / "o/runs/run_r1/viewer/playback.json").read_text()


def test_scoring_that_was_interrupted_is_completed_and_a_run_that_cannot_be_scored_fails_alone(tmp_path):
    text = "duration: 6s\nrepeat: 2\nclients: [{on_loss: conceal}]\nlink: {down: {loss: 10%}}"
    path = write_scenario(tmp_path, SMALL_MEDIA + text)
    results = testbed.run(path, out=tmp_path / "o", engine="virtual", report=False)
    whole = results.summary()
    for record in list(results.records()):
        results.run(record.run).write_record(record.without_score())
    assert [row["mos"] for row in results.summary()] == [None, None]
    log = results.run("run_r2").host("viewer").events
    log.write_text(log.read_text().replace('"bytes":', '"bytes":1'))
    command("rescore", results.path, "--no-report")
    first, second = results.summary()
    assert first == whole[0] and (second["status"], second["mos"]) == ("failed", None)


def test_the_terminal_and_the_report_say_when_a_small_video_limits_the_score(tmp_path, no_figures):
    text = "duration: 5s\nclients: [{screen: $screen}]\nsweep: {screen: [128x96, full]}"
    said = command("run", write_scenario(tmp_path, SMALL_MEDIA + text), "--engine", "virtual", "--out", tmp_path / "o")
    for text in (said.stdout, (tmp_path / "o/report.html").read_text()):
        assert text.count("The video is at most 128x96 on a 1920x1080 screen") == text.count("The video is at") == 1


@pytest.mark.parametrize("change", ["clients=[{name: other, screen: 256x192}]", "qoe.weights=w.json"])
def test_another_screen_or_other_weights_are_no_change(tmp_path, change, monkeypatch, no_figures):
    weights = vars(QoeWeights(half_lines=60))
    (tmp_path / "w.json").write_text(json.dumps({"format_version": 2, "model": "qoe", "weights": weights}))
    monkeypatch.chdir(tmp_path)
    path = write_scenario(tmp_path, SMALL_MEDIA + "duration: 8s\nrepeat: 2\nlink: {down: {loss: 2%}}")
    old = testbed.run(path, out=tmp_path / "old", engine="virtual", report=False)
    new = testbed.run(testbed.load_scenario(path, [change]), out=tmp_path / "new", engine="virtual", report=False)
    stored, rescored_, now = ([row["mos"] for row in r.summary()] for r in (old, ScoredResults(old, like=new), new))
    assert rescored_ == now and min(now) > max(stored) + 0.1
    said = command("report", old.path, new.path).stdout
    assert "None of the" in said and "worked out again" in said


def test_a_swept_screen_that_the_other_side_lacks_keeps_its_score(tmp_path):
    text = SMALL_MEDIA + "duration: 4s\nclients: [{screen: $s}]\nsweep: {s: [%s]}"
    old, new = (
        testbed.run(write_scenario(tmp_path, text % sizes), out=tmp_path / name, engine="virtual", report=False)
        for name, sizes in (("old", "128x96, 256x192"), ("new", "128x96"))
    )
    assert ScoredResults(old, like=new).summary() == old.summary()


def test_scoring_a_stored_run_again_gives_what_it_holds(tmp_path):
    text = "duration: 10s\nclients: [{on_loss: conceal}]\nimpairments: [{from: 2s, to: 6s, down: {loss: 8%}}]"
    results = testbed.run(
        write_scenario(tmp_path, SMALL_MEDIA + text), out=tmp_path / "o", engine="virtual", report=False
    )
    [record] = results.records()
    assert rescored(record, results.run(record.run)).record == record
