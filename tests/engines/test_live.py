"""Live runs: real sockets in real namespaces."""

import json
import os
import signal
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from testbed.errors import MachineError
from testbed.results.run import RunFolder
from testbed.scenario.loading import load_scenario
from tests.support import (
    SMALL_MEDIA,
    TESTBED,
    alive,
    assert_status,
    command,
    need,
    need_namespaces,
    program,
    require_spoilt_by,
    started,
    table,
    wait_for,
    write_scenario,
)

pytestmark = pytest.mark.live

STREAM = SMALL_MEDIA + "duration: 5s\nclients: [{buffer: 600ms}]\nlink: {both: {delay: 10ms}}\n"


@pytest.fixture(autouse=True)
def namespaces():
    need_namespaces()


def streaming(process):
    """All that the orchestrator started, once media crosses a router among them."""
    children = psutil.Process(process.pid).children(recursive=True)
    for child in children:
        with suppress(OSError):
            for line in Path(f"/proc/{child.pid}/net/dev").read_text().splitlines():
                if "to-server" in line and int(line.split()[2]) > 80:
                    return children
    return None


def network_namespaces(processes):
    """Those that the processes are in, or hold open."""
    paths, found = [], set()
    for process in processes:
        with suppress(OSError):
            paths += [Path(f"/proc/{process.pid}/ns/net"), *Path(f"/proc/{process.pid}/fd").iterdir()]
    for path in paths:
        with suppress(OSError):
            found.add(str(path.readlink()))
    return {name for name in found if name.startswith("net:")}


@pytest.mark.peers
def test_a_run_that_the_host_leaves_alone_is_valid(bench):
    record = bench.live(SMALL_MEDIA, "duration: 1s\nclients: [{buffer: 500ms}]").record
    assert (record.status, record.valid, record.problems, record.problem_kinds) == ("done", True, [], [])


def test_a_live_run_sees_what_the_virtual_one_sees(bench):
    text = (
        SMALL_MEDIA,
        "duration: 8s\nclients: [{buffer: 1s}]\nimpairments: [{from: 2.5s, to: 4.5s, down: {loss: 100%}}]",
    )
    live, virtual = bench.live(*text), bench.virtual(*text)
    assert virtual.measures["freezes"] == live.measures["freezes"] == 1
    assert live.measures["frozen_s"] == pytest.approx(virtual.measures["frozen_s"], abs=0.3)
    assert set(live.record.timers) == {"router", "server", "viewer"} and live.record.media == virtual.record.media
    assert {p.name for p in live.folder.path.rglob("*")} == {p.name for p in virtual.folder.path.rglob("*")}


@pytest.mark.peers
def test_after_kill_9_nothing_is_left_and_another_testbed_is_untouched(tmp_path):
    sleeper = "{name: other, command: [sh, -c, 'setsid sleep 300 & sleep 300']}"
    doomed = write_scenario(tmp_path, SMALL_MEDIA + f"duration: 5min\nclients: [{{}}, {sleeper}]", "doomed.yaml")
    interfaces = socket.if_nameindex()
    with (
        started("run", doomed, "--out", tmp_path / "a") as victim,
        started("run", write_scenario(tmp_path, STREAM), "--out", tmp_path / "b", "--no-report") as bystander,
    ):
        children = wait_for(lambda: streaming(victim))
        spaces = network_namespaces(children) - network_namespaces([psutil.Process()])
        assert len(spaces) == 4 and [child.name() for child in children].count("sleep") == 2
        # Held open, lest the kernel give their numbers to another test's namespaces.
        held = [os.open(f"/proc/{child.pid}/ns/net", os.O_RDONLY) for child in children]
        assert spaces <= network_namespaces([psutil.Process()])
        victim.send_signal(signal.SIGKILL)
        wait_for(lambda: not alive(children), 10)
        assert socket.if_nameindex() == interfaces
        said = bystander.communicate(timeout=120)[1]
    left = spaces & network_namespaces(process for process in psutil.process_iter() if process.pid != os.getpid())
    for descriptor in held:
        os.close(descriptor)
    assert not left
    assert_status(bystander.returncode, 0, tmp_path / "b", said)
    [row] = table(tmp_path / "b/summary.csv")
    assert (row["status"], row["valid"], row["freezes"]) == ("done", "true", "0")
    command("run", doomed, "--out", tmp_path / "c", "--set", "duration=1s", "--no-report", untimed=True)


@pytest.mark.peers
def test_stopping_every_process_gives_an_invalid_attempt_and_never_a_false_freeze(tmp_path):
    with started("run", write_scenario(tmp_path, STREAM), "--out", tmp_path / "o", "--no-report") as process:
        everyone = [psutil.Process(process.pid), *wait_for(lambda: streaming(process))]
        for member in everyone:
            with suppress(psutil.NoSuchProcess):
                member.suspend()
        time.sleep(1.5)
        for member in everyone:
            # Once it is awake, the command ends the spoilt run's processes.
            with suppress(psutil.NoSuchProcess):
                member.resume()
        assert_status(process.wait(120), 0, tmp_path / "o", process.stderr.read())
    record = RunFolder(tmp_path / "o/runs/run_r1").record()
    require_spoilt_by("late_timer", record)
    assert record.valid and record.clients["viewer"]["freezes"] == 0


@pytest.mark.peers
def test_200_set_ups_and_tear_downs_leave_no_descriptor_or_child(engines):
    def counts():
        children = alive(psutil.Process().children(recursive=True))
        return psutil.Process().num_fds(), len(children), sum(child.num_fds() for child in children)

    engines.host().probe()
    time.sleep(0.2)
    before = counts()
    for _ in range(200):
        engines.host().probe()
    wait_for(lambda: counts() == before, 10)


