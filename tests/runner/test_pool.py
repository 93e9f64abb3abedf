"""The pool and the result folder, with an engine whose outcomes the test chooses."""

import threading
from collections import Counter
from contextlib import closing
from dataclasses import replace

import pytest

from testbed.engines.record import failed_record
from testbed.engines.verdict import SpoiltError
from testbed.errors import InputError
from testbed.report.groups import groups_of
from testbed.results.manifest import Manifest
from testbed.results.problems import Problem
from testbed.results.writer import ResultWriter
from testbed.runner.pool import Observer, Pool, Task
from testbed.scenario.loading import load_scenario
from tests.support import table, write_scenario

MANIFEST = Manifest("test", "", [], {}, ["fluidity"], [], 8, "userspace", "", "", [])


class Scripted:
    def __init__(self, spoilt=(), broken=()):
        self.tries, self._spoilt, self._broken = Counter(), dict(spoilt), broken

    def run(self, job):
        repeat = job.plan.repeat
        self.tries[repeat] += 1
        if repeat in self._broken:
            raise RuntimeError("it broke")
        valid = self.tries[repeat] > self._spoilt.get(repeat, 0)
        if not valid and not job.last_try and repeat % 2:
            raise SpoiltError("late_timer", "late")
        clients = {"viewer": {"mos_mean": 4.0 if valid else 1.0}}
        return replace(
            failed_record(job, Problem("late_timer", "late")),
            status="done",
            valid=valid,
            problems=[] if valid else ["late"],
            clients=clients,
        )

    def stop(self):
        pass


def run_pool(folder, backend, observer=None, jobs=8, resume=False, may_start=bool, retries=2, more=""):
    scenario = load_scenario(write_scenario(folder, f"duration: 1s\nrepeat: 8\n{more}"))
    with closing(ResultWriter(folder / "out", MANIFEST, "", resume)) as writer:
        tasks = [Task(plan, "userspace", (), writer) for plan in scenario.plans() if plan.name not in writer.finished()]
        Pool(backend, observer or Observer(), len(tasks), len(tasks), may_start, retries).run(tasks, jobs)
    return writer.results


def test_an_invalid_run_is_tried_twice_more_and_stays_out_of_averages(tmp_path):
    backend = Scripted({1: 1, 2: 9, 3: 2, 4: 1, 5: 1})
    results = run_pool(tmp_path, backend)
    assert [backend.tries[repeat] for repeat in range(1, 9)] == [2, 3, 3, 2, 2, 1, 1, 1]
    assert [attempt["valid"] for attempt in results.run("run_r3").record().attempts] == [False, False, True]
    assert [row["valid"] for row in table(results.summary_file)] == ["true", "false"] + ["true"] * 6
    [group] = groups_of(results.rows())
    assert (group.estimate("mos_mean").mean, group.estimate("mos_mean").n) == (4.0, 7)


@pytest.mark.parametrize("retries", [0, 1, 5])
def test_an_invalid_run_gets_as_many_further_attempts_as_were_asked_for(tmp_path, retries):
    backend = Scripted({1: 9})
    results = run_pool(tmp_path, backend, retries=retries)
    assert (backend.tries[1], backend.tries[2]) == (retries + 1, 1)
    assert {attempt["runs_at_once"] for record in results.records() for attempt in record.attempts} == {8}


def test_a_valid_run_whose_player_failed_is_not_tried_again(tmp_path):
    class Crashing(Scripted):
        def run(self, job):
            return replace(super().run(job), outcomes={"viewer": {"name": "start_failure", "cause": "it crashed"}})

    backend = Crashing()
    results = run_pool(tmp_path, backend)
    assert backend.tries.total() == 8
    assert {row["outcome"] for row in table(results.summary_file)} == {"start_failure"}


def test_the_cause_of_an_outcome_loses_the_scenarios_secrets(tmp_path):
    class Leaking(Scripted):
        def run(self, job):
            return replace(super().run(job), outcomes={"viewer": {"name": "start_failure", "cause": "bad hunter2"}})

    results = run_pool(tmp_path, Leaking(), more="clients: [{command: [curl, 'http://me:hunter2@$server/']}]")
    assert results.outcome("run_r1").cause == "bad REDACTED"


def test_a_try_does_not_wait_for_the_other_runs(tmp_path):
    third = threading.Event()

    class Slow(Scripted):
        def run(self, job):
            if job.last_try:
                third.set()
            assert job.plan.repeat == 1 or third.wait(60)
            return super().run(job)

    assert all(record.valid for record in run_pool(tmp_path, Slow({1: 2}), jobs=2).records())


def test_on_a_host_that_spoils_most_runs_twice_the_last_tries_go_half_at_a_time(tmp_path):
    all_there, in_step = threading.Event(), threading.Barrier(8)

    class Crowded(Scripted):
        def run(self, job):
            (all_there if job.last_try else in_step).wait(60)
            return super().run(job)

    class Waiting(Observer):
        notes = 0

        def note(self, text):
            self.notes += "tried again" in text
            if self.notes == 16:
                all_there.set()

    records = run_pool(tmp_path, Crowded(dict.fromkeys(range(1, 9), 2)), Waiting()).records()
    assert sum(record.attempts[2]["runs_at_once"] == 4 for record in records) >= 4


def test_no_try_starts_once_the_time_is_up_and_its_run_is_left_undone(tmp_path):
    backend = Scripted({3: 1})
    results = run_pool(tmp_path, backend, jobs=1, may_start=lambda _: backend.tries.total() < 3)
    assert backend.tries.total() == 3 and [record.repeat for record in results.records()] == [1, 2]


def test_one_failed_run_does_not_stop_the_rest_and_resume_makes_only_that_one(tmp_path):
    rows = table(run_pool(tmp_path, Scripted(broken={2})).summary_file)
    assert [row["status"] for row in rows] == ["done", "failed"] + ["done"] * 6 and rows[1]["mos_mean"] == ""
    backend = Scripted()
    assert [row["status"] for row in table(run_pool(tmp_path, backend, resume=True).summary_file)] == ["done"] * 8
    assert backend.tries == {2: 1}


def test_an_interrupt_keeps_the_finished_runs_and_nothing_half_made(tmp_path):
    class Impatient(Observer):
        def finished(self, scenario, record):
            if record.repeat == 3:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_pool(tmp_path, Scripted(), Impatient(), jobs=1)
    assert [row["run"] for row in table(tmp_path / "out/summary.csv")] == ["run_r1", "run_r2", "run_r3"]
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "manifest.json",
        "runs",
        "scenario.yaml",
        "summary.csv",
    }


def test_two_writers_cannot_share_a_folder(tmp_path):
    with (
        closing(ResultWriter(tmp_path, MANIFEST, "", False)),
        pytest.raises(InputError, match="another run is writing"),
    ):
        ResultWriter(tmp_path, MANIFEST, "", True)
