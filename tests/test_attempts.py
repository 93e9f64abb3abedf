"""The suite's own handling of runs that the host disturbed."""

import os
import subprocess
import sys
from dataclasses import replace

import pytest

from testbed.engines.verdict import SpoiltError
from testbed.results.run import RunFolder, RunRecord
from tests.attempts import ATTEMPTS, DisturbedError
from tests.support import ROOT, Bench, assert_status, require_done, require_valid, results_folder

CONFTEST = """
from tests.attempts import Attempts

def pytest_configure(config):
    config.pluginmanager.register(Attempts(config))
"""
SAMPLES = """
import os
from pathlib import Path

import pytest

from tests.attempts import DisturbedError, tolerate

@pytest.fixture
def attempt(request, tmp_path):
    assert not list(tmp_path.iterdir())
    (tmp_path / "used").touch()
    with open("log", "a") as log:
        print(request.node.name, os.environ.get("PYTEST_XDIST_WORKER", "alone"), file=log)
    return Path("log").read_text().split().count(request.node.name)

def test_disturbed_once(attempt):
    if attempt == 1:
        raise DisturbedError(["late_timer"])

def test_always_disturbed(attempt):
    raise DisturbedError(["late_packets", "host_stall"])

def test_untimed(attempt):
    tolerate(["late_timer"])

def test_wrong(attempt):
    assert attempt > 1

def test_wrong_once_undisturbed(attempt):
    if attempt == 1:
        raise DisturbedError(["late_timer"])
    assert attempt > 2

def test_untimed_and_wrong(attempt):
    tolerate(["late_timer"])
    assert not attempt
"""
VALID = RunRecord("run_r1", {}, 1, 1, "userspace", "done", True, [], 1.0, {})


def run_samples(folder, *flags, no_skips=""):
    """Gives pytest's status and output, and each attempt's test and process in order."""
    (folder / "conftest.py").write_text(CONFTEST)
    (folder / "test_samples.py").write_text(SAMPLES)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    environment |= {"PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "TESTBED_NO_SKIPS": no_skips}
    words = [sys.executable, "-m", "pytest", "-ra", f"--basetemp={folder / 'temporary'}", *flags]
    done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True, timeout=120)
    return done.returncode, done.stdout, [line.split() for line in (folder / "log").read_text().splitlines()]


@pytest.mark.parametrize("flags", [(), ("-p", "xdist.plugin", "-n", "2")], ids=["one process", "xdist"])
def test_only_disturbed_tests_are_attempted_again_and_alone_at_the_end(tmp_path, flags):
    status, said, log = run_samples(tmp_path, *flags)
    names = [name for name, _ in log]
    assert {name: names.count(name) for name in names[:6]} == {
        "test_disturbed_once": 2,
        "test_always_disturbed": ATTEMPTS,
        "test_untimed": 1,
        "test_wrong": 1,
        "test_wrong_once_undisturbed": 2,
        "test_untimed_and_wrong": ATTEMPTS,
    }, said
    assert {process for _, process in log[6:]} == {"alone"}
    totals = said.splitlines()[-1]
    assert status == 1 and "3 failed, 2 passed" in totals and "1 not made" in totals, said
    not_made = said.partition(" checks not made ")[2].partition("short test summary")[0]
    assert "test_always_disturbed: disturbed by host_stall, late_packets;" in not_made
    assert not_made.count("::") == 1


@pytest.mark.parametrize(("no_skips", "wanted"), [("", 0), ("1", 1)])
def test_a_check_that_was_not_made_fails_only_in_ci(tmp_path, no_skips, wanted):
    status, said, _ = run_samples(tmp_path, "-k", "always_disturbed", no_skips=no_skips)
    assert status == wanted and " checks not made " in said, said


@pytest.fixture(autouse=True)
def tolerated(monkeypatch):
    """Keeps these made-up disturbances from the session's own plugin."""
    kinds = set()
    monkeypatch.setattr("tests.support.tolerate", kinds.update)
    return kinds


def invalid(*kinds, status="done"):
    return replace(VALID, status=status, valid=False, problems=["it was late"] * len(kinds), problem_kinds=list(kinds))


def test_a_run_is_disturbed_by_the_kind_of_its_problem_and_not_by_its_text():
    with pytest.raises(DisturbedError) as disturbed:
        require_valid(VALID, invalid("late_timer"))
    assert disturbed.value.kinds == ["late_timer"]
    for record in (invalid("offload"), invalid("late_timer", status="failed")):
        with pytest.raises(AssertionError):
            require_valid(invalid("late_timer"), record)


def test_an_untimed_test_goes_on_only_if_the_host_caused_every_problem(tolerated):
    require_done(VALID, invalid("late_timer"))
    assert tolerated == {"late_timer"}
    with pytest.raises(DisturbedError):
        require_done(invalid("late_timer", "offload"))
    with pytest.raises(AssertionError):
        require_done(invalid("offload"))


@pytest.mark.parametrize(
    ("record", "status", "untimed", "raised"),
    [
        (VALID, 1, False, AssertionError),
        (VALID, 1, True, AssertionError),
        (invalid("offload"), 1, False, AssertionError),
        (invalid("late_timer"), 1, False, DisturbedError),
        (invalid("late_timer"), 3, False, AssertionError),
        (invalid("late_timer"), 0, True, AssertionError),
        (replace(invalid("late_timer"), outcomes={"viewer": {"name": "start_failure"}}), 1, True, AssertionError),
    ],
)
def test_a_wrong_exit_status_never_passes(tmp_path, record, status, untimed, raised):
    (tmp_path / "runs/run_r1").mkdir(parents=True)
    RunFolder(tmp_path / "runs/run_r1").write_record(record)
    with pytest.raises(raised):
        assert_status(status, 0, results_folder(["run", "quick", "--out", tmp_path]), "invalid: it was late", untimed)


def test_a_live_run_is_valid_or_the_attempt_ends(tmp_path, monkeypatch):
    class Scripted:
        def run(self, _job):
            result = results.pop(0)
            if isinstance(result, Exception):
                raise result
            return result

    monkeypatch.setattr("tests.support.need_namespaces", lambda: None)
    bench = Bench(tmp_path, Scripted())
    text = "duration: 1s\nclients: [{command: ['true']}]"
    results = [invalid("late_packets"), VALID, SpoiltError("late_timer", "stopped"), invalid("host_stall")]
    assert bench.live(text).record is VALID
    with pytest.raises(DisturbedError) as disturbed:
        bench.live(text)
    assert disturbed.value.kinds == ["host_stall", "late_timer"]
