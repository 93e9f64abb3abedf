"""Spreads runs over the workers of a Dask cluster. Only this process writes results, so each run is kept once."""

import json
import logging
import threading
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from typing import Any

import dask
from distributed import Client, Future, KilledWorker, LocalCluster, Security

from testbed.engines import choice
from testbed.engines.capacity import jobs_for
from testbed.engines.choice import Choice
from testbed.engines.job import Job
from testbed.engines.site import SiteGoneError
from testbed.errors import Error, MachineError
from testbed.lab import parcels, worker
from testbed.lab.build import code_digest
from testbed.lab.inventory import Inventory
from testbed.lab.session import Session
from testbed.results.run import RunRecord
from testbed.scenario.plan import Scenario

_CONNECT_S = 15
_JOIN_S = 60
# Long enough for a batch system to start its first job.
_FIRST_WORKER_S = 600
_KEYS = ("tls_ca_file", "tls_worker_cert", "tls_worker_key")


def _quieten_dask() -> None:
    """We name the cause ourselves. Dask gives some loggers a level of their own, which outranks their parent's."""
    for name in list(logging.root.manager.loggerDict):
        if name.partition(".")[0] == "distributed":
            logging.getLogger(name).setLevel(logging.CRITICAL)


class Cluster:
    """An existing scheduler at `address`, or one of our own with a worker on each of the inventory's worker hosts."""

    def __init__(self, address: str | None, inventory: Inventory | None = None) -> None:
        self._stack = ExitStack()
        self._lock = threading.Lock()
        self._workers: dict[str, dict[str, Any]] = {}
        self._busy: Counter[str] = Counter()
        self._delivering = threading.Lock()
        self._stopped = threading.Event()
        _quieten_dask()
        try:
            self._client = self._start(inventory) if inventory else self._connect(address or "")
            self._address = self._client.scheduler.address
            with self._asking():
                self._look()
        except BaseException:
            self._stack.close()
            raise

    def choose(self, asked: str, scenario: Scenario) -> Choice:
        """One engine for all runs, so every worker must have it."""

        def probe(hosts: int, bridged: bool, congestion_control: str | None) -> bool:
            with self._asking():
                answers = self._client.run(worker.probe, hosts, bridged, congestion_control).values()
            if refusal := next((answer for answer in answers if not isinstance(answer, bool)), None):
                raise MachineError(*refusal)
            return all(answers)

        def missing() -> set[str]:
            with self._asking():
                return {qdisc for found in self._client.run(worker.missing_qdiscs).values() for qdisc in found}

        parcels.check_portable(scenario, "a cluster")
        kernels = " or ".join(sorted({facts["kernel"] for facts in self._workers.values()}))
        return replace(choice.choose(asked, scenario, probe, kernels, missing), site="cluster")

    def capacity(self, scenario: Scenario, engine: str) -> int:
        cores = {facts["machine"]: facts["cores"] for facts in self._workers.values()}.values()
        return sum(jobs_for(scenario, engine, count) for count in cores)

    def jobs_limit(self) -> int | None:
        return None

    def run(self, job: Job) -> RunRecord:
        packed, needed = parcels.pack_job(job)
        with self._asking():
            address = self._place()
            try:
                outcome = self._submit(address, packed, needed)
                while outcome.missing:
                    outcome = self._deliver(outcome.worker, packed, needed, outcome.missing)
            finally:
                with self._lock:
                    self._busy[address] -= 1
        for name, data in (outcome.files or {}).items():
            parcels.append(job.folder.path, name, data)
        return RunRecord(**outcome.record or {})

    def stop(self) -> None:
        self._stopped.set()

    def close(self) -> None:
        self._stack.close()

    @contextmanager
    def _asking(self) -> Iterator[None]:
        """Dask tells of a scheduler that has gone by errors of many kinds."""
        try:
            if self._stopped.is_set():
                raise Error("stopped")
            yield
        except Exception:
            try:
                if not self._stopped.is_set():
                    self._client.nthreads()
            except Exception:
                mend = "start it again, and add --resume: every finished run is kept"
                raise SiteGoneError(f"the Dask scheduler at {self._address} is gone", mend) from None
            raise

    def _deliver(
        self, address: str, packed: dict[str, Any], needed: list[parcels.Parcel], missing: list[str]
    ) -> worker.Outcome:
        """One at a time, so that runs which found the same thing missing send it once."""
        with self._delivering:
            for parcel in (parcel for parcel in needed if parcel.digest in missing):
                if self._ask(address, worker.has, parcel.digest) is False:
                    files = {name: path.read_bytes() for name, path in parcel.files.items()}
                    self._ask(address, worker.keep, parcel.digest, files)
        return self._submit(address, packed, needed)

    def _ask(self, address: str, function: Any, *arguments: Any) -> Any:
        """None if the worker has gone."""
        answer = self._client.run(function, *arguments, workers=[address], on_error="return").get(address)
        if isinstance(answer, Exception) and address in self._client.nthreads():
            raise MachineError(f"the worker at {address} failed: {answer}")
        return None if isinstance(answer, Exception) else answer

    def _submit(self, address: str, packed: dict[str, Any], needed: list[parcels.Parcel]) -> worker.Outcome:
        """If the worker is lost, the scheduler gives the task to another."""
        digests = [parcel.digest for parcel in needed]
        future: Future[worker.Outcome] = self._client.submit(
            worker.run, json.dumps(packed), digests, workers=[address], allow_other_workers=True, pure=False
        )
        try:
            idle_s, done = 0.0, threading.Event()
            future.add_done_callback(lambda _: done.set())
            while not self._stopped.is_set():
                # Not by a short time-out on `result`: that cancels a transfer, and can race with its end.
                if done.wait(1):
                    with suppress(TimeoutError):
                        outcome: worker.Outcome = future.result(_JOIN_S)
                        return outcome
                    idle_s += _JOIN_S
                idle_s = 0 if self._client.nthreads() else idle_s + 1
                if idle_s > _JOIN_S:
                    raise Error("the cluster has no worker left")
            raise Error("stopped")
        except (KilledWorker, CancelledError, OSError) as error:
            raise Error(f"the cluster lost this run: {type(error).__name__}") from None
        finally:
            future.release()

    def _place(self) -> str:
        """A worker on the machine that has the most room."""
        with self._lock:
            if self._client.nthreads().keys() != self._workers.keys():
                self._look()
            load: Counter[str] = Counter()
            for address, facts in self._workers.items():
                load[facts["machine"]] += self._busy[address]
            address = min(
                self._workers, key=lambda a: (load[(f := self._workers[a])["machine"]] / f["cores"], self._busy[a])
            )
            self._busy[address] += 1
            return address

    def _look(self) -> None:
        try:
            self._client.wait_for_workers(1, _JOIN_S if self._workers else _FIRST_WORKER_S)
        except TimeoutError:
            raise MachineError("the cluster has no worker", "start one with `dask worker ADDRESS`") from None
        found = self._client.run(worker.describe, on_error="return")
        for address, facts in found.items():
            gone = isinstance(facts, OSError)
            if not gone and (isinstance(facts, Exception) or facts["code"] != code_digest()):
                cause = f"the worker at {address} does not have this version of qoe-testbed ({code_digest()})"
                raise MachineError(cause, "install the same code in its environment, and start it again")
        self._workers = {address: facts for address, facts in found.items() if isinstance(facts, dict)} or self._workers

    def _connect(self, address: str) -> Client:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                client: Client = self._stack.enter_context(Client(address, timeout=_CONNECT_S, set_as_default=False))
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            mend = "give the address that `dask scheduler` printed; TLS keys come from Dask's own configuration"
            raise MachineError(f"cannot reach a scheduler at {address}: {error}", mend) from None
        return client

    def _start(self, inventory: Inventory) -> Client:
        """Scheduler and workers accept only each other, by a TLS key that is made now and never written down."""
        sessions = [self._stack.enter_context(closing(Session(inventory, name))) for name in inventory.having("worker")]
        # Each SSH connection shows the addresses by which this machine and that host reach each other.
        ours = {session.facts["ssh_ends"][0] for session in sessions if session.facts["ssh_ends"]}
        security = Security.temporary()
        self._stack.enter_context(dask.config.set(worker.DASK_SETTINGS))
        cluster = LocalCluster(
            n_workers=0,
            host=min(ours) if len(ours) == 1 else "0.0.0.0",
            protocol="tls://",
            security=security,
            scheduler_port=0,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
        self._stack.enter_context(cluster)
        port, keys = cluster.scheduler_address.rpartition(":")[2], {name: getattr(security, name) for name in _KEYS}
        agents = [self._stack.enter_context(session.agent(None)) for session in sessions]
        for session, agent in zip(sessions, agents, strict=True):
            here, there = session.facts["ssh_ends"] or (min(ours), min(ours))
            scheduler = f"tls://[{here}]:{port}" if ":" in here else f"tls://{here}:{port}"
            agent.send({"kind": "worker", "scheduler": scheduler, "host": there, "keys": keys, "patience_s": _JOIN_S})
        for session, agent in zip(sessions, agents, strict=True):
            if error := agent.receive().get("error"):
                mend = "run `testbed lab setup`; the host and this machine must reach each other without a jump host"
                raise MachineError(f"its worker did not join: {error}", mend, session.name)
        client: Client = self._stack.enter_context(Client(cluster, security=security, set_as_default=False))
        return client
