import compileall
import os
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import settings

from testbed.engines.this_machine import Engines
from tests import warm
from tests.support import IN_GUEST, NO_DATA, ROOT, Bench

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("seeded")


def pytest_sessionstart():
    """Tests start hundreds of processes, and each would compile the source again where it may not write bytecode."""
    if not IN_GUEST and "PYTEST_XDIST_WORKER" not in os.environ:
        compileall.compile_dir(ROOT / "testbed", quiet=1)
    if not IN_GUEST:
        warm.keep_work_in_this_process()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("TESTBED_NO_SKIPS") and NO_DATA not in str(report.longrepr):
        report.outcome, report.longrepr = "failed", f"a skip is a failure here: {report.longrepr}"
    return report


@pytest.fixture(scope="session", autouse=True)
def media_cache(tmp_path_factory):
    """Tests leave the user's cache alone."""
    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared
    with pytest.MonkeyPatch.context() as patch:
        folder = os.environ.get("TESTBED_GUEST_CACHE") or str(shared / "cache")
        patch.setenv("TESTBED_CACHE", folder)
        yield Path(folder)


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
