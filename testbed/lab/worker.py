"""What runs on a Dask worker. It needs this same code installed, and no shared files."""

import asyncio
import atexit
import hashlib
import json
import os
import platform
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from testbed.engines.capacity import default_jobs
from testbed.engines.job import Job
from testbed.engines.live.channel import Channel
from testbed.engines.record import record_of_error
from testbed.engines.this_machine import Engines
from testbed.errors import MachineError
from testbed.lab import parcels
from testbed.lab.build import code_digest
from testbed.media.cache import cache_folder, in_use
from testbed.processes import cores

# Dask serves its HTTP pages without authentication, so it is given none.
DASK_SETTINGS = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}
_starting = threading.Lock()


@dataclass(frozen=True, slots=True)
class Outcome:
    """Either the parcels that the worker lacks, or a run's record and files."""

    worker: str
    missing: list[str]
    record: dict[str, Any] | None = None
    files: dict[str, bytes] | None = None


def machine_key() -> str:
    """The same for workers that share processors."""
    processors = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    return hashlib.sha256(f"{platform.node()} {processors}".encode()).hexdigest()[:12]


def describe() -> dict[str, Any]:
    return {"code": code_digest(), "machine": machine_key(), "cores": cores(), "kernel": platform.release()}


def probe(hosts: int, bridged: bool, congestion_control: str | None) -> bool | tuple[str, str]:
    """Whether it has NetEm; or the cause and mend, if it can make no live run."""
    try:
        return _engines().probe(hosts, bridged, congestion_control)
    except MachineError as error:
        return f"on {platform.node()}, {error.cause}", error.mend


def missing_qdiscs() -> list[str]:
    return _engines().missing_qdiscs()


def has(digest: str) -> bool:
    return _store().has(digest)


def keep(digest: str, files: dict[str, bytes]) -> None:
    with in_use():
        unfinished = _store().begin()
        for name, data in files.items():
            parcels.append(unfinished, name, data)
        _store().keep(unfinished, digest)


def _store() -> parcels.Store:
    return parcels.Store(cache_folder() / "store")


def run(packed: str, digests: list[str]) -> Outcome:
    """The job comes as JSON text, so that Dask does not search it for tasks."""
    from distributed import get_worker, secede

    address, store = get_worker().address, _store()
    with in_use(), tempfile.TemporaryDirectory() as folder:
        if missing := [digest for digest in digests if not store.has(digest)]:
            return Outcome(address, missing)
        # The work is done by other processes, so it should not count against the worker's threads.
        secede()
        job = Job.from_json(store.unpack_job(json.loads(packed), Path(folder)))
        with _slot(default_jobs(job.plan.settings, job.engine, cores())):
            try:
                record = _engines().run(job)
            except Exception as error:
                record = record_of_error(job, error)
        if job.engine != "virtual":
            record = replace(record, hosts={"worker": {"host": platform.node(), "kernel": platform.release()}})
        return Outcome(
            address, [], vars(record), {name: path.read_bytes() for name, path in parcels.files_in(Path(folder))}
        )


@contextmanager
def _slot(slots: int) -> Iterator[None]:
    """Wait until the machine bears one more, whichever worker or orchestrator the others came from."""
    folder = Path(tempfile.gettempdir()) / f"qoe-testbed-slots-{getattr(os, 'getuid', int)()}-{machine_key()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    while True:
        for number in range(slots):
            try:
                held = FileLock(folder / str(number)).acquire(blocking=False)
            except Timeout:
                continue
            with held:
                yield
                return
        time.sleep(0.05)


def _engines() -> Engines:
    with _starting:
        return _started()


@cache
def _started() -> Engines:
    atexit.register((engines := Engines()).close)
    return engines


def join_cluster(channel: Channel, folder: Path) -> None:
    """Be a worker of the orchestrator's scheduler until the channel closes. The keys stay in memory."""
    import dask
    from distributed import Security, Worker

    order = channel.receive()
    os.environ["TESTBED_CACHE"] = str(folder)

    async def work() -> None:
        closed = asyncio.Event()
        asyncio.get_running_loop().add_reader(channel.fileno(), closed.set)
        async with Worker(
            order["scheduler"],
            host=order["host"],
            protocol="tls",
            security=Security(require_encryption=True, **order["keys"]),
            dashboard=False,
            dashboard_address="127.0.0.1:0",
            memory_limit=0,
            death_timeout=order["patience_s"],
        ):
            channel.send({"ready": True})
            await closed.wait()

    with dask.config.set(DASK_SETTINGS):
        asyncio.run(work())