def test_a_commands_output_and_status_are_kept_and_it_needs_no_media(bench):
    script = "head -c 5000000 /dev/zero; head -c 5000000 /dev/zero >&2; echo $$0 $$1 > $out/words; exit 3"
    text = f"duration: 1min\nclients:\n  - name: mine\n    command: [sh, -c, '{script}', $server, '$$5; true']"
    run = bench.untimed(text + "\n    exit_ok: 3")
    files = run.folder.host("mine")
    assert (files.stdout.stat().st_size, files.stderr.stat().st_size, run.measures["exit_status"]) == (
        5_000_000,
        5_000_000,
        3,
    )
    assert (files.path / "words").read_text() == "198.18.0.1 $5; true\n"
    assert run.record.media is None and run.record.duration_s < 30 and "mos_mean" not in run.measures
    failed = bench.once(text).record
    assert failed.status == "failed" and failed.problem_kinds[0] == "command_failed"
    assert failed.commands["mine"]["exit_status"] == 3


@pytest.mark.peers
def test_a_client_starts_once_the_server_listens_and_is_stopped_at_the_end(bench):
    listen = json.dumps(["sh", "-c", 'sleep 1; exec "$$@"', "-", *json.loads(program("probe.py", "receive"))])
    run = bench.untimed(
        f"duration: 1500ms\nserver: {{command: {listen}}}",
        f"clients: [{{name: probe, command: {program('probe.py', 'send', '$server', 50, 100, 60)}}}]",
    )
    assert run.folder.host("server").stdout.read_text().startswith("0 ")
    assert run.record.commands["probe"]["stopped"] and run.record.duration_s == 1.5


def test_a_server_that_ends_before_it_listens_fails_the_run_with_its_last_words(tmp_path, no_figures):
    text = "duration: 9s\nserver: {command: [sh, -c, 'echo no licence >&2; exit 4']}\nclients: [{command: ['true']}]"
    done = command("run", write_scenario(tmp_path, text), "--out", tmp_path / "o", status=1)
    assert "status 4 before it listened: no licence" in done.stdout
    assert "no licence" in (tmp_path / "o/report.html").read_text()


def test_a_run_has_no_route_out(bench):
    need("ip")
    run = bench.untimed("duration: 20s\nclients: [{command: [ip, route]}]")
    routes = run.folder.host("viewer").stdout.read_text().splitlines()
    assert [route.split()[0] for route in routes] == ["198.18.0.0/15", "198.18.0.1"]


@pytest.mark.peers
def test_tcp_and_udp_cross_traffic_fill_the_link_for_their_windows(bench):
    run = bench.live(
        """
        duration: 6s
        congestion_control: reno
        clients: [{command: [sleep, "60"]}]
        link: {both: {rate: 4Mbit, delay: 5ms, queue: 50ms}}
        cross_traffic:
          - {name: a, protocol: tcp, to: 4s}
          - {name: b, protocol: tcp, to: 4s}
          - {name: sent, protocol: tcp, from: 4s, direction: up}
          - {name: noise, protocol: udp, rate: 1Mbit, from: 2s}
        """
    )
    down = {(row.host, row.time_s): row.down_kbps for row in run.folder.throughput()}
    assert sum(down[host, 3] for host in ("a", "b", "noise")) == pytest.approx(4000, rel=0.05)
    assert min(down["a", 3], down["b", 3]) > 200 and down["a", 5] == down["noise", 0] == 0
    assert down["noise", 5] == pytest.approx(1000, rel=0.15)
    assert next(row.up_kbps for row in run.folder.throughput() if (row.host, row.time_s) == ("sent", 5)) > 3000


def test_what_the_machine_lacks_is_refused_before_anything_starts(engines, tmp_path):
    for text, cause in (
        ("congestion_control: nosuch", "congestion control 'nosuch'"),
        ("clients: [{command: [nosuch]}]", "no program"),
    ):
        with pytest.raises(MachineError, match=cause):
            engines.choose("auto", load_scenario(write_scenario(tmp_path, f"duration: 1s\n{text}")))


def test_netem_by_name_is_never_swapped(engines, tmp_path):
    has_netem = engines.host().probe()
    words = "run", write_scenario(tmp_path, "duration: 1s\nclients: [{command: ['true']}]"), "--no-report", "--out"
    done = command(*words, tmp_path / "named", "--engine", "netem", status=0 if has_netem else 3, untimed=True)
    assert (tmp_path / "named").exists() == has_netem == ("modprobe sch_netem" not in done.stderr)
    command(*words, tmp_path / "auto", untimed=True)
    manifest = json.loads((tmp_path / "auto/manifest.json").read_text())
    assert (manifest["engine"], "sch_netem" in manifest["engine_reason"]) == (("userspace", True), ("netem", False))[
        has_netem
    ]


@pytest.mark.peers
def test_without_namespaces_auto_simulates_and_says_so(tmp_path):
    """A user namespace may forbid more namespaces inside itself, which changes nothing outside it."""
    need("unshare")
    forbid = ["unshare", "-Ur", "sh", "-c", 'echo 0 > /proc/sys/user/max_net_namespaces; exec "$@"', "-", *TESTBED]
    words = ["run", write_scenario(tmp_path, STREAM), "--no-report", "--out"]
    done = subprocess.run([*forbid, *words, tmp_path / "a"], capture_output=True, text=True)
    assert done.returncode == 0 and "engine virtual (no live engine works here" in done.stderr
    done = subprocess.run([*forbid, *words, tmp_path / "b", "--engine", "userspace"], capture_output=True, text=True)
    assert done.returncode == 3 and "user.max_net_namespaces" in done.stderr
    assert (
        "auto takes virtual" in subprocess.run([*forbid, "doctor"], capture_output=True, text=True, check=True).stdout
    )
