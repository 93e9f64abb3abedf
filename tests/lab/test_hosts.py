"""Runs across three real sshd."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from testbed.engines.live.players import hlsjs
from testbed.media import cache, packaging
from testbed.results.run import RunFolder
from testbed.scenario.media import Media
from tests.attempts import DisturbedError
from tests.engines.test_user_code import DASH, FOLDERS, rule_text, write
from tests.support import (
    IN_GUEST,
    LIVE_ENGINE,
    ONE_ATTEMPT,
    SMALL_MEDIA,
    command,
    need,
    table,
    tshark,
    wait_for,
    write_scenario,
)

pytestmark = [pytest.mark.live, pytest.mark.peers]
STREAM = SMALL_MEDIA + "duration: 8s\nclients: [{buffer: 1s}]\nlink: {both: {delay: 15ms}}\n"
OUTAGE = STREAM + "impairments: [{from: 2.5s, to: 4.5s, down: {loss: 100%}}]\n"
TIMER_KINDS = {"late_timer", "late_packets"}


def clean(rig):
    return rig.router_state() == rig.untouched and not any(map(rig.agents, ("origin", "middle", "screen")))


def test_a_scenario_gives_in_the_lab_what_it_gives_here(rig, bench, tmp_path):
    """tests/kernel runs this one on NetEm too."""
    inventory = rig.inventory(timeout="10min" if IN_GUEST else "8s")
    words = "run", write_scenario(tmp_path, OUTAGE, "lab.yaml"), "--inventory", inventory, "--engine", LIVE_ENGINE
    rig.testbed(*words, "--out", tmp_path / "o", "--no-report")
    run, local = tmp_path / "o/runs/run_r1", bench.live(OUTAGE)
    record = json.loads((run / "run.json").read_text())
    assert record["status"] == "done" and record["valid"]
    there = record["clients"]["viewer"]
    assert there["freezes"] == local.measures["freezes"] == 1
    assert there["frozen_s"] == pytest.approx(local.measures["frozen_s"], abs=0.3)
    assert there["packets_lost"] == pytest.approx(local.measures["packets_lost"], rel=0.15)
    assert record["windows"][0]["delay_ms"] == pytest.approx(15, abs=2)
    assert record["router"]["largest_frame_bytes"] <= 1514 and record["media"]["sha256"] == local.record.media["sha256"]
    assert {p.name for p in run.rglob("*")} == {"run.json", *(p.name for p in local.folder.path.rglob("*"))}
    assert {role: host["host"] for role, host in record["hosts"].items()} == {
        "router": "middle",
        "server": "origin",
        "viewer": "screen",
    }
    # All share one clock here, so the true offset is 0.
    assert all(abs(host["clock"]["offset_s"]) <= host["clock"]["within_s"] + 1e-5 for host in record["hosts"].values())
    own = Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip()
    assert {record["congestion_control"], *(host["congestion_control"] for host in record["hosts"].values())} == {own}
    wait_for(lambda: clean(rig), 30)
    if not IN_GUEST:
        assert (
            len(tshark(run / "rtcp.pcap", "ip.src", where="rtcp.xr.bt == 29 && ip.src == 10.0.2.2"))
            == len(table(run / "viewer/feedback.csv"))
            > 0
        )
        secret = (rig.folder / "user.key").read_text().splitlines()[3].encode()
        assert not any(
            secret in p.read_bytes() or b"user.key" in p.read_bytes()
            for p in (tmp_path / "o").rglob("*")
            if p.is_file()
        )


def test_commands_traces_and_media_cross_ssh_whole_and_media_only_once(rig, tmp_path):
    (tmp_path / "trace").write_text("0 0\n9 20\n")
    script = (
        'head -c 5000000 /dev/zero; head -c 5000000 /dev/zero >&2; setsid sleep 987 & echo $$0 > "$out/word"; exit 3'
    )
    client = {"name": "mine", "command": ["sh", "-c", script, "$word"], "exit_ok": 3}
    text = f"{SMALL_MEDIA}duration: 8s\nrepeat: 2\nclients: [{json.dumps(client)}]\nlink: {{down: {{trace: trace}}}}\n"
    path = write_scenario(tmp_path, text + "sweep: {word: ['`id`; rm x']}")
    store = rig.folder / "home of origin/store"
    shutil.rmtree(store, ignore_errors=True)
    words = "--inventory", rig.inventory(), "--out", tmp_path / "o", "--no-report", *ONE_ATTEMPT
    rig.testbed("run", path, *words, untimed=True)
    assert [row["exit_status"] for row in table(tmp_path / "o/summary.csv")] == ["3", "3"]
    files = next(tmp_path.glob("o/runs/*/mine"))
    assert [(files / name).stat().st_size for name in ("stdout.log", "stderr.log")] == [5_000_000] * 2
    assert (files / "word").read_text() == "`id`; rm x\n"
    # The short clip of the check for crossing, and the scenario's. Both came before the first run.
    first = json.loads(next(tmp_path.glob("o/runs/*_r1/run.json")).read_text())
    assert [clip.stat().st_mtime < first["started_unix_s"] for clip in store.glob("*/clip.mp4")] == [True, True]
    assert not any(process.info["cmdline"] == ["sleep", "987"] for process in psutil.process_iter(["cmdline"]))


def test_the_shell_brings_every_byte_and_the_status_and_gives_up_on_silence(rig):
    code = f"""
