"""Users' ABR rules and sender policies, as a run sees them: each in its own process, with its answers checked."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

from testbed.engines.job import Job
from testbed.engines.user_code.child import Returned
from testbed.engines.user_code.entries import KIND, entries_of
from testbed.engines.user_code.process import CodeError, CodeProcess
from testbed.network.topology import SERVER
from testbed.redaction import printable
from testbed.results.files_read import CODE_LOG
from testbed.results.problems import RunError
from testbed.scenario.plan import derive_seed
from testbed.streaming.http.abr import Situation
from testbed.streaming.server.policies import Report

# A policy may overshoot the steps, as halving or doubling does. Beyond this factor, its unit is wrong.
_OVERSHOOT = 10
_MOST_SHOWN = 100


class _Runner:
    """Starts the processes of one host's class, which end with `stack`, and names the class in its failures."""

    def __init__(self, job: Job, host: str, what: str, stack: ExitStack) -> None:
        self._job = job
        self._host = host
        self._what = what
        self._stack = stack
        self._entry = entries_of(job.plan.settings, job.code_folders)[host]
        self._started = 0

    def start(self) -> CodeProcess:
        seed = derive_seed(self._job.plan.seed, "code", self._host, self._started)
        self._started += 1
        with self.failing("as it was imported"):
            process = CodeProcess(self._entry, seed, self._job.folder.host(self._host).path / CODE_LOG)
        return self._stack.enter_context(closing(process))

    @contextmanager
    def failing(self, when: str) -> Iterator[None]:
        try:
            yield
        except CodeError as error:
            text = f"{self._entry.title}: {self._what} failed {when}: {error}"
            # In real time, the name of the agent is added to its error.
            raise RunError(KIND, f"{self._host}: {text}" if self._job.engine == "virtual" else text) from None


class UserRule:
    """A client's own ABR rule."""

    def __init__(self, job: Job, client: str, stack: ExitStack) -> None:
        self._runner = _Runner(job, client, "the ABR rule", stack)
        self._process = self._runner.start()
        with self._runner.failing("as it was created"):
            self._process.construct()

    def choose(self, situation: Situation) -> int:
        with self._runner.failing(f"at {situation.time_s:.1f} s"):
            returned = self._process.call(situation)
            top = len(situation.rates_bps) - 1
            if not isinstance(returned.number, int) or not 0 <= returned.number <= top:
                raise _wrong(returned, f"a rung: an integer from 0 to {top}")
        return returned.number


class UserPolicies:
    """Makes the server's own policy for each session. One for each client is imported ahead, before time 0."""

    def __init__(self, job: Job, stack: ExitStack) -> None:
        self._runner = _Runner(job, SERVER, "the policy", stack)
        self._ready = [self._runner.start() for _ in job.plan.settings.clients]

    def __call__(self, rates_bps: Sequence[float]) -> "_UserPolicy":
        process = self._ready.pop(0) if self._ready else self._runner.start()
        with self._runner.failing("as it was created"):
            process.construct(rates_bps)
        return _UserPolicy(self._runner, process, rates_bps)


class _UserPolicy:
    def __init__(self, runner: _Runner, process: CodeProcess, rates_bps: Sequence[float]) -> None:
        self._runner = runner
        self._process = process
        self._least_bps = rates_bps[0] / _OVERSHOOT
        self._most_bps = rates_bps[-1] * _OVERSHOOT

    def decide(self, report: Report) -> float:
        with self._runner.failing(f"at {report.time_s:.1f} s"):
            returned = self._process.call(report)
            if returned.number is None or not self._least_bps <= returned.number <= self._most_bps:
                raise _wrong(returned, f"a rate in bit/s, from {self._least_bps:.0f} to {self._most_bps:.0f}")
        return returned.number


def _wrong(returned: Returned, wanted: str) -> CodeError:
    return CodeError(f"it returned {printable(returned.text, _MOST_SHOWN)}, and must return {wanted}")
