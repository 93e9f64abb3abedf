import json
import os
import pty
import subprocess
import sys
from xml.etree import ElementTree

import click
import pytest
from click.testing import CliRunner

from testbed import cli
from tests.support import ROOT, SMALL_MEDIA, SMALL_SCREEN, SMALL_VIEWER, TESTBED, command, table, write_scenario

SWEEP = (
    SMALL_MEDIA
    + SMALL_VIEWER
    + "duration: 10s\nimpairments: [{from: 2s, down: {rate: $rate}}]\nsweep: {rate: [1Mbit, 200kbit]}\n"
)
QUIETLY = "--engine", "virtual", "--no-report"


def test_help_loads_no_heavy_library():
    code = "import sys, testbed.cli; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "click" in loaded and not {"numpy", "scipy", "av", "pydantic", "matplotlib", "rich", "pyroute2"} & set(
        loaded
    )


def every_command(group, path="testbed"):
    for name, found in getattr(group, "commands", {}).items():
        yield f"{path} {name}", found
        yield from every_command(found, f"{path} {name}")


def test_each_help_has_an_example_and_explains_every_flag():
    for path, found in every_command(cli.testbed):
        assert f"  {path}" in CliRunner().invoke(cli.testbed, [*path.split()[1:], "--help"]).output
        assert all(flag.help for flag in found.params if isinstance(flag, click.Option)), path


def test_cli_py_is_the_command():
    assert "Usage: testbed" in subprocess.check_output([sys.executable, ROOT / "cli.py", "--help"], text=True)


def test_check_shows_the_runs_the_reading_of_units_and_what_netem_cannot_do():
    said = command("check", "bandwidth-sweep", "--set", "sweep.rate=[400Kbps]", "--set", "repeat=4", "-j2").stdout
    assert "4 runs" in said and "400 kbit/s (50 000 bytes/s)" in said and "2 min 42 s" in said
    assert "NetEm's queue counts packets" in said
    assert "in steps of 100 ms" in command("check", "mobile-trace").stdout


def test_bad_input_ends_with_status_2_before_anything_starts(tmp_path):
    good = write_scenario(tmp_path, SWEEP, "good.yaml")
    bad = write_scenario(tmp_path, "name: bad\nduration: 5s\nlink: {down: {loss: 0.1}}")
    said = command("run", good, bad, cwd=tmp_path, status=2).stderr
    assert f"{bad}:3: link.down.loss" in said and "mend: write 0.1%" in said
    assert "did you mean 'quick'" in command("run", "quik", cwd=tmp_path, status=2).stderr
    assert (
        "cannot open the video" in command("run", good, "--set", f"media.source={bad}", cwd=tmp_path, status=2).stderr
    )
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(("name", "reason"), [("iperf3-check", "command"), ("web-players", "real sockets")])
def test_the_virtual_engine_refuses_what_it_cannot_model(tmp_path, name, reason):
    assert reason in command("run", name, "--engine", "virtual", cwd=tmp_path, status=2).stderr


@pytest.mark.parametrize("cold", [False, pytest.param(True, marks=pytest.mark.peers)])
def test_results_go_under_the_name_and_the_time_and_several_scenarios_get_one_page(tmp_path, no_figures, cold):
    paths = [write_scenario(tmp_path, f"{SWEEP}name: {name}", f"{name}.yaml") for name in ("a", "b")]
    said = command("run", *paths, "--engine", "virtual", cwd=tmp_path, cold=cold).stdout
    assert len(list(tmp_path.glob("results/[ab]/2*Z/report.html"))) == 2 and "rate 200kbit" in said
    assert (tmp_path / "results/report.html").read_text().count("<article") == 2
    command("run", *paths, *QUIETLY, "--out", tmp_path / "o")
    assert len(table(tmp_path / "o/a/summary.csv")) == 2 and not list(tmp_path.glob("o/**/*.html"))


def test_results_are_never_overwritten_or_mixed(tmp_path):
    words = "run", write_scenario(tmp_path, SWEEP), *QUIETLY, "--out", tmp_path / "o"
    command(*words)
    assert "--resume" in command(*words, status=2).stderr
    assert "has changed" in command(*words, "--resume", "--set", "seed=2", status=2).stderr
    assert "2 of 2 runs are there" in command(*words, "--resume").stderr


def test_expectations_decide_the_exit_status_and_the_junit_file(tmp_path):
    expect = [
        "freezes == 0 and mos_min >= 4 when rate >= 0.8Mbit",
        "mean(mos_mean) > 4",
        "recovery_s < 5 when rate = 200kbit",
    ]
    words = "run", write_scenario(tmp_path, f"{SWEEP}repeat: 2\nexpect: {json.dumps(expect)}"), *QUIETLY
    said = command(*words, "--junit", tmp_path / "ci/junit.xml", cwd=tmp_path, status=1).stdout
    assert f"met {expect[0]}" in said and "missed mean(mos_mean) > 4: rate=200kbit" in said
    suite = ElementTree.parse(tmp_path / "ci/junit.xml").find("testsuite")
    assert (suite.get("tests"), suite.get("failures"), suite.get("errors")) == ("10", "3", "0")
    assert suite.findall("*/failure")[-1].get("message") == "recovery_s was not measured"
    command(*words, "--set", f"expect={expect[0]}", cwd=tmp_path)


