"""Runs many runs side by side, and tries an invalid one again at once."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from testbed.engines.job import Job
from testbed.engines.record import record_of_error
from testbed.engines.site import Site, SiteGoneError
from testbed.errors import InputError
from testbed.results.run import RunFolder, RunRecord
from testbed.results.writer import ResultWriter
from testbed.runner.redaction import redacted
from testbed.scenario.plan import RunPlan
from testbed.scenario.retries import DEFAULT_RETRIES

_TICK_S = 0.5


@dataclass(frozen=True, slots=True)
class Progress:
    """`share` counts runs under way by the time that they have run."""

    done: int
    total: int
    running: int
    share: float
    left_s: float | None


class Observer:
    """Hears how things go, and by default does nothing about it."""

    def note(self, text: str) -> None: ...

    def progress(self, progress: Progress) -> None: ...

    def finished(self, scenario: str, record: RunRecord) -> None: ...


@dataclass(frozen=True, slots=True)
class Task:
    plan: RunPlan
    engine: str
    clips: tuple[Path, ...]
    writer: ResultWriter
    environment: dict[str, str] = field(default_factory=dict, repr=False)
    attempts: list[dict[str, Any]] = field(default_factory=list)
    code_files: dict[str, list[str]] = field(default_factory=dict)


class _Try(NamedTuple):
    task: Task
    job: Job
    began_s: float
    at_once: int


class Pool:
    """`total_s` is the sum of the tasks' durations. If interrupted, it keeps what has finished and ends the rest.

    Once `may_start` has said no, nothing more starts, and a run that was to be tried again is left undone.
    `retries` is the number of further attempts at an invalid run. `check_run` sees each run before it is kept, and
    may raise.
    """

    def __init__(
        self,
        site: Site,
        observer: Observer,
        total: int,
        total_s: float,
        may_start: Callable[[Task], bool] = lambda _: True,
        retries: int = DEFAULT_RETRIES,
        check_run: Callable[[Task, RunFolder], None] = lambda *_: None,
    ) -> None:
        self._check_run = check_run
        self._retries = retries
        self._site, self._observer, self._may_start = site, observer, may_start
        self._total, self._total_s = total, total_s
        self._done, self._done_s = 0, 0.0
        self._began_s = time.monotonic()
        self._running: dict[Future[RunRecord], _Try] = {}
        self._again: deque[Task] = deque()
        self._crowded = False

    def run(self, tasks: Iterable[Task], jobs: int) -> None:
        jobs, waiting, may_start = max(1, min(jobs, self._total)), iter(tasks), True
        with ThreadPoolExecutor(jobs) as threads:
            try:
                while True:
                    at_once = self._at_once(jobs)
                    while may_start and len(self._running) < at_once:
                        task = self._again.popleft() if self._again else next(waiting, None)
                        if not task or not (may_start := self._may_start(task)):
                            break
                        folder = task.writer.begin(task.plan.name)
                        last = len(task.attempts) == self._retries
                        job = Job(task.plan, task.engine, folder, task.clips, last, task.environment, task.code_files)
                        self._running[threads.submit(self._site.run, job)] = _Try(task, job, time.monotonic(), at_once)
                    self._observer.progress(self._progress(at_once))
                    if not self._running:
                        return
                    for future in wait(self._running, _TICK_S, FIRST_COMPLETED).done:
                        self._collect(future)
            except BaseException:
                self._site.stop()
                wait(self._running)
                for future in list(self._running):
                    if not future.exception() and future.result().valid:
                        with suppress(InputError):
                            self._collect(future)
                raise

    def _at_once(self, jobs: int) -> int:
        """A host on which most runs are invalid twice is overloaded. Half as many go at once until those are over.

        With a single retry, once is enough.
        """
        if not self._retries:
            return jobs
        attempts = min(2, self._retries)
        tasks = (*self._again, *(going.task for going in self._running.values()))
        struggling = sum(len(task.attempts) >= attempts for task in tasks)
        if not self._crowded and struggling > jobs / 2 >= 1:
            self._crowded = True
            how_often = "twice" if attempts == 2 else "once"
            self._observer.note(f"most runs were invalid {how_often}, so {jobs // 2} will go at a time")
        self._crowded &= bool(struggling)
        return jobs // 2 if self._crowded else jobs

    def _collect(self, future: Future[RunRecord]) -> None:
        task, job, _, at_once = self._running.pop(future)
        try:
            record = future.result()
        except SiteGoneError:
            raise
        except Exception as error:
            record = record_of_error(job, error)
        self._check_run(task, job.folder)
        record = redacted(job, record)
        # What a virtual run gives must not depend on --jobs, and a second try would give the same.
        live = task.engine != "virtual"
        task.attempts.append(
            {
                "valid": record.valid,
                "problems": record.problems,
                "problem_kinds": record.problem_kinds,
                "runs_at_once": at_once if live else None,
            }
        )
        if live and record.status == "done" and not record.valid and not job.last_try:
            self._observer.note(f"{record.run} is invalid: {record.problems[0]}. It is tried again")
            self._again.append(task)
            return
        record = replace(record, attempts=task.attempts, settings=task.plan.condition.public_data)
        task.writer.keep(job.folder, record)
        self._done += 1
        self._done_s += task.plan.settings.duration_s
        self._observer.finished(task.writer.results.manifest.name, record)

    def _progress(self, jobs: int) -> Progress:
        now_s, running = time.monotonic(), list(self._running.values())
        live = [(r.job.plan.settings.duration_s, now_s - r.began_s) for r in running if r.job.engine != "virtual"]
        share = (self._done_s + sum(min(pair) for pair in live)) / self._total_s if self._total_s else 1.0
        waiting = self._total - self._done - len(running)
        left_s = (now_s - self._began_s) * (1 - share) / share if share else None
        if live:
            waiting_s = self._total_s - self._done_s - sum(duration_s for duration_s, _ in live)
            rounds_s = math.ceil(waiting / jobs) * waiting_s / waiting if waiting else 0.0
            left_s = max(0.0, *(duration_s - ran_s for duration_s, ran_s in live)) + rounds_s
        return Progress(self._done, self._total, len(running), share, left_s)
