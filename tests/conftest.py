import compileall
import os
import shutil
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import settings

from testbed.engines.this_machine import Engines
from testbed.media import cache
from testbed.media.clip import VIDEO_FILE
from testbed.scenario.media import Media
from tests import warm
from tests.attempts import Attempts
from tests.support import CACHE, IN_GUEST, NO_DATA, ROOT, SMALL_SOURCE, Bench

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    config.pluginmanager.register(Attempts(config))


def pytest_sessionstart(session):
    os.environ["TESTBED_CACHE"] = str(CACHE)
    # As in this process, so in those that it starts.
    os.environ["PYTHONWARNINGS"] = ",".join(session.config.getini("filterwarnings"))
    if IN_GUEST:
        return
    warm.keep_work_in_this_process()
    if "PYTEST_XDIST_WORKER" not in os.environ:
        # Else each process that a test starts would compile the source again, where it may not write bytecode.
        compileall.compile_dir(ROOT / "testbed", quiet=1)
        for stale in set(CACHE.parent.glob("*")) - {CACHE}:
            shutil.rmtree(stale, ignore_errors=True)
        if not SMALL_SOURCE.exists():
            recipe = cache.recipe_for(Media.model_validate({"size": "128x96", "bitrate": "2Mbit"}), 4)
            shutil.copy(cache.prepare(recipe) / VIDEO_FILE, CACHE / "small.part").replace(SMALL_SOURCE)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("TESTBED_NO_SKIPS") and NO_DATA not in str(report.longrepr):
        report.outcome, report.longrepr = "failed", f"a skip is a failure here: {report.longrepr}"
    return report


@pytest.fixture
def no_figures(monkeypatch):
    """For a test that reads a report's words alone. Drawing would be most of its time."""
    monkeypatch.setenv(warm.NO_FIGURES, "1")


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("TESTBED_REFERENCE_DATA"):
        pytest.skip(NO_DATA)
    return Path(os.environ["TESTBED_REFERENCE_DATA"])


@pytest.fixture(scope="session")
def engines():
    with closing(Engines()) as started:
        yield started


@pytest.fixture
def bench(tmp_path, engines):
    return Bench(tmp_path, engines)
