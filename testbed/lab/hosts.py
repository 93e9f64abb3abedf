"""Live runs on a lab's own server, router and clients."""

import getpass
import math
import os
import platform
import tempfile
import threading
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict, replace
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from testbed.engines import choice
from testbed.engines.choice import Choice
from testbed.engines.job import Evidence, Job
from testbed.engines.live.channel import Message
from testbed.engines.live.conductor import Conductor, cast
from testbed.engines.record import conclude
from testbed.engines.verdict import SpoiltError
from testbed.errors import Error, InputError, MachineError
from testbed.lab import parcels
from testbed.lab.inventory import Inventory
from testbed.lab.session import Session
from testbed.media import cache
from testbed.network.topology import ROUTER, SERVER, SERVER_PAGE, Topology, topology_of
from testbed.results.run import RunFolder, RunRecord
from testbed.scenario.plan import Condition, RunPlan, Scenario
from testbed.scenario.schema import Settings

# A host that falls silent is noticed long before. This is for large captures on their way back.
_PATIENCE_S = 3600.0
# So many times the inventory's `timeout`, runs wait for a host that is away.
_AWAY_TIMEOUTS, _CALL_AGAIN_S = 8, 1.0
_FETCH_S = 300.0
_UNCOUNTED = (
    "loss in the lab's own network is found only for RTP over UDP from the built-in server to the built-in player"
)
CROSSING_MEDIA = {"size": "64x48", "bitrate": "100kbit"}


