import json
from statistics import fmean

import pandas as pd
import pytest

import testbed
from testbed.results.files import cell_text
from tests.support import SMALL_MEDIA, command, write_scenario


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    path = write_scenario(
        folder, SMALL_MEDIA + "duration: 6s\nlink: {down: {loss: $loss}}\nsweep: {loss: [2 %, 100%, 0%]}"
    )
    return testbed.run(path, out=folder / "out", engine="virtual", report=False)


def test_the_folder_holds_the_files_of_the_contract(results):
    run = results.path / "runs/loss-0pct_r1"
    assert {path.name for path in run.iterdir()} >= {"run.json", "link.csv", "rtcp.pcap", "viewer"}
    series = (run / "viewer/mos.csv").read_text()
    assert series.startswith("time_s,model,score,mos\n3,qoe,") and "\n2.4,fluidity,95,4.8\n" in series
    assert not (run / "viewer/qoe.csv").exists()
    assert (run / "viewer/feedback.csv").read_text().startswith("time_s,channel,score\n")
    record = json.loads((run / "run.json").read_text())
    assert (
        record.keys() >= {"values", "seed", "engine", "status", "valid", "problems"}
        and len(record["media"]["sha256"]) == 64
    )
    assert results.scenario_file.read_text() == (results.path.parent / "scenario.yaml").read_text()


def test_every_mos_of_a_clean_run_follows_qoe(results):
    row = results.summary()[-1]
    series = results.mos(row["run"])
    assert {point.model for point in series} == {"qoe"}
    assert row["mos_mean"] == pytest.approx(fmean(point.mos for point in series), abs=1e-5)
    assert row["mos_min"] == pytest.approx(min(point.mos for point in series), abs=1e-5)
    assert row["mos"] == pytest.approx(row["mos_mean"], abs=0.05)
    assert {point.score for point in results.mos(row["run"], model="fluidity")} == {95}
    playback = results.path / "runs" / row["run"] / "viewer/playback.json"
    assert testbed.score_playback(json.loads(playback.read_text())).mos == pytest.approx(row["mos"], abs=1e-6)
    assert command("score", playback).stdout.endswith(f",{row['mos']}\n")


def test_the_summary_loads_into_pandas_with_values_as_written_and_gaps_empty(results):
    frame = pd.read_csv(results.path / "summary.csv")
    expected = "run client repeat status valid outcome loss mos mos_ideal mos_mean mos_min startup_s freezes frozen_s"
    assert list(frame.columns[:14]) == expected.split()
    assert list(frame["loss"]) == ["2 %", "100%", "0%"] and frame["valid"].dtype == bool
    assert frame["mos_mean"][1] == 1 and list(frame["startup_s"].isna()) == [False, True, False]
    assert [row["mos_mean"] for row in results.summary()] == list(frame["mos_mean"])


@pytest.mark.parametrize(
    ("text", "stored"), [("=1+1", "'=1+1"), ("-a", "'-a"), ("@x", "'@x"), ("-5", "-5"), ("5%", "5%")]
)
def test_no_text_becomes_a_formula(text, stored):
    assert cell_text(text) == stored


def test_a_playback_scores_as_published_and_a_broken_one_is_refused():
    segment = {"duration_s": 8, "bitrate_kbps": 900, "width": 640, "height": 360, "fps": 30, "codec": "hevc"}
    stalls = [{"position_s": 0, "duration_s": 3}, {"position_s": 2, "duration_s": 0.236}]
    scored = testbed.score_playback({"segments": [segment], "stalls": stalls, "rating": 3}, "fluidity")
    assert (scored.trace[0].time_s, scored.trace[0].score) == (3.2, 95)
    assert scored.trace[-1].score == pytest.approx(69.787, abs=0.001)
    with pytest.raises(testbed.InputError, match="stall 1 has no duration_s"):
        testbed.score_playback({"segments": [segment], "stalls": [{"position_s": 1}]})
