"""Runs on a Dask cluster on loopback, whose workers share no cache with the orchestrator or each other."""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tests.support import SMALL_MEDIA, command, need_namespaces, started, table, wait_for, write_scenario

pytestmark = [pytest.mark.live, pytest.mark.peers]

SWEEP = SMALL_MEDIA + "duration: 30s\nrepeat: 10\nlink: {down: {loss: $loss, trace: trace}}\nsweep: {loss: [1%, 4%]}"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@pytest.fixture
def cluster(tmp_path):
    from distributed import Client

    address = f"tcp://127.0.0.1:{free_port()}"
    with ExitStack() as stack:

        def dask(name, *words):
            (home := tmp_path / name).mkdir()
            local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
            environment = os.environ | {"TESTBED_CACHE": str(home), "TMPDIR": str(home)}
            words = [sys.executable, "-m", "dask", *words, *local]
            process = stack.enter_context(subprocess.Popen(words, cwd=home, env=environment, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        scheduler = dask("scheduler", "scheduler", "--port", address.rpartition(":")[2])
        workers = [dask(name, "worker", address, "--no-nanny", "--nthreads", "1") for name in ("one", "two")]
        with Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, 60)
        yield address, workers, scheduler


def test_two_workers_give_the_local_files_even_if_one_is_killed(cluster, tmp_path):
    address, workers, _ = cluster
    (tmp_path / "trace").write_text("0 1\n5 0.4\n9 2\n")
    words = "run", write_scenario(tmp_path, SWEEP), "--engine", "virtual", "--no-report", "--out"
    command(*words, tmp_path / "here")
    command(*words, tmp_path / "spread", "--cluster", address)
    assert all(list((tmp_path / name).glob("store/*/clip.mp4")) for name in ("one", "two"))
    with started(*words, tmp_path / "lost", "--cluster", address) as process:
        wait_for(lambda: list(tmp_path.glob("lost/runs/*")))
        workers[0].kill()
        assert len(list(tmp_path.glob("lost/runs/*"))) < 20
        assert process.wait(120) == 0, process.stderr.read()

    def files(name):
        found = [tmp_path / name / "summary.csv", *(tmp_path / name).glob("runs/**/*.*")]
        return {path.relative_to(tmp_path / name): path.read_bytes() for path in found if path.is_file()}

    assert files("here") == files("spread") == files("lost") and len(table(tmp_path / "lost/summary.csv")) == 20


def test_workers_are_sent_each_trace_of_a_set(cluster, tmp_path):
    for number, name in enumerate(("bus/1", "tram/1", "tram/$2 [x]"), 1):
        (tmp_path / "t" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "t" / name).write_text(f"0 1\n5 0.{number}\n9 2\n")
    text = "duration: 10s\nlink: {down: {loss: 1%, trace: $trace}}\nsweep: {trace: {files: t/**}}"
    words = "run", write_scenario(tmp_path, SMALL_MEDIA + text), "--engine", "virtual", "--no-report", "--out"
    command(*words, tmp_path / "here")
    command(*words, tmp_path / "spread", "--cluster", cluster[0])
    assert table(tmp_path / "here/summary.csv") == table(tmp_path / "spread/summary.csv")
    sent = {path.read_text() for path in tmp_path.glob("*/store/*/file")}
    assert sent == {path.read_text() for path in tmp_path.glob("t/*/*")}


def test_workers_make_live_runs_too(cluster, tmp_path):
    need_namespaces()
    path = write_scenario(tmp_path, SMALL_MEDIA + "duration: 3s\nrepeat: 2")
    said = command("run", path, "--cluster", cluster[0], "--no-report", "--out", tmp_path / "o").stdout
    rows = table(tmp_path / "o/summary.csv")
    assert [row["status"] for row in rows] == ["done"] * 2
    assert all(row["fluidity_mean"] == "95" for row in rows)
    assert "virtual" not in said and socket.gethostname() in (tmp_path / "o/runs/run_r1/run.json").read_text()


def test_a_scheduler_that_dies_is_named_and_what_was_done_is_kept(cluster, tmp_path):
    path = write_scenario(tmp_path, SMALL_MEDIA + "duration: 30s\nrepeat: 500")
    with started("run", path, "--engine", "virtual", "--out", tmp_path / "o", "--cluster", cluster[0]) as process:
        wait_for(lambda: list(tmp_path.glob("o/runs/*")))
        cluster[2].kill()
        said = process.communicate(timeout=200)[1]
    assert process.returncode == 3 and f"error: the Dask scheduler at {cluster[0]} is gone" in said, said
    assert "Error" not in said and {row["status"] for row in table(tmp_path / "o/summary.csv")} == {"done"}


def test_leaving_while_dask_looks_for_its_scheduler_prints_nothing(cluster):
    program = f"""
import os, time
from testbed.lab.cluster import Cluster
cluster = Cluster({cluster[0]!r})
os.kill({cluster[2].pid}, 9)
while cluster._client.status == "running":
    time.sleep(0.01)
cluster.close()
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120)
    assert (ended.returncode, ended.stderr) == (0, "")
