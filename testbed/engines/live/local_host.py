"""Live runs on this machine."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

from testbed.engines.job import Job
from testbed.engines.live.channel import Message
from testbed.engines.live.conductor import Conductor, Part, cast
from testbed.engines.live.launcher import Launcher
from testbed.engines.live.turns import Turns
from testbed.engines.record import conclude
from testbed.errors import MachineError
from testbed.network.topology import ROUTER, SERVER_ADDRESS, Hop, Topology, topology_of
from testbed.processes import give_way
from testbed.results.run import RunRecord


class LocalHost:
    """So that timers stay on time, runs are set up and started in turn, and scored one at a time at a low priority."""

    def __init__(self) -> None:
        self._launcher = Launcher()
        self._turns = Turns()
        self._scoring = ThreadPoolExecutor(1, initializer=give_way)
        _allow_many_files()

    def probe(self, hosts: int = 1, bridged: bool = False, congestion_control: str | None = None) -> bool:
        """Whether the kernel has NetEm. Raises MachineError if no such run could be set up."""
        return bool(self._try(hosts, bridged, congestion_control)["netem"])

    def missing_qdiscs(self) -> list[str]:
        """Of those that NetEm needs for `aqm`."""
        return list(self._try(1, False, None)["lacks"])

    def _try(self, hosts: int, bridged: bool, congestion_control: str | None) -> Message:
        addresses = {f"host{number}": f"198.18.1.{number}" for number in range(1, hosts + 1)}
        topology = Topology(SERVER_ADDRESS, addresses, (Hop("probe", "to-server", "to-clients", tuple(addresses)),))
        with self._launcher.sandbox(topology, {ROUTER: ROUTER}, bridged, congestion_control) as agents:
            agents[ROUTER].send({"kind": "probe"})
            answer = agents[ROUTER].receive()
        if "error" in answer:
            raise MachineError(f"the router cannot work here: {answer['error']}", "run: sudo modprobe af_packet")
        return answer

    def run(self, job: Job) -> RunRecord:
        with self.conducting(job, cast(job.plan.settings)) as conductor:
            evidence = conductor.finish()
        return self._scoring.submit(conclude, job, evidence).result()

    @contextmanager
    def conducting(self, job: Job, parts: Mapping[str, Part]) -> Iterator[Conductor]:
        """A run that has started. On leaving, all of it is gone."""
        settings = job.plan.settings
        topology, places = topology_of(settings), {name: part.host for name, part in parts.items()}
        with ExitStack() as stack:
            with self._turns.to_set_up():
                bridged = job.engine == "netem"
                agents = stack.enter_context(self._launcher.sandbox(topology, places, bridged, settings.tcp_algorithm))
            conductor = Conductor(job, topology, agents, parts=parts)
            conductor.congestion_control = settings.tcp_algorithm
            conductor.prepare()
            with self._turns.to_run():
                conductor.start()
                yield conductor

    def stop(self) -> None:
        self._turns.stop()
        self._launcher.stop()

    def close(self) -> None:
        self._turns.stop()
        self._launcher.close()
        self._scoring.shutdown()


def _allow_many_files() -> None:
    """Each agent of each run takes a descriptor here, and the usual soft limit is 1024."""
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65536)), hard))