class Lab:
    """Holds the router from its first use until `close`. A host that was lost is called again for the next run."""

    def __init__(self, inventory: Inventory) -> None:
        self._inventory = inventory
        [self.server], [self.router] = inventory.having("server"), inventory.having("router")
        self._clients = inventory.having("client")
        self._sessions: dict[tuple[str, str], Session] = {}
        self._crossed, self._stopped, self._give_up_s = False, threading.Event(), math.inf

    def session(self, name: str, use: str = "") -> Session:
        """Checked against the inventory; for the router, also claimed. Each agent on a host needs its own."""
        if self._stopped.is_set():
            raise MachineError("stopped")
        if (name, use) not in self._sessions or self._sessions[name, use].lost:
            session = self._sessions[name, use] = Session(self._inventory, name)
            try:
                self._admit(name, session)
            except BaseException:
                session.close()
                raise
        return self._sessions[name, use]

    def has_netem(self) -> bool:
        return bool(self._probe()["netem"])

    def missing_qdiscs(self) -> list[str]:
        return list(self._probe()["lacks"])

    def _probe(self) -> Message:
        with self.session(self.router).agent(None) as agent:
            agent.send({"kind": "probe"})
            answer = agent.receive()
        if "error" in answer:
            raise MachineError(
                f"cannot make a link there: {answer['error']}", "it needs network namespaces", self.router
            )
        return answer

    def choose(self, asked: str, scenario: Scenario) -> Choice:
        parcels.check_portable(scenario, "a lab's hosts")
        for condition in scenario.conditions:
            self._hosts_of(condition.settings)
        sessions = {name: self.session(name) for name in (self.router, self.server, *self._clients)}
        for wanted in {condition.settings.congestion_control for condition in scenario.conditions} - {None}:
            for name in (self.server, *self._clients):
                if (found := sessions[name].facts["congestion_control"]) != wanted:
                    mend = f"run there: sudo sysctl net.ipv4.tcp_congestion_control={wanted}"
                    raise MachineError(f"its TCP uses {found}, and the scenario asks for {wanted}", mend, name)
        for name in (self.server, *self._clients):
            if any(c.settings.ecn for c in scenario.conditions) and not sessions[name].facts["ecn"]:
                mend = "run there: sudo sysctl net.ipv4.tcp_ecn=1"
                raise MachineError("its TCP does not ask for ECN, and the scenario has `ecn`", mend, name)
        programs = {
            (self._hosts_of(condition.settings)[role], program)
            for condition in scenario.conditions
            for role, program in choice.programs_of(condition.settings)
        }
        for name, program in programs:
            if not sessions[name].ask("has_program", program=program):
                raise MachineError(
                    f"there is no program '{program}' to run", "install it there, or give its whole path", name
                )
        every = [condition.settings for condition in scenario.conditions]
        for name, find in {(self._hosts_of(s)[role], find) for s in every for role, find in choice.finders_of(s)}:
            sessions[name].ask("find", function=find, longer_s=_FETCH_S)
        kernel = sessions[self.router].facts["kernel"]
        chosen = choice.netem_or_userspace(asked, scenario, self.has_netem(), kernel, self.missing_qdiscs)
        self.check_crossing(chosen.engine)
        doubts = [_UNCOUNTED] * any(
            not all(map(c.settings.is_counted, c.settings.clients)) for c in scenario.conditions
        )
        doubts += [
            f"{name} has PyAV {found}, and this machine {version('av')}: what it transcodes or conceals may differ"
            for name in (self.server, *self._clients)
            if (found := sessions[name].facts["av"]) != version("av")
        ]
        return replace(chosen, notes=(*chosen.notes, *doubts), site="lab")

    def check_crossing(self, engine: str) -> None:
        """Stream to each client for a moment. Nothing must ever run unshaped."""
        if self._crossed:
            return
        data = {
            "name": "crossing",
            "duration": "2s",
            "media": CROSSING_MEDIA,
            "clients": [{"name": n, "screen": CROSSING_MEDIA["size"]} for n in map(_alias, self._clients)],
        }
        plan = RunPlan(Condition("", {}, data, ""), 1)
        with tempfile.TemporaryDirectory() as folder:
            clip = cache.prepare(cache.recipe_for(plan.settings.media, plan.settings.duration_s))
            record = self.run(Job(plan, engine, RunFolder(Path(folder)), (clip,)))
            seen = RunFolder(Path(folder)).throughput()
        for name in self._clients:
            own = [row for row in seen if row.host == _alias(name)]
            ways = {"to": any(row.down_kbps for row in own), "from": any(row.up_kbps for row in own)}
            played = "packets_lost" in record.clients[_alias(name)]
            if not played:
                cause = "no stream reached it from the server" + "".join(f": {p}" for p in record.problems[:1])
                raise MachineError(
                    cause, "check the routes, and let the router's firewall forward qoetb* interfaces", name
                )
            if not all(ways.values()):
                missed = " and ".join(way for way, crossed in ways.items() if not crossed)
                raise MachineError(f"traffic {missed} it does not cross the router", "route both ways through it", name)
        self._crossed = True

    def capacity(self, scenario: Scenario, engine: str) -> int:
        return 1

    def jobs_limit(self) -> int | None:
        return 1

    def run(self, job: Job) -> RunRecord:
        settings = job.plan.settings
        hosts = self._hosts_of(settings)
        addresses = {role: self._inventory.hosts[name].address or "" for role, name in hosts.items() if role != ROUTER}
        topology = replace(topology_of(settings), server_address=addresses.pop(SERVER), addresses=addresses)
        sessions = self._await_hosts(settings, topology)
        try:
            evidence, facts = self._conduct(job, topology, sessions)
        except Error:
            lost = next((session for session in sessions.values() if session.lost), None)
            if lost and not job.last_try and not self._stopped.is_set():
                raise SpoiltError("host_lost", f"host {lost.name}: {lost.lost}") from None
            raise
        return replace(conclude(job, evidence), hosts=facts)

    def stop(self) -> None:
        self._stopped.set()
        for session in list(self._sessions.values()):
            session.close()

    def close(self) -> None:
        self.stop()

    def _await_hosts(self, settings: Settings, topology: Topology) -> dict[str, Session]:
        """A session for each role. Once the lab has worked, a host may be away for a while, counted over all runs."""
        hosts, patience_s = self._hosts_of(settings), _AWAY_TIMEOUTS * self._inventory.ssh.timeout_s
        while True:
            try:
                sessions = {}
                for role, part in cast(settings).items():
                    session = sessions[role] = self.session(hosts[part.host], "" if role == part.host else role)
                    own = topology.addresses.get(part.host)
                    ends = [topology.server_address, *([own] if own else topology.addresses.values())]
                    session.ask("watch", name=session.name, addresses=ends)
            except Error as error:
                if not self._crossed:
                    raise
                self._give_up_s = min(self._give_up_s, time.monotonic() + patience_s)
                if time.monotonic() > self._give_up_s or self._stopped.wait(_CALL_AGAIN_S):
                    raise MachineError(f"host {error.where}: {error.cause}", error.mend) from None
            else:
                self._give_up_s = math.inf
                return sessions

    def _conduct(
        self, job: Job, topology: Topology, sessions: Mapping[str, Session]
    ) -> tuple[Evidence, dict[str, dict[str, Any]]]:
        facts: dict[str, dict[str, Any]] = {}
        readers = {
            SERVER,
            SERVER_PAGE,
            *(client.name for client in job.plan.settings.clients if client.row.reads_clips),
        }
        with ExitStack() as stack:
            agents = {}
            for role, part in cast(job.plan.settings).items():
                session, (packed, needed) = sessions[role], parcels.pack_job(job, media=role in readers)
                session.deliver(needed)
                clock = session.clock()
                known = {key: session.facts[key] for key in ("kernel", "python", "av", "congestion_control")}
                facts[part.host] = {"host": session.name, **known, "clock": asdict(clock)}
                agents[role] = stack.enter_context(
                    session.agent(job.folder.path, partial(_for_host, packed, clock.offset_s))
                )
            conductor = Conductor(job, topology, agents, _PATIENCE_S)
            conductor.congestion_control = self.session(self.server).facts["congestion_control"]
            conductor.prepare()
            conductor.start(max(host["clock"]["within_s"] for host in facts.values()) * 4)
            return conductor.finish(), facts

    def _admit(self, name: str, session: Session) -> None:
        hosts = self._inventory.hosts
        data_plane = {hosts[other].address for other in (self.server, *self._clients)}
        if session.facts["ssh_ends"] and data_plane >= set(session.facts["ssh_ends"]):
            raise InputError("its SSH connection would cross the shaped link", "reach it over another network", name)
        if (address := hosts[name].address) and not session.ask("has_address", address=address):
            raise InputError(f"it does not have the address {address}", "check `address` in the inventory", name)
        if interfaces := hosts[name].interfaces:
            behind = [hosts[self.server].address], [hosts[client].address for client in self._clients]
            sides = dict(zip((interfaces.server, interfaces.client), behind, strict=True))
            holder = (
                f"{getpass.getuser()} on {platform.node()} (process {os.getpid()}) since {datetime.now(UTC):%F %R} UTC"
            )
            session.ask("claim", sides=sides, holder=holder, longer_s=120)

    def _hosts_of(self, settings: Settings) -> dict[str, str]:
        """A client or flow takes the host of its own name, or else the next that is free."""
        names = [*(client.name for client in settings.clients), *settings.flows]
        if len(names) > len(self._clients):
            cause = (
                f"the scenario has {len(names)} clients and flows, and the inventory {len(self._clients)} client hosts"
            )
            raise InputError(cause, "each needs a host of its own; add hosts, or run without the inventory")
        free = (host for host in self._clients if host not in names)
        return {ROUTER: self.router, SERVER: self.server} | {n: n if n in self._clients else next(free) for n in names}


def _alias(host: str) -> str:
    return f"at {host}"[:80].rstrip(" .+-")


def _for_host(job: dict[str, Any], offset_s: float, message: Message) -> Message:
    return message | ({"job": job} if "job" in message else {"offset_s": offset_s})