from pathlib import Path
from testbed.errors import MachineError
from testbed.lab.inventory import load_inventory
from testbed.lab.shell import Shell
shell = Shell(load_inventory(Path({str(rig.inventory())!r})).ssh_of("screen"))
done = shell.run("head -c 5000000 /dev/zero >&2; head -c 5000000 /dev/zero; exit 3", 20)
print(done.status, len(done.output), len(done.errors))
try:
    shell.run("sleep 3", 1)
except MachineError as error:
    print(error)
shell.close()
"""
    said = subprocess.check_output(rig.inside("office", sys.executable, "-c", code), text=True)
    assert said == "3 5000000 5000000\nthe host was silent for 1 s\n"


def test_check_passes_through_a_jump_host_and_finds_traffic_that_goes_round_the_router(rig):
    said = rig.testbed(
        "lab",
        "check",
        "--inventory",
        rig.inventory({"screen": {"ssh": {"host": "10.0.2.2", "jump": "middle"}}}),
        status=3,
    )
    assert "the host key of 10.0.2.2 is not known: ssh-ed25519 SHA256:" in said and "mend: compare it" in said
    with (rig.folder / "known_hosts").open("a") as file:
        file.write("10.0.2.2 " + (rig.folder / "screen.key.pub").read_text())
    inventory = rig.inventory({"screen": {"ssh": {"host": "10.0.2.2", "jump": "middle"}}})
    said = rig.testbed("lab", "check", "--inventory", inventory)
    assert said.count("clock ") == 3 and "NetEm" in said and "crossed the router both ways" in said
    rig.sh(
        "office",
        "echo 1 > /proc/sys/net/ipv4/ip_forward;ip route add 10.0.2.2 via 10.9.3.2; ip route add 10.0.1.2 via 10.9.1.2",
    )
    rig.sh("origin", "ip route add 10.0.2.2 via 10.9.1.1")
    try:
        assert "traffic to it does not cross the router" in rig.testbed(
            "lab", "check", "--inventory", rig.inventory(), status=3
        )
    finally:
        rig.sh("origin", "ip route del 10.0.2.2")


@pytest.mark.parametrize(
    ("changes", "status", "cause"),
    [
        ({"middle": {"interfaces": {"server": "eth0", "client": "eth2"}}}, 2, "eth0 carries this SSH connection"),
        (
            {"middle": {"interfaces": {"server": "eth2", "client": "eth1"}}},
            2,
            "sends 10.0.1.2 through eth1, not through eth2",
        ),
        ({"origin": {"address": "10.0.1.9"}}, 2, "does not have the address"),
        ({"middle": {"python": "/nowhere/python"}}, 3, "testbed lab setup"),
        ({"middle": {"ssh": {"key": "origin.key"}}}, 3, "accepted no key"),
        ({"middle": {"ssh": {"port": 23}}}, 3, "cannot log in"),
    ],
)
def test_a_wrong_inventory_is_refused_before_anything_changes(rig, tmp_path, changes, status, cause):
    said = rig.testbed("run", "quick", "--inventory", rig.inventory(changes), "--out", tmp_path / "o", status=status)
    assert cause in said and not (tmp_path / "o").exists() and rig.router_state() == rig.untouched


def test_a_changed_host_key_is_refused(rig):
    (rig.folder / "wrong").write_text("10.9.2.2 " + (rig.folder / "origin.key.pub").read_text())
    assert "is not the one in" in rig.testbed(
        "run", "quick", "--inventory", rig.inventory(known_hosts="wrong"), status=3
    )


def test_setup_installs_this_code_and_other_code_is_refused(rig, tmp_path):
    inventory = rig.inventory({"screen": {"folder": str(tmp_path / "it's here")}})
    rig.testbed("lab", "setup", "screen", "--inventory", inventory)
    [installed] = tmp_path.glob("*/venv/lib/*/site-packages/testbed/errors.py")
    assert "crossed the router" in rig.testbed("lab", "check", "--inventory", inventory)
    installed.write_text(installed.read_text() + "\n")
    said = rig.testbed("lab", "check", "--inventory", inventory, status=3)
    assert "its agent is version" in said and "testbed lab setup" in said


def cut_the_control_link(rig, campaign):
    rig.sh("office", "ip link set middle down")
    try:
        wait_for(lambda: not rig.shaping(), 8)
        wait_for(lambda: not rig.agents("middle"), 10)
        rig.finish(campaign, status=1, untimed=True)
    finally:
        rig.sh("office", "ip link set middle up")


def kill_the_routers_agent(rig, campaign):
    [session] = (process for process in rig.agents("middle") if process.parent().name().startswith("sshd"))
    for process in [child for child in session.children() if b"to-server" in open_devices(child)] + [session]:
        process.kill()
    wait_for(lambda: not rig.shaping(), 3)
    campaign.kill()


def open_devices(process):
    with suppress(OSError), open(f"/proc/{process.pid}/net/dev", "rb") as table:  # noqa: PTH123
        return table.read()
    return b""


def kill_the_orchestrator(rig, campaign):
    campaign.kill()
    wait_for(lambda: not rig.shaping(), 8)


@pytest.mark.parametrize("mishap", [cut_the_control_link, kill_the_routers_agent, kill_the_orchestrator])
def test_after_a_mishap_the_router_is_clean_and_resuming_gives_each_run_once(rig, tmp_path, mishap, no_figures):
    write_scenario(tmp_path, SMALL_MEDIA + "duration: 2500ms\nrepeat: 3\nlink: {down: {delay: 10ms}}")
    text = f"name: c\nscenarios: [scenario.yaml]\nretries: 0\ninventory: {rig.inventory(timeout='3s')}"
    words = "campaign", "run", write_scenario(tmp_path, text, "campaign.yaml"), "--out", tmp_path / "o"
    campaign = rig.start(*words)
    [first] = wait_for(lambda: list(tmp_path.glob("o/*/test/runs/*/run.json")))
    kept = first.read_bytes()
    wait_for(rig.shaping)
    mishap(rig, campaign)
    wait_for(lambda: clean(rig), 20)
    [summary] = tmp_path.glob("o/*/test/summary.csv")
    assert sum(row["status"] == "done" for row in table(summary)) < 3
    rig.testbed(*words, "--resume", untimed=True)
    assert [(row["run"], row["status"]) for row in table(summary)] == [(f"run_r{n}", "done") for n in (1, 2, 3)]
    assert first.read_bytes() == kept
    wait_for(lambda: clean(rig), 20)


def spoilt_once(rig, tmp_path, text, mishap):
    """The first attempt of a plain run, which the mishap met. All runs must then be completed."""
    words = "run", write_scenario(tmp_path, SMALL_MEDIA + text), "--inventory", rig.inventory(timeout="3s")
    out = tmp_path / "o"
    process = rig.start(*words, "--no-report", "--out", out)
    wait_for(lambda: out.exists() and rig.shaping())
    mishap()
    rig.finish(process, untimed=True)
    wait_for(lambda: clean(rig), 20)
    first, *later = RunFolder(out / "runs/run_r1").record().attempts
    if first["problem_kinds"] and TIMER_KINDS.issuperset(first["problem_kinds"]):
        # The host ended that attempt before the mishap could show.
        raise DisturbedError(first["problem_kinds"])
    assert later and not first["valid"]
    assert TIMER_KINDS.issuperset(later[-1]["problem_kinds"])
    return first


def test_a_host_that_is_away_for_some_seconds_costs_a_retry_and_no_run(rig, tmp_path):
    def away():
        rig.sh("office", "ip link set screen down; sleep 6; ip link set screen up")

    first = spoilt_once(rig, tmp_path, "duration: 3s\nrepeat: 3", away)
    assert first["problem_kinds"] == ["host_lost"] and "screen" in first["problems"][0]


@pytest.mark.parametrize("protocol", ["rtsp", "dash"])
def test_an_interface_that_goes_down_makes_the_run_invalid(rig, tmp_path, protocol):
    def flap():
        rig.sh("screen", "ip link set eth1 down; sleep 3; ip link set eth1 up; ip route add 10.0.1.0/24 via 10.0.2.1")

    first = spoilt_once(rig, tmp_path, f"duration: 6s\nserver: {{protocol: {protocol}}}", flap)
    assert "interface_down" in first["problem_kinds"]


@pytest.mark.parametrize(
    ("host", "interface", "lasts_s", "place"),
    [
        ("middle", "eth2", 0.3, r"\d+ packets were lost, and the link dropped 0"),
        ("middle", "eth2", 6, "lost after the router"),
        ("origin", "eth1", 6, "lost before the router"),
    ],
)
def test_loss_in_the_labs_own_network_makes_the_run_invalid(rig, tmp_path, host, interface, lasts_s, place):
    """A neighbour with a wrong address loses every frame, and no interface shows it."""
    neighbour = f"{'10.0.2.2' if host == 'middle' else '10.0.1.1'} dev {interface}"

    def lose():
        rig.sh(host, f"ip neigh replace {neighbour} lladdr 2:0:0:0:0:1; sleep {lasts_s}; ip neigh del {neighbour}")

    first = spoilt_once(rig, tmp_path, "duration: 6s", lose)
    texts = dict(zip(first["problem_kinds"], first["problems"], strict=True))
    assert re.search(place, texts["lost_outside_link"])


def test_a_folder_with_an_empty_file_is_served_and_no_hosts_cache_is_pruned_meanwhile(rig, tmp_path):
    clip = cache.prepare(cache.recipe_for(Media.model_validate({"size": "64x48"}), 2))
    shutil.copytree(packaging.package([clip], 1, 20), tmp_path / "site")
    (tmp_path / "site/empty").touch()
    path = write_scenario(tmp_path, "duration: 6s\nserver: {protocol: dash, folder: site}")
    process = rig.start("run", path, "--inventory", rig.inventory(), "--out", tmp_path / "o", "--no-report")
    [kept] = wait_for(lambda: list(rig.folder.glob("home of origin/store/[0-9a-f]*/file/empty")))
    there = os.environ | {"TESTBED_CACHE": str(rig.folder / "home of origin")}
    assert "in use" in command("cache", "prune", "--older-than", "0s", env=there, status=3, cold=True).stderr
    assert "own network is found only for RTP" in rig.finish(process, untimed=True)
    assert table(tmp_path / "o/summary.csv")[0]["startup_s"]
    wait_for(lambda: clean(rig), 20)
    command("cache", "prune", "--older-than", "0s", env=there)
    assert not kept.exists()


def test_two_campaigns_never_use_one_router_at_once(rig, tmp_path):
    words = "run", write_scenario(tmp_path, SMALL_MEDIA + "duration: 5min"), "--inventory", rig.inventory(timeout="3s")
    first = rig.start(*words, "--out", tmp_path / "a")
    wait_for(lambda: (tmp_path / "a").exists() and rig.shaping())
    said = rig.testbed(*words, "--out", tmp_path / "b", status=3)
    assert f"(process {first.pid})" in said and "the router is in use by" in said
    assert rig.shaping() and first.poll() is None
    began_s = time.monotonic()
    first.terminate()
    rig.finish(first, status=130)
    wait_for(lambda: clean(rig), 20)
    assert time.monotonic() - began_s < 20


def test_workers_on_the_inventorys_hosts_give_the_local_summary_behind_tls(rig, tmp_path):
    worker = {"roles": "worker", "address": None, "interfaces": None}
    inventory = rig.inventory(dict.fromkeys(("origin", "middle", "screen"), worker))
    path = write_scenario(tmp_path, SMALL_MEDIA + "duration: 20s\nrepeat: 20\nlink: {down: {loss: 2%}}")
    words = "run", path, "--engine", "virtual", "--no-report", "--out"
    process = rig.start(*words, tmp_path / "spread", "--inventory", inventory)
    wait_for((tmp_path / "spread").exists)
    process.send_signal(signal.SIGSTOP)
    try:
        listening = [line.split()[3] for line in rig.sh("office", "ss -Hltn").splitlines()]
        [port] = (address.rpartition(":")[2] for address in listening if not address.startswith("127."))
    finally:
        process.send_signal(signal.SIGCONT)
    stranger = f"""
