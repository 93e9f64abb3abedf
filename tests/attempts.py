"""A pytest plugin for tests whose real-time run the host disturbed.

Such a test has neither passed nor failed. It is attempted again once all other tests are over, alone in pytest's own
process. If its last attempt is disturbed too, it is reported as not made, and with TESTBED_NO_SKIPS that is a failure.
"""

import os

import pytest

ATTEMPTS = 4
_tolerated_kinds = set()


class DisturbedError(Exception):
    """The test needs a valid run, and the host spoilt it with problems of these kinds."""

    def __init__(self, kinds):
        self.kinds = sorted(set(kinds))
        super().__init__(f"the host disturbed the run: {', '.join(self.kinds)}")


def tolerate(kinds):
    """Note what disturbed the test's latest run, which it goes on with. For a valid run, `kinds` is empty.

    The test makes all of its assertions. If one fails after a disturbed run it is attempted again, and if one fails in
    the last attempt, so does the test.
    """
    _tolerated_kinds.clear()
    _tolerated_kinds.update(kinds)


class Attempts:
    def __init__(self, config):
        self._is_worker = hasattr(config, "workerinput")
        self._attempt = 1
        # By node id: the kinds of problem in each disturbed attempt, and the tests that have no result so far.
        self._history = {}
        self._open = set()

    def pytest_runtest_logstart(self):
        tolerate(())

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self, item, call):
        report = yield
        if not report.failed or call.when == "teardown":
            return report
        error = call.excinfo and call.excinfo.value
        is_last = self._attempt == ATTEMPTS
        if isinstance(error, DisturbedError):
            report.disturbed_by = error.kinds
        elif _tolerated_kinds and not is_last:
            report.disturbed_by = sorted(_tolerated_kinds)
        else:
            return report
        if not is_last:
            report.outcome = "disturbed"
        elif os.environ.get("TESTBED_NO_SKIPS"):
            report.longrepr = f"not made in {ATTEMPTS} attempts: {error}"
        else:
            report.outcome = "skipped"
            report.longrepr = (str(item.path), item.location[1] + 1, f"not made: {error}")
        return report

    def pytest_runtest_logreport(self, report):
        """Under xdist, the controller is given the workers' reports here."""
        if hasattr(report, "disturbed_by"):
            self._history.setdefault(report.nodeid, []).append(report.disturbed_by)
            self._open.add(report.nodeid)
        elif report.when == "call" or (report.when == "setup" and not report.passed):
            self._open.discard(report.nodeid)

    @pytest.hookimpl(tryfirst=True)
    def pytest_report_teststatus(self, report):
        if report.outcome == "disturbed":
            return "disturbed", "d", ("DISTURBED", {"yellow": True})
        if report.skipped and hasattr(report, "disturbed_by"):
            return "not made", "N", ("NOT MADE", {"yellow": True})
        return None

    @pytest.hookimpl(wrapper=True)
    def pytest_runtestloop(self, session):
        result = yield
        if self._is_worker or not self._open:
            return result
        items = session.items or self._collect(session)
        while self._open and self._attempt < ATTEMPTS:
            self._attempt += 1
            again = [item for item in items if item.nodeid in self._open]
            for item, following in zip(again, [*again[1:], None], strict=True):
                item.ihook.pytest_runtest_protocol(item=item, nextitem=following)
                if session.shouldfail or session.shouldstop:
                    return result
        return result

    def _collect(self, session):
        """Collect the files of the open tests, since the controller of xdist has collected nothing."""
        files = sorted({str(session.config.rootpath / nodeid.partition("::")[0]) for nodeid in self._open})
        total = session.testscollected
        items = session.perform_collect(files)
        session.testscollected = total
        return items

    def pytest_terminal_summary(self, terminalreporter):
        made = self._history.keys() - self._open
        for title, nodeids in (("checks made in a later attempt", made), ("checks not made", self._open)):
            if nodeids:
                terminalreporter.section(title, yellow=True)
            for nodeid in sorted(nodeids):
                attempts = "; ".join(", ".join(kinds) for kinds in self._history[nodeid])
                terminalreporter.line(f"{nodeid}: disturbed by {attempts}")
