"""Runs a user's page script. It needs Playwright's page, so it runs in the agent, which is new for each run."""

import sys
import threading
import traceback
from collections.abc import Callable

from testbed.engines.job import Job
from testbed.engines.user_code import loading
from testbed.engines.user_code.entries import entries_of
from testbed.engines.user_code.failures import CodeFailure, failure_of, users_frames
from testbed.redaction.logs import redacted_prints
from testbed.results.files_read import CODE_LOG
from testbed.scenario.plan import derive_seed


class PageScript:
    """`abort` fails the run with a text, from any thread. It is called if the script cannot be made to return."""

    def __init__(self, job: Job, host: str, abort: Callable[[str], object]) -> None:
        self._entry = entries_of(job.plan.settings, job.code_folders)[host]
        self._seed = derive_seed(job.plan.seed, "code", host, 0)
        self._log = job.folder.host(host).path / CODE_LOG
        self._abort = abort

    def run(self, page: object, left_s: float) -> None:
        """Raises what the script raises. `left_s` is the time until the run's end."""
        from greenlet import getcurrent

        thread = threading.get_ident()
        greenlet = getcurrent()

        def time_out() -> None:
            # While the script waits for Playwright, its greenlet is suspended, and the thread runs another.
            frame = greenlet.gr_frame or sys._current_frames()[thread]
            cause = f"it timed out {self._entry.timeout_s:g} s after its time was over (see its `timeout`)"
            self._stop(CodeFailure(cause, users_frames(self._entry, traceback.extract_stack(frame))))

        timer = threading.Timer(max(0.0, left_s) + self._entry.timeout_s, time_out)
        timer.daemon = True
        timer.start()
        watch = loading.FileWatch(self._entry, self._log)
        try:
            with redacted_prints(), loading.stops_forbidden(self._entry, self._stop):
                loading.load(self._entry, self._seed)(page)
        finally:
            timer.cancel()
            watch.stop()

    def describe(self, error: BaseException) -> str:
        """What `run` raised, with the traceback of the user's code."""
        return self._text(failure_of(self._entry, error))

    def _stop(self, failure: CodeFailure) -> None:
        self._abort(self._text(failure))

    def _text(self, failure: CodeFailure) -> str:
        return f"the function {self._entry.name} failed: {failure}"
