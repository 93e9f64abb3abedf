"""Players that failed, through each command. Their outcomes are written into the records of virtual runs."""

import json
import shutil
from dataclasses import asdict, replace
from xml.etree import ElementTree

import pytest

import testbed
from testbed.results.events import Request, event_line
from testbed.results.outcomes import Outcome
from testbed.results.run import RunFolder
from tests.support import SMALL_MEDIA, SMALL_VIEWER, command, table, write_scenario

SCENARIO = SMALL_MEDIA + SMALL_VIEWER + "duration: 4s\nrepeat: 2\n"
MARKUP = "<img src=x onerror=alert(1)>"
CRASHED = Outcome("playback_failure", "media_error", f"=bad \x1b[2Jframe\x00\n{MARKUP}", 2.0)
CUT_OFF = Outcome("playback_failure", "network_error", "a request timed out", 2.0, by_link=True)


def fail(path, outcome, **measures):
    run = RunFolder(path)
    record = run.record()
    clients = {"viewer": record.clients["viewer"] | measures}
    run.write_record(replace(record, outcomes={"viewer": asdict(outcome)}, clients=clients))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    testbed.run(write_scenario(folder, SCENARIO), out=folder / "out", engine="virtual", report=False)
    return folder


@pytest.fixture
def out(stored, tmp_path):
    return shutil.copytree(stored / "out", tmp_path / "out")


def resumed(stored, out, status):
    words = "--engine", "virtual", "--out", out, "--resume", "--no-report", "--junit", out / "junit.xml"
    return command("run", stored / "scenario.yaml", *words, status=status).stdout


def test_the_outcome_is_a_column_and_the_api_has_its_cause(stored, out):
    fail(out / "runs/run_r2", CUT_OFF)
    resumed(stored, out, 0)
    results = testbed.open_results(out)
    for rows in (table(out / "summary.csv"), results.summary()):
        assert [row["outcome"] for row in rows] == ["played", "playback_failure"]
    assert results.outcome("run_r2") == CUT_OFF
    with pytest.raises(KeyError):
        results.outcome("run_r3")


def test_a_failure_that_the_link_explains_leads_the_table_and_passes(stored, out):
    fail(out / "runs/run_r2", CUT_OFF)
    first, header, line, *_ = resumed(stored, out, 0).strip().splitlines()
    assert first == "Outcome playback_failure in 1 of 2 sessions: a request timed out. The link explains it."
    assert header.split()[:3] == ["test", "outcome", "valid"]
    assert line.split()[:4] == ["viewer", "playback_failure", "1/2", "2/2"]


def test_any_other_failure_gives_status_1_and_a_junit_failure_and_its_cause_stays_text(stored, out):
    fail(out / "runs/run_r2", CRASHED)
    said = resumed(stored, out, 1)
    assert f"=bad frame  {MARKUP}. Nothing in the link explains it." in said
    [failure] = ElementTree.parse(out / "junit.xml").findall("*/*/failure")
    assert failure.get("message") == f"viewer: playback_failure: =bad frame  {MARKUP}"
    assert [row["valid"] for row in table(out / "summary.csv")] == ["true", "true"]


def test_the_report_names_the_cause_and_the_http_errors(out, no_figures):
    fail(out / "runs/run_r1", CRASHED, http_errors=8)
    refused = Request(1.0, 0.9, 1.0, "video", "http://me:secret@origin/v/3.m4s?key=secret", None, 403, 0)
    broken = replace(refused, url="http://origin/live.m3u8", status=0, error="connection reset")
    abandoned = replace(refused, status=0)
    with (out / "runs/run_r1/viewer/events.jsonl").open("a") as events:
        events.writelines(map(event_line, [*[refused] * 7, broken, abandoned]))
    _, first, second, *_ = command("report", out).stdout.splitlines()
    assert "Outcome playback_failure in 1 of 2 sessions" in first
    assert "HTTP errors: 8" in second
    assert "7 × status 403, first for /v/3.m4s; 1 × broken (connection reset), for /live.m3u8." in second
    page = (out / "report.html").read_text()
    assert "&lt;img src=x" in page
    assert MARKUP not in page


def test_a_comparison_leads_with_outcomes_that_got_worse(stored, out, no_figures):
    fail(out / "runs/run_r2", CUT_OFF)
    said = command("report", stored / "out", out).stdout
    assert "B against A\n  Outcomes got worse. viewer: played → playback_failure 1/2 (a request timed out)." in said


def test_a_campaign_fails_and_has_a_regression_if_a_player_fails_by_itself(stored, tmp_path, no_figures):
    text = f"scenarios: [{stored / 'scenario.yaml'}]\nengine: virtual\nbaseline: {stored / 'out'}"
    words = "campaign", "run", write_scenario(tmp_path, text, "campaign.yaml"), "--out", tmp_path / "c"
    command(*words, "--retries", "0")
    [run] = tmp_path.glob("c/*/test/runs/run_r1")
    fail(run, CRASHED)
    command(*words, "--resume", status=1)
    night = json.loads((run.parents[2] / "night.json").read_text())
    assert night["state"] == "done"
    [problem], [regression] = night["problems"], night["regressions"]
    assert "playback_failure" in problem
    assert regression.startswith("test: Outcome, viewer: played → playback_failure 1/2")


def test_a_search_judges_outcomes_and_aggregates_and_fails_if_a_player_does_by_itself(tmp_path, no_figures):
    path = write_scenario(tmp_path, SCENARIO + "link: {down: {delay: $delay}}\nsweep: {delay: [1ms, 9ms]}")
    holds = "outcome == played and min(mos) >= 1 and mean(mos) >= 1"
    words = "search", path, "--holds", holds, "--engine", "virtual", "--out", tmp_path / "s"
    assert "holds at every delay" in command(*words).stdout
    hardest = max((tmp_path / "s/round-1/runs").iterdir())
    fail(hardest, CRASHED, mos=1.0)
    assert "Nothing in the link explains it" in command(*words, "--resume", status=1).stdout
    answer = json.loads((tmp_path / "s/search.json").read_text())
    last = answer["probes"][-1]
    assert (answer["first_missing"], answer["unexplained_failures"]) == (last["value"], 1)
    assert (last["means"]["outcome == played"], last["means"]["min(mos)"]) == (0.5, 1)
    assert last["means"]["mos"] > 1


@pytest.mark.parametrize("words", [("run", "quick"), ("search", "quick"), ("confirm", "."), ("campaign", "run", "x")])
def test_retries_have_a_limit(words):
    assert "0<=x<=20" in command(*words, "--retries", "21", status=2).stderr


@pytest.mark.parametrize("retries", [-1, 21, 1.5])
def test_the_api_refuses_other_retries(retries):
    with pytest.raises(testbed.InputError, match="from 0 to 20"):
        testbed.run("quick", retries=retries)
