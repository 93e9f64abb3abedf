"""Runs many runs side by side, and tries the invalid ones again with fewer beside them."""

import math
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from testbed.engines.job import Job
from testbed.engines.record import failed_record
from testbed.engines.site import Site
from testbed.errors import describe_failure
from testbed.results.run import RunRecord
from testbed.results.writer import ResultWriter
from testbed.scenario.plan import RunPlan

RETRIES = 2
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
    attempts: list[dict[str, Any]] = field(default_factory=list)


class Pool:
    """`total_s` is the sum of the tasks' durations. If interrupted, it keeps what has finished and ends the rest."""

    def __init__(self, site: Site, observer: Observer, total: int, total_s: float) -> None:
        self._site, self._observer = site, observer
        self._total, self._total_s = total, total_s
        self._done, self._done_s = 0, 0.0
        self._began_s = time.monotonic()
        self._running: dict[Future[RunRecord], tuple[Task, Job, float]] = {}

    def run(self, tasks: Iterable[Task], jobs: int) -> None:
        jobs = max(1, min(jobs, self._total))
        while again := self._round(iter(tasks), jobs):
            tasks, jobs = again, max(1, min(jobs // 2, len(again)))
            self._observer.note(f"trying {len(again)} invalid run{'s' * (len(again) > 1)} again, {jobs} at a time")

    def _round(self, tasks: Iterator[Task], jobs: int) -> list[Task]:
        again: list[Task] = []
        with ThreadPoolExecutor(jobs) as threads:
            try:
                while True:
                    while len(self._running) < jobs and (task := next(tasks, None)):
                        job = Job(task.plan, task.engine, task.writer.begin(task.plan.name), task.clips)
                        self._running[threads.submit(self._site.run, job)] = task, job, time.monotonic()
                    self._observer.progress(self._progress(jobs))
                    if not self._running:
                        return again
                    for future in wait(self._running, _TICK_S, FIRST_COMPLETED).done:
                        again += self._collect(future, jobs)
            except BaseException:
                self._site.stop()
                wait(self._running)
                for future in list(self._running):
                    if not future.exception() and future.result().valid:
                        self._collect(future, jobs)
                raise

    def _collect(self, future: Future[RunRecord], jobs: int) -> list[Task]:
        task, job, _ = self._running.pop(future)
        try:
            record = future.result()
        except Exception as error:
            record = failed_record(job, describe_failure(error))
        # What a virtual run gives must not depend on --jobs, and a second try would give the same.
        live = task.engine != "virtual"
        task.attempts.append(
            {"valid": record.valid, "problems": record.problems, "runs_at_once": jobs if live else None}
        )
        if live and record.status == "done" and not record.valid and len(task.attempts) <= RETRIES:
            self._observer.note(f"{record.run} is invalid: {record.problems[0]}")
            return [task]
        record = replace(record, attempts=task.attempts, settings=task.plan.condition.data)
        task.writer.keep(job.folder, record)
        self._done += 1
        self._done_s += task.plan.settings.duration_s
        self._observer.finished(task.writer.results.manifest.name, record)
        return []

    def _progress(self, jobs: int) -> Progress:
        now_s, running = time.monotonic(), list(self._running.values())
        live = [
            (task.plan.settings.duration_s, now_s - began_s) for task, _, began_s in running if task.engine != "virtual"
        ]
        share = (self._done_s + sum(min(pair) for pair in live)) / self._total_s if self._total_s else 1.0
        waiting = self._total - self._done - len(running)
        left_s = (now_s - self._began_s) * (1 - share) / share if share else None
        if live:
            waiting_s = self._total_s - self._done_s - sum(duration_s for duration_s, _ in live)
            rounds_s = math.ceil(waiting / jobs) * waiting_s / waiting if waiting else 0.0
            left_s = max(0.0, *(duration_s - ran_s for duration_s, ran_s in live)) + rounds_s
        return Progress(self._done, self._total, len(running), share, left_s)
