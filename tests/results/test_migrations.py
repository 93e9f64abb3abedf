"""What each release stored opens whole, and is never set against today's score as a change."""

import json
import shutil
import warnings
from dataclasses import asdict
from pathlib import Path

import pytest

import testbed
from testbed.assessment.models import find_model
from testbed.assessment.scored_results import ScoredResults
from testbed.errors import InputWarning
from testbed.quality.qoe import QoeWeights
from testbed.report.history import write_index
from testbed.results.files import cell_text
from testbed.results.nights import CampaignFolder
from tests.support import command, table

STORED = Path(__file__).with_name("stored")
RELEASES = ["af12627", "ec26937"]
RESULTS = sorted(path.parent for path in STORED.rglob("manifest.json"))
RENAMED = ("mos", "mos_ideal", "mos_mean", "mos_min", "window_mos_mean", "window_mos_min", "qoe_mean")


@pytest.fixture(params=RESULTS, ids=lambda path: "-".join(path.relative_to(STORED).parts[:2]))
def old(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "old")


def stored_series(folder):
    """Each point of mos.csv and qoe.csv, once."""
    points = (tuple(row.values()) for path in folder.glob("runs/*/viewer/[mq]o[se].csv") for row in table(path))
    return sorted(set(points))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.suffix in (".json", ".csv", ".jsonl")}


def todays_scenario(old, screen="full"):
    """The stored one, after the upgrade steps."""
    text = (old / "scenario.yaml").read_text().replace(", screen: native", "").replace("mos_session", "mos")
    text = text.replace("overall, ", "").replace(", combined", "")
    (path := old.parent / "sample.yaml").write_text(text)
    return testbed.load_scenario(path, [f"clients.0.screen={screen}"])


def test_every_stored_column_and_series_opens(old):
    results = testbed.open_results(old)
    [row], [stored] = results.summary(), table(old / "summary.csv")
    assert {name: cell_text(row[name]) for name in stored} == stored
    points = (tuple(map(cell_text, asdict(point).values())) for point in results.mos(row["run"]))
    assert sorted(points) == stored_series(old) != []
    assert results.manifest.score_version == 1


def test_a_series_that_only_qoe_csv_holds_opens(tmp_path):
    old = shutil.copytree(next(STORED.glob("ec26937/campaign/*/sample")), tmp_path / "old")
    [series] = old.glob("runs/*/viewer/mos.csv")
    series.write_text("".join(line for line in series.read_text().splitlines(True) if ",qoe," not in line))
    points = testbed.open_results(old).mos(series.parents[1].name, model="qoe")
    assert [cell_text(point.mos) for point in points] == [row["mos"] for row in table(series.with_name("qoe.csv"))]


def test_a_report_has_todays_score_and_says_so_and_changes_no_figure(old, no_figures):
    before = contents(old)
    said = command("report", old).stdout
    assert "worked out again" in said and "version 1 of the score" in said and "MOS is 1." in said
    assert "mos_mean_v1" in (old / "report.html").read_text() and contents(old) == before


def test_adding_a_model_keeps_every_figure(old):
    [stored], series = table(old / "summary.csv"), stored_series(old)
    command("rescore", old, "--model", "hossfeld", "--no-report")
    [row] = table(old / "summary.csv")
    assert row.items() >= stored.items() and 1.5 < float(row["hossfeld_mean"]) <= 5
    assert set(stored_series(old)) > set(series) and testbed.open_results(old).manifest.score_version == 1


def test_rescore_stores_todays_score_and_keeps_the_older_one(old):
    [stored], series = table(old / "summary.csv"), stored_series(old)
    [shown] = ScoredResults(testbed.open_results(old)).summary()
    viewer = old / "runs" / stored["run"] / "viewer"
    playback = (viewer / "playback.json").read_text()
    command("rescore", old, "--no-report")
    [row] = table(old / "summary.csv")
    assert {name: row[f"{name}_v1" if name in RENAMED else name] for name in stored} == stored
    assert float(row["mos"]) == shown["mos"] and command("score", viewer / "playback.json").stdout.count(row["mos"])
    kept = {(time_s, model.replace("qoe", "qoe_v1"), *scores) for time_s, model, *scores in series}
    assert set(stored_series(old)) > kept and (viewer / "playback_v1.json").read_text() == playback
    results = testbed.open_results(old)
    assert {point.model for point in results.mos(row["run"])} == {"qoe"}
    assert (results.manifest.format_version, results.manifest.score_version) == (2, 2)
    before = contents(old)
    command("rescore", old, "--no-report")
    assert contents(old) == before


def test_a_rescore_that_stops_partway_never_mixes_two_versions_in_one_column(old):
    [first] = (old / "runs").iterdir()
    second = shutil.copytree(first, first.with_name(first.name.replace("_r1", "_r2")))
    record = json.loads((second / "run.json").read_text()) | {"run": second.name, "repeat": 2}
    (second / "run.json").write_text(json.dumps(record))
    (second / "viewer/events.jsonl").unlink()
    [stored] = table(old / "summary.csv")
    command("rescore", old, status=2)
    _, unreached = table(old / "summary.csv")
    assert (unreached["mos"], unreached["mos_mean"], unreached["mos_mean_v1"]) == ("", "", stored["mos_mean"])


