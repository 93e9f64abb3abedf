"""What many tests need: small scenarios, single runs, the command, and other people's programs."""

import csv
import functools
import hashlib
import json
import os
import shutil
import subprocess
import sys
import textwrap
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import psutil
import pytest

from testbed.engines.job import Job
from testbed.engines.record import conclude
from testbed.engines.this_machine import Engines
from testbed.engines.verdict import SpoiltError
from testbed.engines.virtual.simulation import evidence_of
from testbed.errors import InputError, MachineError
from testbed.media import cache
from testbed.results.problems import HOST_KINDS
from testbed.results.run import RunFolder, RunRecord
from testbed.runner.experiment import recipes_of
from testbed.scenario.loading import load_scenario
from tests import warm
from tests.attempts import DisturbedError, tolerate

ROOT = Path(__file__).parents[1]
NO_DATA = "TESTBED_REFERENCE_DATA does not name the folder of public data"
# Under QEMU the same tests run on NetEm.
IN_GUEST = "TESTS_IN_GUEST" in os.environ
LIVE_ENGINE = "netem" if IN_GUEST else "userspace"
TESTBED = [sys.executable, "-m", "testbed"]
# All tests share what is encoded, and so does the next session, until the code that makes media changes.
_MAKERS = sorted(path for folder in ("media", "protocols") for path in (ROOT / "testbed" / folder).glob("*.py"))
CACHE = ROOT / ".pytest_cache/media" / hashlib.sha256(b"".join(map(Path.read_bytes, _MAKERS))).hexdigest()[:12]
# A source of 4 s is encoded once for runs of any length, where the pattern would be for each.
SMALL_SOURCE = CACHE / "small.mp4"
SMALL_MEDIA = f"media: {{source: {json.dumps(str(SMALL_SOURCE))}, size: 128x96, bitrate: 300kbit}}\n"

# A viewer whose window fits that video, so that it can score well.
SMALL_SCREEN = "screen: 128x96"
SMALL_VIEWER = f"clients: [{{{SMALL_SCREEN}}}]\n"
# For an `untimed` command, to which a disturbed run is as good as another.
ONE_ATTEMPT = ("--retries", "0")


def need(*programs):
    for program in programs:
        if not shutil.which(program, path=os.environ["PATH"] + ":/usr/sbin:/sbin"):
            pytest.skip(f"{program} is not installed; `make peers` installs it")


@functools.cache
def _no_namespaces():
    engines = Engines()
    try:
        engines.host().probe()
    except MachineError as error:
        return error.cause
    finally:
        engines.close()
    return None


def need_namespaces():
    if not IN_GUEST and (reason := _no_namespaces()):
        pytest.skip(f"no live engine works here: {reason}")


def write_scenario(folder, text, name="scenario.yaml"):
    text = "\n".join(map(textwrap.dedent, text)) if isinstance(text, tuple) else textwrap.dedent(text)
    path = folder / name
    path.write_text(text if "\nname:" in f"\n{text}" else f"{text.rstrip()}\nname: test\n", encoding="utf-8")
    return path


def disturbances(record):
    """The kinds of problem by which the host spoilt this run. A run that failed is never put down to the host."""
    if record.engine == "virtual" or record.status != "done":
        return set()
    return HOST_KINDS.intersection(record.problem_kinds)


def require_valid(*records):
    """End the attempt if the host disturbed a run, and fail if one is invalid for any other reason."""
    kinds = set()
    for record in records:
        assert record.valid or disturbances(record), record.problems
        kinds |= disturbances(record)
    if kinds:
        raise DisturbedError(kinds)


def require_done(*records):
    """For a test that does not depend on timing: each run is valid, or has no problem but the host's."""
    kinds = set()
    for record in records:
        if not disturbances(record) or not HOST_KINDS.issuperset(record.problem_kinds):
            require_valid(record)
        kinds |= disturbances(record)
    tolerate(kinds)


def require_spoilt_by(kind, record):
    """For a test that spoils an attempt itself: one before the last had a problem of this kind.

    If they had only others of the host's, the host ended the attempt before the test could.
    """
    kinds = {found for attempt in record.attempts[:-1] for found in attempt["problem_kinds"]}
    if kind not in kinds and kinds & HOST_KINDS:
        raise DisturbedError(kinds & HOST_KINDS)
    assert kind in kinds, record.attempts


def real_time_records(folder):
    """Those of the real-time runs anywhere below the folder."""
    records = []
    for path in sorted(folder.glob("**/runs/*/run.json")):
        # Some tests damage a record.
        with suppress(InputError):
            records.append(RunFolder(path.parent).record())
    return [record for record in records if record.engine != "virtual"]


def results_folder(words, cwd=None):
    """Where `testbed` with these arguments writes runs, or None if it makes none."""
    words = list(map(str, words))
    if not {"run", "confirm", "search"}.intersection(words[:2]):
        return None
    if "--out" in words:
        return Path(cwd or "", words[words.index("--out") + 1])
    return Path(cwd, "results") if cwd else None


