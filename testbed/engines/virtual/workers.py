"""Processes that simulate runs, one to a core."""

import os
import subprocess
import sys
import threading
import warnings
from contextlib import suppress

from testbed.engines.job import Job
from testbed.engines.live.channel import Channel, ClosedError
from testbed.errors import InputWarning
from testbed.processes import start_module
from testbed.results.run import RunRecord

_WATCH_S = 0.5


class Workers:
    """There are as many as were ever busy at once."""

    def __init__(self) -> None:
        self._idle: list[Channel] = []
        self._lock = threading.Lock()
        self._started: list[subprocess.Popen[bytes]] = []
        self._stopped = False

    def run(self, job: Job) -> RunRecord:
        channel = self._take()
        try:
            channel.send(job.to_json())
            record = RunRecord(**channel.receive())
        except ClosedError:
            raise ClosedError("the process that simulated it ended unexpectedly") from None
        self._idle.append(channel)
        return record

    def stop(self) -> None:
        """From any thread: end the runs in hand."""
        with self._lock:
            self._stopped = True
            for process in self._started:
                process.kill()

    def close(self) -> None:
        self.stop()
        for process in self._started:
            with suppress(OSError), process:
                pass

    def _take(self) -> Channel:
        with self._lock:
            if self._stopped:
                raise ClosedError("stopped")
            if self._idle:
                return self._idle.pop()
            # NumPy's threads would only compete with the other workers.
            environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
            process = start_module(__name__, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
            self._started.append(process)
        assert process.stdin and process.stdout
        return Channel.over_files(process.stdout, process.stdin)


def simulate(job: Job) -> RunRecord:
    from testbed.engines.record import conclude, record_of_error
    from testbed.engines.virtual.simulation import evidence_of

    try:
        return conclude(job, evidence_of(job))
    except Exception as error:
        return record_of_error(job, error)


def main() -> None:
    # The runner has read the same files, and has given their warnings.
    warnings.simplefilter("ignore", InputWarning)
    threading.Thread(target=_end_with_parent, args=(os.getppid(),), daemon=True).start()
    channel = Channel.over_files(sys.stdin.buffer, os.fdopen(os.dup(sys.stdout.fileno()), "wb"))
    # What a library prints must not get into the channel.
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    sys.stdout = sys.stderr
    with suppress(ClosedError):
        while True:
            channel.send(vars(simulate(Job.from_json(channel.receive()))))


def _end_with_parent(parent: int) -> None:
    """A closed pipe ends an idle worker. This ends one in the middle of a long run."""
    pause = threading.Event()
    while os.getppid() == parent:
        pause.wait(_WATCH_S)
    os._exit(1)
