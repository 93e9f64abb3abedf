"""Saves figures in a second process. Saving is most of a report's time, and Matplotlib cannot share it among threads."""

import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from testbed.report import drawing
from testbed.report.drawing import Drawing, Image
from testbed.runner.channel import start_module
from testbed.runner.load import cores


@contextmanager
def saving(drawings: Sequence[Drawing], folder: Path) -> Iterator[Callable[[], list[Image]]]:
    """Gives a function that waits for the images. If that process fails, it saves them here, and so meets the cause."""

    def here() -> list[Image]:
        return [drawing.save(one, folder) for one in drawings]

    if cores() < 2 or len(drawings) < 2:
        yield here
        return
    streams = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with start_module(__name__, **streams) as process, ThreadPoolExecutor(1) as thread:
        try:
            answer = thread.submit(process.communicate, pickle.dumps((drawings, folder.absolute())))
            yield lambda: pickle.loads(said) if (said := answer.result()[0]) and not process.returncode else here()
        finally:
            process.kill()


def main() -> None:
    with drawing.styled():
        drawings, folder = pickle.load(sys.stdin.buffer)
        pickle.dump([drawing.save(one, folder) for one in drawings], sys.stdout.buffer)
