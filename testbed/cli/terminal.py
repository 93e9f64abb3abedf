"""Progress: a bar on a terminal, plain lines in a log. No text is ever read as markup."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import click
from rich.console import Console
from rich.progress import BarColumn, TextColumn
from rich.progress import Progress as Bar

from testbed.engines.diagnosis import Finding
from testbed.results.run import RunRecord
from testbed.runner.pool import Observer, Progress

_LOG_EVERY_S = 10.0
_WARNING, _MOST_WARNINGS = "warning: ", 20


def clock_time(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"


def print_finding(finding: Finding) -> None:
    mark = click.style("ok", fg="green") if finding.works else click.style("no", fg="red")
    click.echo(f"{mark}  {finding.subject:<17} {finding.detail}")
    if finding.mend:
        click.echo(f"    {'':<17} mend: {finding.mend}")


class _Watcher(Observer):
    def __init__(self, stack: ExitStack, bar: bool) -> None:
        self._stack, self._wants_bar = stack, bar
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._bar: Bar | None = None
        self._logged_s = time.monotonic()
        self._warned: set[str] = set()

    def note(self, text: str) -> None:
        """A warning is given once, however many runs have it."""
        if text.startswith(_WARNING):
            if text in self._warned or len(self._warned) > _MOST_WARNINGS:
                return
            self._warned.add(text)
            if len(self._warned) > _MOST_WARNINGS:
                text = f"{_WARNING}there are more, in each run's run.json"
        self._console.print(text)

    def finished(self, scenario: str, record: RunRecord) -> None:
        for warning in record.warnings:
            self.note(_WARNING + warning)
        if not record.valid:
            state = "failed" if record.status == "failed" else "is invalid"
            self.note(f"{scenario}: {record.run} {state}: {'; '.join(record.problems)}")

    def progress(self, progress: Progress) -> None:
        left = "" if progress.left_s is None else f", about {clock_time(progress.left_s)} left"
        text = f"{progress.done} of {progress.total} runs done, {progress.running} running{left}"
        if self._console.is_terminal and self._wants_bar:
            if self._bar is None:
                columns = BarColumn(), TextColumn("{task.description}", markup=False)
                self._bar = self._stack.enter_context(
                    Bar(*columns, console=self._console, transient=True, auto_refresh=False)
                )
                self._bar.add_task(text, total=1)
            self._bar.update(self._bar.task_ids[0], completed=progress.share, description=text, refresh=True)
        elif time.monotonic() - self._logged_s >= _LOG_EVERY_S:
            self._logged_s = time.monotonic()
            self.note(text)


@contextmanager
def watching(bar: bool = True) -> Iterator[Observer]:
    with ExitStack() as stack:
        observer = _Watcher(stack, bar)
        try:
            yield observer
        except KeyboardInterrupt:
            observer.note("Every finished run is kept. Run again with --resume to do the rest.")
            raise
