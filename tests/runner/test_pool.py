"""The pool and the result folder, with an engine whose outcomes the test chooses."""

from collections import Counter
from contextlib import closing
from dataclasses import replace

import pytest

from testbed.engines.record import failed_record
from testbed.errors import InputError
from testbed.report.groups import groups_of
from testbed.results.manifest import Manifest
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
        clients = {"viewer": {"mos_mean": 4.0 if valid else 1.0}}
        return replace(
            failed_record(job, ""), status="done", valid=valid, problems=[] if valid else ["late"], clients=clients
        )

    def stop(self):
        pass


def run_pool(folder, backend, observer=None, jobs=8, resume=False):
    scenario = load_scenario(write_scenario(folder, "duration: 1s\nrepeat: 8"))
    with closing(ResultWriter(folder / "out", MANIFEST, "", resume)) as writer:
        tasks = [Task(plan, "userspace", (), writer) for plan in scenario.plans() if plan.name not in writer.finished()]
        Pool(backend, observer or Observer(), len(tasks), len(tasks)).run(tasks, jobs)
    return writer.results


def test_an_invalid_run_is_tried_twice_more_with_fewer_beside_it_and_stays_out_of_averages(tmp_path):
    backend = Scripted({1: 1, 2: 9, 3: 2, 4: 1, 5: 1})
    results = run_pool(tmp_path, backend)
    assert [backend.tries[repeat] for repeat in range(1, 9)] == [2, 3, 3, 2, 2, 1, 1, 1]
    attempts = results.run("run_r3").record().attempts
    assert [(a["valid"], a["runs_at_once"]) for a in attempts] == [(False, 8), (False, 4), (True, 2)]
    assert [row["valid"] for row in table(results.summary_file)] == ["true", "false"] + ["true"] * 6
    [group] = groups_of(results.rows())
    assert (group.estimate("mos_mean").mean, group.estimate("mos_mean").n) == (4.0, 7)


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
