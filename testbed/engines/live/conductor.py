"""Leads the agents of one live run, wherever they are."""

import selectors
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass

from testbed.engines.host_stalls import CpuSample
from testbed.engines.job import Evidence, Job
from testbed.engines.live.certificate import Certificate, make_certificate
from testbed.engines.live.channel import Channel, ClosedError, Message
from testbed.engines.verdict import SpoiltError
from testbed.network.lateness import Lateness
from testbed.network.router import RouterReport
from testbed.network.topology import OUTSIDE, ROUTER, SERVER, SERVER_PAGE, Topology
from testbed.results.problems import Problem, RunError
from testbed.scenario.schema import Settings

_ROLES = "testbed.engines.live.roles."
# No client or flow can have these names.
_SERVER_TRAFFIC, _PAGES = "(cross traffic)", "(pages)"
_LEAD_S = 0.2
_LEAD_PER_AGENT_S = 0.005


@dataclass(frozen=True, slots=True)
class Part:
    """The function that takes a role, and the host on which it runs."""

    kind: str
    host: str


def cast(settings: Settings) -> dict[str, Part]:
    parts, server = {ROUTER: Part(_ROLES + "router:run", ROUTER)}, settings.server
    if server.command or settings.serves:
        parts[SERVER] = Part(_ROLES + "command:run_server" if server.command else server.row.server, SERVER)
    for client in settings.clients:
        parts[client.name] = Part(client.row.agent if client.is_scored else _ROLES + "command:run_client", client.name)
    if any(page.file for page in settings.pages.values()):
        parts[_PAGES] = Part(_ROLES + "site:run", SERVER)
    if server.page:
        parts[SERVER_PAGE] = Part(_ROLES + "server_page:run", SERVER)
    if server.outside:
        parts[OUTSIDE] = Part(_ROLES + "gateway:run", OUTSIDE)
    parts |= {name: Part(_ROLES + "traffic:run", name) for name in settings.flows}
    return parts | ({_SERVER_TRAFFIC: Part(_ROLES + "traffic:run", SERVER)} if settings.flows else {})


class Conductor:
    """Raises RunError if an agent fails, ends or falls silent, and SpoiltError if one finds the run invalid."""

    def __init__(
        self,
        job: Job,
        topology: Topology,
        agents: Mapping[str, Channel],
        patience_s: float = 120,
        parts: Mapping[str, Part] | None = None,
    ) -> None:
        self._parts = parts or cast(job.plan.settings)
        self._patience_s = patience_s
        self._job, self._topology, self._agents = job, topology, dict(agents)
        self._settings = job.plan.settings
        self._epoch_s = 0.0
        self.congestion_control: str | None = None

    def prepare(self) -> None:
        """A server that is a command goes before the others on its host, whose sockets could be taken for its own.

        A page there goes last, since it is opened at once.
        """
        parts, turns = self._parts, {_SERVER_TRAFFIC: 1, _PAGES: 1, SERVER_PAGE: 2}
        secret = make_certificate(self._topology.server_address) if self._settings.server.has_tls else Certificate()
        for group in ([name for name in parts if turns.get(name, 0) == turn] for turn in range(3)):
            for name in group:
                order = {"kind": parts[name].kind, "name": name, "topology": asdict(self._topology)}
                certificate = secret if name == SERVER else Certificate(secret.key_hash)
                self._tell(name, {**order, "job": self._job.to_json(), "certificate": certificate})
            self._hear(group, self._patience_s)

    def start(self, travel_s: float = 0.0) -> None:
        """`travel_s` is how long word may take to reach an agent."""
        lead_s = _LEAD_S + travel_s + _LEAD_PER_AGENT_S * len(self._agents)
        self._epoch_s = time.time() + lead_s
        for name in self._agents:
            self._tell(name, {"epoch_s": self._epoch_s})
        time.sleep(lead_s)

    def finish(self) -> Evidence:
        """The server stops last, so that it has read all that the router passed to it."""
        reports = self._hear(
            [client.name for client in self._settings.clients], self._settings.duration_s + self._patience_s
        )
        for group in (self._agents.keys() - {SERVER, *reports}, self._agents.keys() & {SERVER}):
            for name in reports.keys() & self._agents.keys():
                del self._agents[name]
            for name in group:
                self._tell(name, {"stop": True})
            reports |= self._hear(group, self._patience_s)
        reports = {name: reports[name] for name in self._parts}
        failures = [Problem(*r["failure"]).about(name) for name, r in reports.items() if "failure" in r]
        failures += [Problem(*failure) for report in reports.values() for failure in report.get("failures", ())]
        return Evidence(
            end_s=min(self._settings.duration_s, max(0.001, round(reports[ROUTER]["ended_s"], 3))),
            router=RouterReport.from_json(reports[ROUTER]["router"]),
            addresses={SERVER: self._topology.server_address, **self._topology.addresses},
            congestion_control=self.congestion_control,
            started_unix_s=round(self._epoch_s, 6),
            lateness={name: Lateness.from_json(r["lateness"]) for name, r in reports.items() if "lateness" in r},
            cpu_s={name: report["cpu_s"] for name, report in reports.items()},
            socket_drops={name: r["socket_drops"] for name, r in reports.items() if "socket_drops" in r},
            commands={name: report["command"] for name, report in reports.items() if "command" in report},
            programs={name: report["program"] for name, report in reports.items() if "program" in report},
            failures=failures,
            warnings=[Problem(*warning) for report in reports.values() for warning in report.get("warnings", ())],
            datagrams={name: report["datagrams"] for name, report in reports.items() if "datagrams" in report},
            http=reports.get(SERVER, {}).get("http", {}),
            faults=[Problem(*fault) for report in reports.values() for fault in report.get("faults", ())],
            cpu_samples={name: [CpuSample(*row) for row in r["cpu_samples"]] for name, r in reports.items()},
        )

    def _tell(self, name: str, message: Message) -> None:
        try:
            self._agents[name].send(message)
        except ClosedError as error:
            raise RunError("agent_lost", f"{name}: {error.cause}") from None

    def _hear(self, names: Iterable[str], patience_s: float) -> dict[str, Message]:
        """One message from each of these. The others have nothing to say, unless they fail or signal to one another."""
        awaited, heard = set(names), dict[str, Message]()
        give_up_s = time.monotonic() + patience_s
        with selectors.DefaultSelector() as selector:
            for name, channel in self._agents.items():
                selector.register(channel, selectors.EVENT_READ, name)
            while awaited - heard.keys():
                ready = selector.select(max(0.0, give_up_s - time.monotonic())) or selector.select(1.0)
                if not ready:
                    raise RunError("agent_timeout", f"{min(awaited - heard.keys())}: no answer for {patience_s:g} s")
                for key, _ in ready:
                    try:
                        message = self._agents[key.data].receive()
                    except ClosedError as error:
                        raise RunError("agent_lost", f"{key.data}: {error.cause}") from None
                    if "signal" in message:
                        # If the other has ended, that is heard from its own channel.
                        with suppress(ClosedError):
                            self._agents[message["to"]].send({"from": key.data, "signal": message["signal"]})
                        continue
                    heard[key.data] = message
                    if "invalid" in heard[key.data]:
                        raise SpoiltError(*heard[key.data]["invalid"])
                    if "error" in heard[key.data]:
                        raise RunError(message.get("kind", "run_error"), f"{key.data}: {message['error']}")
                    selector.unregister(key.fileobj)
        return heard