def test_a_terminal_gets_a_bar_with_the_time_left(tmp_path):
    ours, theirs = pty.openpty()
    words = [*TESTBED, "run", write_scenario(tmp_path, SWEEP + "repeat: 5"), *QUIETLY]
    environment = {name: value for name, value in os.environ.items() if name != "NO_COLOR"} | {"TERM": "xterm"}
    subprocess.run(words, stderr=theirs, stdout=subprocess.DEVNULL, cwd=tmp_path, env=environment, check=True)
    os.close(theirs)
    with os.fdopen(ours, "rb", buffering=0) as terminal:
        shown = terminal.read(65536).decode(errors="replace")
    assert "of 10 runs done" in shown and " left" in shown and "\x1b[" in shown


def test_search_finds_the_rate_of_the_stream_itself(tmp_path):
    path = write_scenario(tmp_path, SWEEP.replace("10s", "40s") + "repeat: 2")
    said = command("search", path, "--holds", "freezes == 0", "--engine", "virtual", "--out", tmp_path / "o").stdout
    answer = json.loads((tmp_path / "o/search.json").read_text())
    holding, missing = (float(answer[end].removesuffix("kbit")) for end in ("last_holding", "first_missing"))
    # 364 kbit/s of media, and 54 bytes of headers on each of about 65 packets a second.
    assert 385 < missing < holding < 410 and holding - missing < 8
    assert f"holds down to rate {answer['last_holding']}" in said and "95 % confidence" in said
    assert (tmp_path / "o/figures/search.pdf").exists()


def test_search_goes_by_mos_and_says_so_if_the_screen_is_what_limits_it(tmp_path, no_figures):
    text = SMALL_MEDIA + "duration: 10s\nrepeat: 1\nserver: {protocol: dash}\n"
    text += "link: {down: {rate: $rate}}\nsweep: {rate: [2Mbit, 50kbit]}\n"
    words = "search", write_scenario(tmp_path, text), "--engine", "virtual"
    said = command(*words, "--set", f"clients=[{{{SMALL_SCREEN}}}]", cwd=tmp_path).stdout
    assert "mos >= 3.5" in said and "holds down to rate" in said and "screen" not in said
    assert "128x96 on a 1920x1080 screen" in command(*words, cwd=tmp_path, status=1).stdout


def test_search_tells_when_the_condition_holds_again_further_on(tmp_path, no_figures):
    text = (
        SMALL_MEDIA + "duration: 16s\nrepeat: 3\nimpairments: [{from: 3s, down: {loss: $l}}]\nsweep: {l: [0.01%, 100%]}"
    )
    said = command(
        "search", write_scenario(tmp_path, text), "--holds", "freezes <= 1", "--engine", "virtual", cwd=tmp_path
    )
    assert "holds up to l " in said.stdout and "100%: the measure is not monotonic" in said.stdout


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--holds", "moss > 4"], "no column"),
        (["--from", "5%", "--to", "9%"], "not a range"),
        (["--vary", "loss"], "not swept"),
    ],
)
def test_search_refuses_a_question_it_cannot_answer(tmp_path, flags, cause):
    assert cause in command("search", "quick", *flags, cwd=tmp_path, status=2).stderr


def test_trace_describes_a_file(tmp_path):
    (tmp_path / "t").write_text("1\n")
    assert json.loads(command("trace", tmp_path / "t", "--json").stdout) == {
        "format": "mahimahi",
        "duration_s": 0.001,
        "mean_kbps": 12000,
    }
    assert "3 with no capacity" in command("trace", ROOT / "scenarios/traces/commute.txt").stdout


def test_init_copies_the_examples_and_keeps_what_is_there(tmp_path):
    command("init", tmp_path)
    (tmp_path / "scenarios/quick.yaml").write_text("mine")
    command("init", tmp_path)
    assert (tmp_path / "scenarios/quick.yaml").read_text() == "mine"
    command("check", tmp_path / "scenarios/mobile-trace.yaml")


def test_init_names_a_file_for_each_question(tmp_path):
    offered = [line.split()[-1] for line in command("init", ".", cwd=tmp_path).stdout.splitlines() if "?" in line]
    assert len(offered) > 10 and all((tmp_path / name).is_file() for name in offered)
    for name in (name for name in offered if "/my-" in name):
        assert "warning" not in command("check", name, cwd=tmp_path).stderr


def test_doctor_tries_each_engine():
    said = command("doctor").stdout
    assert all(f"engine {name}" in said for name in ("netem", "userspace", "virtual")) and "auto takes" in said


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("check scenarios/studies/immersive.yaml", "a study, not a scenario\n  mend: use: testbed study serve scen"),
        ("run nightly", "a campaign, not a scenario\n  mend: use: testbed campaign run nightly"),
        ("check inventory.yaml", "an inventory, not a scenario"),
        ("study plan quick", "a scenario, not a study\n  mend: use: testbed run quick"),
        ("campaign status scenarios/quick.yaml", "a scenario, not a campaign"),
        ("run quick --inventory scenarios/quick.yaml", "a scenario, not an inventory"),
    ],
)
def test_a_file_given_to_the_wrong_command_is_named_for_what_it_is(words, said):
    assert said in command(*words.split(), cwd=ROOT, status=2).stderr
