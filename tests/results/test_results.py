import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import testbed
from testbed.results.files import cell_text
from tests.support import SMALL_MEDIA, command, table, write_scenario

SAMPLE = Path(__file__).with_name("format-1")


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
    assert (run / "viewer/mos.csv").read_text().startswith("time_s,model,score,mos\n2.4,fluidity,95,4.8\n")
    assert (run / "viewer/feedback.csv").read_text().startswith("time_s,channel,score\n")
    record = json.loads((run / "run.json").read_text())
    assert (
        record.keys() >= {"values", "seed", "engine", "status", "valid", "problems"}
        and len(record["media"]["sha256"]) == 64
    )
    assert results.scenario_file.read_text() == (results.path.parent / "scenario.yaml").read_text()


def test_the_summary_loads_into_pandas_with_values_as_written_and_gaps_empty(results):
    frame = pd.read_csv(results.path / "summary.csv")
    expected = "run client repeat status valid loss mos mos_ideal mos_mean mos_min startup_s freezes frozen_s"
    assert list(frame.columns[:13]) == expected.split()
    assert list(frame["loss"]) == ["2 %", "100%", "0%"] and frame["valid"].dtype == bool
    assert frame["mos_mean"][1] == 1 and list(frame["startup_s"].isna()) == [False, True, False]
    assert [row["mos_mean"] for row in results.summary()] == list(frame["mos_mean"])


@pytest.mark.parametrize(
    ("text", "stored"), [("=1+1", "'=1+1"), ("-a", "'-a"), ("@x", "'@x"), ("-5", "-5"), ("5%", "5%")]
)
def test_no_text_becomes_a_formula(text, stored):
    assert cell_text(text) == stored


def test_results_of_format_1_open_whole(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "old")
    results = testbed.open_results(folder)
    [row], [stored] = results.summary(), table(folder / "summary.csv")
    assert {name: cell_text(row[name]) for name in stored} == stored
    assert len(results.mos(row["run"])) == len(table(folder / "runs" / row["run"] / "viewer/mos.csv")) > 0
    assert "The picture is frozen for" in command("report", folder).stdout
    command("rescore", folder, "--model", "hossfeld", "--no-report")
    [again] = table(folder / "summary.csv")
    assert again.items() >= stored.items() and 1.5 < float(again["hossfeld_mean"]) < 5


def test_results_stored_without_mos_get_it_in_their_report_and_from_rescore(tmp_path):
    old = shutil.copytree(SAMPLE, tmp_path / "old")
    [stored] = table(old / "summary.csv")
    said = command("report", old).stdout
    assert table(old / "summary.csv") == [stored] and "mos" not in stored
    command("rescore", old, "--no-report")
    [row] = table(old / "summary.csv")
    assert row.items() >= stored.items() and 1 < float(row["mos"]) < 4 < float(row["mos_ideal"])
    assert f"MOS is {float(row['mos']):.2f}." in said and f"it would be {float(row['mos_ideal']):.2f}" in said
    viewer = old / "runs" / row["run"] / "viewer"
    assert row["mos"] in command("score", viewer / "playback.json", "--model", "qoe").stdout
    assert (viewer / "mos.csv").read_text() == (SAMPLE / viewer.relative_to(old) / "mos.csv").read_text()


def test_a_later_format_is_refused_and_not_misread(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "new")
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps(manifest | {"format_version": 99}))
    with pytest.raises(testbed.InputError, match="upgrade"):
        testbed.open_results(folder)


def test_a_playback_scores_as_published_and_a_broken_one_is_refused():
    segment = {"duration_s": 8, "bitrate_kbps": 900, "width": 640, "height": 360, "fps": 30, "codec": "hevc"}
    stalls = [{"position_s": 0, "duration_s": 3}, {"position_s": 2, "duration_s": 0.236}]
    scored = testbed.score_playback({"segments": [segment], "stalls": stalls, "rating": 3}, "fluidity")
    assert (scored.trace[0].time_s, scored.trace[0].score) == (3.2, 95)
    assert scored.trace[-1].score == pytest.approx(69.787, abs=0.001)
    with pytest.raises(testbed.InputError, match="stall 1 has no duration_s"):
        testbed.score_playback({"segments": [segment], "stalls": [{"position_s": 1}]})
