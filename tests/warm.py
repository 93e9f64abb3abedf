"""Runs `testbed` in a fork of a process that has its imports done, since those are most of a short command's time.

The fork has the command's own arguments, folder, environment, streams and exit status. It starts no helper processes
to simulate or draw, for the same reason. Tests that are `cold` cover those, and the imports.
"""

import atexit
import dataclasses
import functools
import gc
import importlib
import json
import os
import pkgutil
import resource
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
from contextlib import suppress
from pathlib import Path

NO_FIGURES = "TESTS_DRAW_NO_FIGURES"
_PATIENCE_S = 300


def run(words, cwd=None, env=None, limits=None):
    """Like subprocess.run. `limits` are those of the module `resource`."""
    with tempfile.TemporaryDirectory() as folder:
        streams = [Path(folder, name) for name in ("stdout", "stderr")]
        order = [words, Path.cwd() / (cwd or ""), dict(env or os.environ), streams, list((limits or {}).items())]
        print(json.dumps(order, default=str), file=_parent().stdin, flush=True)
        status = int(_parent().stdout.readline())
        return subprocess.CompletedProcess(words, status, *(path.read_text(encoding="utf-8") for path in streams))


def keep_work_in_this_process():
    from testbed.engines.virtual import workers

    one_at_a_time = threading.Lock()

    def simulate(_workers, job):
        with one_at_a_time:
            return workers.simulate(job)

    workers.Workers.run = simulate
    draw_in_this_process()


def draw_in_this_process():
    from testbed.report import background, drawing

    save, save_all, background.cores = drawing.save, drawing.save_all, lambda: 1
    drawing.save = lambda one, to: save(_blank(one) if os.environ.get(NO_FIGURES) else one, to)
    drawing.save_all = lambda *drawings: [] if os.environ.get(NO_FIGURES) else save_all(*drawings)


def _blank(drawing):
    return dataclasses.replace(drawing, figure=type(drawing.figure)((0.1, 0.1)))


@functools.cache
def _parent():
    pipe, environment = subprocess.PIPE, os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    process = subprocess.Popen([sys.executable, "-P", __file__], stdin=pipe, stdout=pipe, text=True, env=environment)
    atexit.register(process.communicate)
    return process


def _warm_up():
    import testbed
    from testbed.report import drawing
    from testbed.scenario.loading import load_scenario

    for module in pkgutil.walk_packages(testbed.__path__, "testbed."):
        if not module.name.startswith(("testbed.__main__", "testbed.lab", "testbed.engines.live")):
            with suppress(ImportError):
                importlib.import_module(module.name)
    load_scenario("quick")
    with drawing.styled(), tempfile.TemporaryDirectory() as folder:
        (figure := drawing.new_figure(1)).subplots()
        drawing.save(drawing.Drawing("first", "", figure), Path(folder))
    keep_work_in_this_process()
    gc.freeze()


def _be_the_command(words, cwd, environment, streams, limits):
    from testbed import cli

    status = 1
    try:
        signal.alarm(_PATIENCE_S)
        for number, path in enumerate([os.devnull, *streams]):
            os.dup2(os.open(path, os.O_RDWR | os.O_CREAT), number)
        for kind, most in limits:
            resource.setrlimit(kind, (most, most))
        os.chdir(cwd)
        os.environ.clear()
        os.environ.update(environment)
        sys.argv = ["testbed", *map(str, words)]
        cli.main()
    except SystemExit as end:
        status = end.code or 0
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)


if __name__ == "__main__":
    _warm_up()
    for line in sys.stdin:
        if not (child := os.fork()):
            _be_the_command(*json.loads(line))
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