import socket, ssl
context = ssl.create_default_context()
context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
try:
    print(context.wrap_socket(socket.create_connection(("10.9.1.1", {port}), 20)).recv(1))
except OSError as error:
    print("turned away", error)
"""
    assert subprocess.check_output(rig.inside("origin", sys.executable, "-c", stranger), text=True).startswith(
        ("turned away", "b''")
    )
    rig.finish(process)
    rig.testbed(*words, tmp_path / "here")
    assert (tmp_path / "spread/summary.csv").read_bytes() == (tmp_path / "here/summary.csv").read_bytes()
    wait_for(lambda: clean(rig), 20)


@pytest.mark.draws
def test_a_web_player_and_a_watched_one_play_on_a_lab_host(rig, tmp_path):
    need("chromium", "npm", "Xvfb", "ffplay")
    clients = [{"player": "hlsjs"}, {"command": ["ffplay", "$url"], "watch": "screen"}]
    text = f"duration: 6s\nserver: {{protocol: hls}}\nclients: [$who]\nsweep: {{who: {json.dumps(clients)}}}"
    path = write_scenario(tmp_path, SMALL_MEDIA + text)

    def run(library, status):
        """The hosts have no way to npm."""
        (python := tmp_path / "python").write_text(f'#!/bin/sh\nTESTBED_HLSJS={library} exec {sys.executable} "$@"')
        python.chmod(0o755)
        inventory = rig.inventory({"screen": {"python": str(python)}})
        words = "run", path, "--inventory", inventory, "--out", tmp_path / "o", "--no-report"
        return rig.testbed(*words, *ONE_ATTEMPT, status=status, untimed=True)

    assert "screen: TESTBED_HLSJS names no file" in run("/nowhere", 3)
    run(hlsjs.find.__self__.script(), 0)
    rows = table(tmp_path / "o/summary.csv")
    assert len(rows) == len(list(tmp_path.glob("o/runs/*/viewer/last.jpg"))) == 2
    assert all(float(row["startup_s"]) < 6 and float(row["shown_kbps"]) > 0 for row in rows)
    wait_for(lambda: clean(rig), 30)


@pytest.mark.parametrize(
    ("text", "said"),
    [("server: {outside: true}", "`server.outside`"), ("clients: [{page: a.html}]", "the `page` of viewer is a file")],
)
def test_what_means_something_only_on_this_machine_is_refused_by_name(rig, tmp_path, text, said):
    (tmp_path / "a.html").touch()
    path = write_scenario(tmp_path, f"{SMALL_MEDIA}duration: 5s\n{text}")
    assert said in rig.testbed("run", path, "--inventory", rig.inventory(), "--out", tmp_path / "o", status=2)


@pytest.mark.draws
def test_a_call_crosses_a_labs_router_and_has_its_senders_statistics(rig, tmp_path):
    need("chromium")
    text = "duration: 4s\nserver: {protocol: webrtc}\nmedia: {size: 160x90}\nlink: {down: {delay: 80ms}}"
    words = "--inventory", rig.inventory(), "--out", tmp_path / "o", "--no-report"
    rig.testbed("run", write_scenario(tmp_path, text), *words, *ONE_ATTEMPT, untimed=True)
    [row], seconds = table(tmp_path / "o/summary.csv"), table(tmp_path / "o/runs/run_r1/viewer/call.csv")
    assert 80 < float(row["latency_ms"]) < 1000 and any(second["target_kbps"] for second in seconds)
    assert list(tmp_path.glob("o/runs/run_r1/viewer/stills/*.jpg"))
    wait_for(lambda: clean(rig), 30)


def test_a_rule_takes_its_helper_and_its_data_to_the_host(rig, tmp_path):
    text = rule_text(
        f"assert not helper.__file__.startswith('{tmp_path}/a/')", "return helper.RUNG", top="import helper"
    )
    write(tmp_path, FOLDERS | {"a/mine.py": text})
    path = write_scenario(tmp_path, DASH + "clients: [{abr: 'a/mine.py:Mine'}]", "lab.yaml")
    words = "run", path, "--inventory", rig.inventory(), "--retries", "0", "--no-report", "--out", tmp_path / "o"
    rig.testbed(*words, untimed=True)
    assert float(table(tmp_path / "o/summary.csv")[0]["shown_kbps"]) > 90