def assert_status(status, wanted, folder, said, untimed=False):
    """Compare a command's exit status, once the records in its result folder show that the host left it alone.

    An `untimed` test goes on with disturbed runs. The command must then end with 1, as it does for any invalid run.
    """
    records = real_time_records(folder) if folder and status in (0, 1) else []
    disturbed = [record for record in records if disturbances(record)]
    if not untimed:
        require_valid(*disturbed)
    elif records and wanted == 0:
        require_done(*records)
        outcomes = [record.outcome(client) for record in records for client in record.outcomes]
        assert not any(outcome.is_unexplained for outcome in outcomes), said
        wanted = 1 if disturbed else 0
    elif records:
        require_done(*disturbed)
    assert status == wanted, said


def command(*words, cwd=None, env=None, status=0, cold=False, untimed=False):
    """Run `testbed` as a user would. Unless it is `cold`, its imports are done already.

    Its real-time runs must be undisturbed, unless the test is `untimed`.
    """
    folder = results_folder(words, cwd)
    if cold:
        words = [*TESTBED, *map(str, words)]
        done = subprocess.run(words, cwd=cwd, env=env, capture_output=True, text=True, timeout=300)
    else:
        done = warm.run(words, cwd, env)
    assert "Traceback" not in done.stderr, done.stderr
    assert_status(done.returncode, status, folder, done.stdout + done.stderr, untimed)
    return done


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def tshark(capture, *fields, where="", options=()):
    need("tshark")
    words = ["tshark", "-n", "-r", capture, "-Y", where, "-T", "fields", *options, *(f"-e{field}" for field in fields)]
    return [
        line.split("\t")
        for line in subprocess.run(words, capture_output=True, text=True, check=True).stdout.splitlines()
    ]


def alive(processes):
    def lives(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if lives(process)]


def command_lines(process):
    """Of all that it started and that is still there."""
    found = {}
    for child in psutil.Process(process.pid).children(recursive=True):
        with suppress(psutil.Error):
            found[child] = " ".join(child.cmdline())
    return found


def wait_for(condition, patience_s=60):
    give_up_s = time.monotonic() + patience_s
    while not (found := condition()):
        assert time.monotonic() < give_up_s
        time.sleep(0.05)
    return found


@contextmanager
def started(*words):
    with subprocess.Popen(
        [*TESTBED, *map(str, words)], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def program(name, *arguments):
    """One of tests/programs as a scenario's command."""
    return json.dumps([sys.executable, "-I", "-S", str(ROOT / "tests/programs" / name), *map(str, arguments)])


@dataclass
class Run:
    record: RunRecord
    folder: RunFolder

    @property
    def measures(self):
        return next(iter(self.record.clients.values()))

    def windows(self, direction="down", link="bottleneck"):
        return [w for w in self.record.windows if (w["link"], w["direction"]) == (link, direction)]

    def events(self, kind=None, client="viewer"):
        every = map(json.loads, self.folder.host(client).events.read_text().splitlines())
        return [event for event in every if kind in (None, event["event"])]


class Bench:
    """Single runs, without a result folder around them."""

    def __init__(self, folder, engines):
        self.folder, self.engines, self._runs = folder, engines, 0

    def job(self, text, engine):
        scenario = load_scenario(write_scenario(self.folder, text))
        self._runs += 1
        (path := self.folder / f"run{self._runs}").mkdir()
        recipes = recipes_of(scenario).get(scenario.conditions[0].label, ())
        return Job(next(scenario.plans()), engine, RunFolder(path), tuple(map(cache.prepare, recipes)))

    def virtual(self, *text, decode_all=False):
        job = self.job(text, "virtual")
        return Run(conclude(job, evidence_of(job, decode_all)), job.folder)

    def once(self, *text, engine=LIVE_ENGINE, last_try=True):
        """One real-time run, whatever becomes of it. For tests of runs that fail, or that the test itself spoils."""
        need_namespaces()
        job = replace(self.job(text, engine), last_try=last_try)
        return Run(self.engines.run(job), job.folder)

    def live(self, *text, engine=LIVE_ENGINE):
        """A valid real-time run. If the host disturbs two in a row, the test's attempt ends with the check not made.

        A run is stopped as soon as it cannot be valid, so a disturbed one costs little time.
        """
        kinds = set()
        for _ in range(2):
            try:
                run = self.once(*text, engine=engine, last_try=False)
                require_valid(run.record)
            except DisturbedError as error:
                kinds.update(error.kinds)
            except SpoiltError as error:
                if error.kind not in HOST_KINDS:
                    raise
                kinds.add(error.kind)
            else:
                tolerate(())
                return run
        raise DisturbedError(kinds)

    def untimed(self, *text):
        """A complete real-time run, which the host may have disturbed. For tests that do not depend on timing."""
        run = self.once(*text)
        require_done(run.record)
        return run