def test_a_search_with_an_older_score_is_not_resumed(tmp_path):
    before = contents(shutil.copytree(RESULTS[0], tmp_path / "round-1"))
    said = command("search", "quick", "--engine", "virtual", "--out", tmp_path, "--resume", status=2).stderr
    assert "version 1 of the score" in said and contents(tmp_path) == before


@pytest.mark.parametrize("screen", ["full", "128x96"])
@pytest.mark.parametrize("release", RELEASES)
def test_the_same_run_made_today_is_no_change_on_any_screen(tmp_path, release, screen):
    old = shutil.copytree(next(STORED.glob(f"{release}/campaign/*/sample")), tmp_path / "old")
    new = testbed.run(todays_scenario(old, screen), out=tmp_path / "new", engine="virtual", report=False)
    [before], [now] = ScoredResults(testbed.open_results(old), like=new).summary(), new.summary()
    # Another version of the encoder gives slightly other frames.
    assert {name: before[name] for name in RENAMED[:6]} == pytest.approx({n: now[n] for n in RENAMED[:6]}, abs=0.02)


def test_results_that_cannot_be_rescored_are_not_compared_by_mos(tmp_path, no_figures):
    old = shutil.copytree(next(STORED.glob("ec26937/campaign/*/sample")), tmp_path / "old")
    testbed.run(todays_scenario(old), out=tmp_path / "new", engine="virtual", report=False)
    next(old.rglob("events.jsonl")).unlink()
    said = command("report", old, tmp_path / "new").stdout
    assert "cannot be worked out again" in said and "events.jsonl" in said
    page = (tmp_path / "new/comparison.html").read_text()
    assert ">Video shown (kbit/s)<" in page and ">MOS<" not in page
    assert "events.jsonl" in command("rescore", old, status=2).stderr
    assert table(old / "summary.csv")[0]["mos"] == "2.98604"


@pytest.mark.parametrize("release", RELEASES)
def test_a_campaign_opens_and_its_next_run_finds_no_regression(tmp_path, release, no_figures):
    folder = CampaignFolder(shutil.copytree(STORED / release / "campaign", tmp_path / "o"))
    [state] = folder.path.glob("*/night.json")
    stored = json.loads(state.read_text()) | {"regressions": ["sample: Start-up (s), loss 20%: 1.0 → 2.0"]}
    state.write_text(json.dumps(stored))
    [night] = folder.nights()
    assert vars(night) == vars(night) | stored | {"format_version": 2, "regressed": {"sample": ["startup_s"]}}
    write_index(folder)
    assert "version 1 of the score" in folder.index_file.read_text()

    text = todays_scenario(state.with_name("sample")).text
    (tmp_path / "sample.yaml").write_text(text.replace("on_loss: conceal", "on_loss: conceal, screen: 128x96"))
    shutil.copy(state.with_name("campaign.yaml"), tmp_path)
    command("campaign", "run", tmp_path / "campaign.yaml", "--out", folder.path)
    [tonight] = (one for one in folder.nights() if one.name != night.name)
    assert (tonight.baseline, tonight.regressions, tonight.untested) == (night.name, [], 0)
    assert any("on a 128x96 screen" in doubt for doubt in tonight.doubts)


def test_stored_qoe_weights_open_and_name_those_that_are_gone():
    path = STORED / "ec26937/weights/qoe.json"
    with pytest.warns(InputWarning, match="vmaf_share, motion_fps, wait_share are not in version 2"):
        weights = asdict(find_model("qoe", path).weights)
    stored = json.loads(path.read_text())["weights"]
    assert weights == {name: stored.get(name, shipped) for name, shipped in asdict(QoeWeights()).items()}


@pytest.mark.parametrize("release", RELEASES)
def test_stored_vsqm_weights_open_unchanged(release):
    path = STORED / release / "weights/vsqm.json"
    with warnings.catch_warnings(action="error"):
        assert asdict(find_model("vsqm", path).weights) == json.loads(path.read_text())["weights"]


@pytest.mark.parametrize("release", RELEASES)
def test_weights_of_overall_are_recognised_and_the_command_to_refit_is_given(release):
    playback = next(STORED.glob(f"{release}/campaign/*/sample/runs/*/viewer/playback.json"))
    said = command("score", playback, "--weights", STORED / release / "weights/overall.json", status=2).stderr
    assert "`overall`" in said and "testbed fit RATINGS --model qoe" in said


@pytest.mark.parametrize("name", ["manifest.json", "run.json"])
def test_a_later_format_is_refused_and_not_misread(tmp_path, name):
    [path] = shutil.copytree(RESULTS[0], tmp_path / "new").rglob(name)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(testbed.InputError, match="upgrade"):
        testbed.open_results(tmp_path / "new").summary()


def test_results_whose_trace_is_refused_today_are_reported_and_rescored(old, no_figures):
    (trace := old.parent / "trace").write_text("0 600\n5 600\n")
    command("trace", trace, status=2)
    link = {"down": {"trace": str(trace)}}
    with (old / "scenario.yaml").open("a") as file:
        file.write(f"\nlink: {json.dumps(link)}\n")
    [path] = old.glob("runs/*/run.json")
    record = json.loads(path.read_text())
    record["settings"]["link"] = link
    path.write_text(json.dumps(record))
    [stored] = table(old / "summary.csv")
    command("report", old)
    command("rescore", old, "--model", "hossfeld", "--no-report")
    [row] = table(old / "summary.csv")
    assert row.items() > stored.items()
