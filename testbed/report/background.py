"""Work for a second core. Figures are most of a report's time, and Matplotlib cannot share them among threads."""

import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from testbed.processes import cores, start_module

T = TypeVar("T")


@contextmanager
def meanwhile(work: Callable[[], T], wanted: bool = True) -> Iterator[Callable[[], T]]:
    """Starts the work in another process, and gives a function that waits for its result.

    If that process fails or is not `wanted`, the function does the work here, and so meets the cause.
    """
    if not wanted or cores() < 2:
        yield work
        return
    streams = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with start_module(__name__, **streams) as process, ThreadPoolExecutor(1) as thread:
        try:
            answer = thread.submit(process.communicate, pickle.dumps(work))
            yield lambda: pickle.loads(said) if (said := answer.result()[0]) and not process.returncode else work()
        finally:
            process.kill()


def main() -> None:
    pickle.dump(pickle.load(sys.stdin.buffer)(), sys.stdout.buffer)
