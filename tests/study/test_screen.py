"""A study is scored for its own screen."""

import csv
import io
import json
from pathlib import Path

import pytest

from testbed.study import stimuli
from testbed.study.identity import fingerprint_of
from testbed.study.live import scenario_of
from testbed.study.loading import load_study
from testbed.study.stimuli import make_stimuli
from tests.media.films import LOSSLESS, made
from tests.study.served import serving, vote
from tests.support import command, table, write_scenario

HEAD = "overview: []\ntraining: []\nform: []\nwatch_whole: false\nmeasures: [psnr, vmaf]\nsubjects: 2\n"
STUDY = f"""{HEAD}
media: {{size: 64x48, fps: 5, audio: none}}
sources: {{file: pattern, duration: 600ms}}
conditions: [{{name: a, bitrate: 10kbit}}]
"""


def only_stimulus(study, folder, *changes):
    [facts] = make_stimuli(load_study(study, changes), folder, 1, print).values()
    return facts


def test_the_screen_is_1920x1080_unless_set(tmp_path):
    facts = only_stimulus(write_scenario(tmp_path, STUDY), tmp_path)
    assert facts["playback"]["screen"] == facts["vmaf_screen"] == "1920x1080"


def test_the_screen_is_no_part_of_the_fingerprint(tmp_path):
    study = write_scenario(tmp_path, STUDY)
    assert fingerprint_of(load_study(study)) == fingerprint_of(load_study(study, ["screen=640x360"]))


def test_another_screen_gives_the_same_clip_another_vmaf(tmp_path):
    study = write_scenario(tmp_path, STUDY)
    small = only_stimulus(study, tmp_path, "screen=64x48")
    large = only_stimulus(study, tmp_path, "screen=320x240")
    assert large["sha256"] == small["sha256"]
    assert large["measures"]["psnr"] == small["measures"]["psnr"]
    assert large["measures"]["vmaf"] < small["measures"]["vmaf"] - 5
    assert table(tmp_path / "stimuli/manifest.csv")[0]["vmaf_screen"] == "320x240"


def test_a_clip_that_cannot_be_made_the_same_again_stays_and_says_so(tmp_path, monkeypatch):
    study = write_scenario(tmp_path, STUDY)
    before = only_stimulus(study, tmp_path, "screen=64x48")

    def another_encoder(_study, _stimulus, film):
        film.write_bytes(b"other bytes")
        return {}

    monkeypatch.setattr(stimuli, "_film", another_encoder)
    told = []
    assert make_stimuli(load_study(study), tmp_path, 1, told.append) == {"pattern_a": before}
    assert "keeps its VMAF for another screen" in told[-1]


@pytest.mark.peers
def test_vmaf_of_the_same_rendition_does_not_depend_on_the_size_of_the_media(tmp_path):
    made(tmp_path / "video.mp4", "testsrc2=size=320x240:rate=5:duration=1", *LOSSLESS)
    text = f"{HEAD}sources: video.mp4\nscreen: 320x240\nconditions: [{{name: a, bitrate: 200kbit, size: 80x60}}]"
    study = write_scenario(tmp_path, text)
    small = only_stimulus(study, tmp_path / "small", "media={size: 80x60, fps: 5}")
    large = only_stimulus(study, tmp_path / "large", "media={size: 320x240, fps: 5}")
    assert small["measures"]["vmaf"] == pytest.approx(large["measures"]["vmaf"], abs=3)


def test_votes_are_scored_for_one_screen_and_vmaf_for_two_is_not_mixed(tmp_path):
    study = write_scenario(tmp_path, STUDY)
    for subject, screen in enumerate(["64x48", "320x240"]):
        with serving(study, tmp_path, "--set", f"screen={screen}") as served:
            vote(served.links[subject])
    done = command("study", "export", tmp_path)
    exported = command("study", "export", tmp_path, "--as", "playbacks")
    first, second = csv.DictReader(io.StringIO(done.stdout))
    assert first["study_screen"] == second["study_screen"] == "320x240"
    first_playback, second_playback = map(json.loads, exported.stdout.splitlines())
    assert first_playback["screen"] == second_playback["screen"] == "320x240"
    assert sorted("vmaf" in one["segments"][0] for one in (first_playback, second_playback)) == [False, True]
    assert (first["vmaf_screen"], second["vmaf_screen"]) == ("64x48", "320x240")
    assert first["vmaf"] and not first["model_vmaf"] and second["model_vmaf"]
    assert "1 votes hold a VMAF that was not taken for the study's screen" in done.stderr
    analysis = json.loads(command("study", "analyze", tmp_path, "--json").stdout)
    assert [(row["stimulus"], row["n"]) for row in analysis["stimuli"]] == [("pattern_a", 2)]


def test_a_recording_is_scored_for_the_studys_screen_and_not_for_the_runs(tmp_path):
    scenario = "duration: 4s\nmedia: {size: 64x48, fps: 5, audio: none}\nlink: {down: {rate: 1Mbit}}\nmodels: [vmaf]\n"
    study = write_scenario(tmp_path, "screen: 320x240\nrecordings: [{name: seen, run: o/runs/run_r1}]", "study.yaml")
    found = []
    for screen in ("64x48", "320x240"):
        run = write_scenario(tmp_path, f"{scenario}clients: [{{screen: {screen}}}]")
        command("run", run, "--engine", "virtual", "--no-report", "--out", tmp_path / screen)
        found.append(
            only_stimulus(study, tmp_path / f"study-{screen}", f"recordings.0.run={tmp_path / screen}/runs/run_r1")
        )
    assert found[0]["playback"] == found[1]["playback"]
    assert found[0]["playback"]["screen"] == "320x240"
    [summary] = table(tmp_path / "320x240/summary.csv")
    assert found[0]["measures"]["vmaf"] == pytest.approx(float(summary["vmaf_mean"]))


def test_a_live_trial_has_the_studys_screen():
    study = load_study("dash-ladder")
    scenario = scenario_of(study.grid[0][0], {"duration_s": 1.0}, Path("package"), study.screen_name)
    assert scenario["clients"][0]["screen"] == "1280x720"
