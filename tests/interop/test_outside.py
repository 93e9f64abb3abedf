"""`server.outside` and `testbed shell`, as an ordinary user, on a machine of the test's own that has no route out."""

import json
import os
import pty
import re
import select
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from testbed.engines.live.players import hlsjs
from testbed.results.run import RunFolder
from tests.interop.island import ADDRESS, AS_ORDINARY_USER, LOOPBACK_PORT, NAME, island
from tests.streaming.packages import ffmpeg, make_film
from tests.support import (
    LIVE_ENGINE,
    ONE_ATTEMPT,
    SMALL_MEDIA,
    TESTBED,
    alive,
    assert_status,
    need,
    table,
    wait_for,
    write_scenario,
)

pytestmark = [pytest.mark.live, pytest.mark.peers]

CURL = ["curl", "--noproxy", "*", "--silent", "--show-error"]
SPEED = ["--output", "/dev/null", "--write-out", "%{size_download} %{time_starttransfer} %{time_total}"]
# TCP payload for each byte on the link.
GOODPUT = 1448 / 1514


@pytest.fixture
def machine(tmp_path):
    (tmp_path / "hello").write_text("hello\n")
    with island(tmp_path) as made:
        yield made


def fetching(**words):
    return [{"name": name, "command": [*CURL, *more], "exit_ok": [0, 6, 7]} for name, more in words.items()]


def run(machine, *text, untimed=False):
    path = write_scenario(machine.folder, text)
    flags = ONE_ATTEMPT if untimed else ()
    done = machine.testbed("run", path, "--engine", LIVE_ENGINE, "--out", "o", "--no-report", *flags)
    assert_status(done.returncode, 0, machine.folder / "o", done.stdout + done.stderr, untimed)
    return {row["client"]: row for row in table(machine.folder / "o/summary.csv")}, machine.folder / "o/runs/run_r1"


def test_a_download_from_the_loopback_gets_the_rate_that_was_asked(machine):
    """tests/kernel runs this one on NetEm too."""
    (machine.folder / "big").write_bytes(bytes(5_000_000))
    clients = fetching(viewer=[*SPEED, f"http://$host:{LOOPBACK_PORT}/big"])
    link = "link: {both: {delay: 5ms}, down: {rate: 8Mbit}}"
    _, folder = run(machine, "duration: 20s\nserver: {outside: true}", link, f"clients: {json.dumps(clients)}")
    size, first_s, last_s = map(float, (folder / "viewer/stdout.log").read_text().split())
    assert size == 5_000_000 and size * 8 / GOODPUT / (last_s - first_s) == pytest.approx(8e6, rel=0.03)


@pytest.mark.parametrize("outside", [False, True])
def test_a_client_reaches_this_machines_servers_only_if_asked(machine, outside):
    addresses = {"name": NAME, "number": ADDRESS, "loopback": f"198.19.0.1:{LOOPBACK_PORT}"}
    clients = fetching(**{name: [f"http://{address}/hello"] for name, address in addresses.items()})
    clients += fetching(closed=[f"http://{NAME}:81/"], own=[f"http://127.0.0.1:{LOOPBACK_PORT}/hello"])
    server = f"server: {json.dumps({'outside': True} if outside else {})}"
    rows, folder = run(machine, SMALL_MEDIA, "duration: 20s", server, f"clients: {json.dumps(clients)}", untimed=True)
    reached = {name for name in rows if (folder / name / "stdout.log").read_text() == "hello\n"}
    assert reached == (set(addresses) if outside else set())
    assert outside == ("outside is on" in machine.testbed("check", "scenario.yaml").stdout)
    assert not outside or rows["closed"]["exit_status"] == "7"


@pytest.mark.draws
def test_a_page_and_the_built_in_player_use_a_service_by_its_name(machine):
    need("chromium")
    film = make_film(machine.folder / "film.mp4", seconds=12)
    ffmpeg(machine.folder, "-i", film, "-map 0:v:0 -c copy -f hls -hls_list_size 0 -hls_segment_type fmp4 film.m3u8")
    (machine.folder / "watch.html").write_text('<video autoplay src="film.m3u8"></video>')
    clients = [{"name": "page", "page": f"http://{NAME}/watch.html"}, {"name": "own"}]
    server = {"protocol": "hls", "outside": True, "url": f"http://{NAME}/film.m3u8"}
    text = f"duration: 6s\nserver: {json.dumps(server)}\nclients: {json.dumps(clients)}"
    rows, _ = run(machine, text, "link: {both: {delay: 100ms}}")
    # A look-up, a handshake and three requests, one after the other, take five round trips.
    assert all(1 <= float(row["startup_s"]) < 5 and float(row["mos"]) >= 1 for row in rows.values()), rows


@pytest.mark.draws
@pytest.mark.parametrize(("query", "outcome"), [("", "start_failure"), ("?api=$host", "played")])
def test_a_remote_playlist_reaches_the_loopback_only_if_the_scenario_names_it(machine, query, outcome):
    need("chromium", "npm")
    hlsjs.find(fetch=True)
    film = make_film(machine.folder / "film.mp4")
    segments = f"-hls_base_url http://198.19.0.1:{LOOPBACK_PORT}/"
    ffmpeg(machine.folder, "-i", film, "-map 0:v:0 -c copy -f hls -hls_list_size 0", segments, "film.m3u8")
    server = {"protocol": "hls", "outside": True, "url": f"http://{NAME}/film.m3u8{query}"}
    text = f"duration: 3s\nserver: {json.dumps(server)}\nclients: [{{player: hlsjs}}]"
    machine.testbed("run", write_scenario(machine.folder, text), "--out", "o", "--no-report", *ONE_ATTEMPT)
    assert RunFolder(machine.folder / "o/runs/run_r1").record().outcome("viewer").name == outcome


def test_after_kill_9_no_browser_screen_or_gateway_is_left(machine):
    need("chromium", "Xvfb", "ffplay")
    (machine.folder / "page.html").write_text("<video autoplay></video>")
    clients = [{"name": "a", "page": "page.html"}, {"name": "b", "command": ["ffplay", "$url"], "watch": "screen"}]
    text = f"duration: 5min\nserver: {{outside: true}}\nclients: {json.dumps(clients)}"
    path = write_scenario(machine.folder, (SMALL_MEDIA, text))
    temporary = Path(tempfile.mkdtemp())
    words = *AS_ORDINARY_USER, *TESTBED, "run", path, "--out", "o"
    victim = machine.start(*words, env=os.environ | {"TMPDIR": str(temporary)})

    def all_there():
        children = alive(psutil.Process(victim.pid).children(recursive=True))
        names = {child.info["name"] for child in psutil.process_iter(["name"]) if child in children}
        return children * ({"chromium", "Xvfb", "ffplay"} <= names)

    children = wait_for(all_there)
    victim.kill()
    wait_for(lambda: not alive(children), 10)
    assert len(machine.run("ip", "-o", "link").stdout.splitlines()) == 1
    (temporary / "qoe-testbed-scratch").rmdir()
    temporary.rmdir()


def test_a_command_keeps_its_folder_environment_and_streams_and_gives_its_status(machine):
    need("ping")
    script = f"""
        echo "$(id -u) $(pwd) $DISPLAY $(cat)"
        curl --noproxy '*' -s -w '%{{time_connect}}\\n' "$TESTBED_HOST:{LOOPBACK_PORT}/hello"
        ping -c1 198.18.0.1 >/dev/null && exit 7
    """
    words = "shell", "--set", "link.both.delay=100ms", "--", "sh", "-c", script
    done = machine.testbed(*words, input="piped", env=os.environ | {"DISPLAY": ":77"})
    kept, fetched, connect_s = done.stdout.splitlines()
    assert (done.returncode, kept, fetched) == (7, f"1000 {machine.folder} :77 piped", "hello"), done.stderr
    assert 0.2 <= float(connect_s) < 1 and re.search(r"down: .* 1\d\d\.\d ms across on average", done.stderr)
    missing = machine.testbed("shell", "--", "no-such-program")
    assert missing.returncode == 127 and "cannot run no-such-program" in missing.stderr


def test_udp_crosses_both_ways_and_the_far_end_is_known_by_its_own_address(machine):
    echo = "import socket as s; h = s.socket(2, 2); h.bind(('', 7000)); print(flush=True); h.sendto(*h.recvfrom(9000))"
    ask = f"import socket as s; h = s.socket(2, 2); h.settimeout(20); h.sendto(bytes(4000), ('{ADDRESS}', 7000))"
    machine.start(sys.executable, "-c", echo, stdout=-1).stdout.readline()
    done = machine.testbed("shell", "--", sys.executable, "-c", ask + "; d, a = h.recvfrom(9000); print(len(d), *a)")
    assert done.stdout == f"4000 {ADDRESS} 7000\n", done.stderr


@pytest.mark.parametrize("shell", ["/bin/bash", "/bin/sh"])
def test_a_shell_has_the_terminal_and_ctrl_c_ends_only_its_job(machine, shell):
    keyboard, terminal = pty.openpty()
    environment = os.environ | {"SHELL": shell, "HOME": str(machine.folder)}
    words = "setsid", "--ctty", "--wait", *AS_ORDINARY_USER, *TESTBED, "shell"
    process = machine.start(*words, stdin=terminal, stdout=terminal, stderr=terminal, env=environment)
    shown = bytearray()

    def answer(typed, awaited):
        os.write(keyboard, typed)
        while awaited not in shown:
            assert select.select([keyboard], (), (), 60)[0], shown
            shown.extend(os.read(keyboard, 4096))

    try:
        answer(b"", b"behind the link")
        answer(b"sh -c 'echo $((40 + 2)) $TESTBED_HOST; exec sleep 300'\n", b"42 198.19.0.1")
        answer(b"\x03", b"^C")
        answer(b"echo status $?\n", b"status 130")
        answer(b"exit 5\n", b"dropped by the queue")
        assert process.wait(60) == 5 and b"job control" not in shown and b"Traceback" not in shown
    finally:
        os.close(keyboard)
        os.close(terminal)


def test_the_gateway_and_the_client_use_cubic_for_an_ordinary_user(machine):
    """`ss` looks into the namespaces while a download is held up by a slow link."""
    need("ss")
    (machine.folder / "big").write_bytes(bytes(5_000_000))
    clients = fetching(viewer=[*SPEED, f"http://$host:{LOOPBACK_PORT}/big"])
    text = (
        f"duration: 60s\nserver: {{outside: true}}\nclients: {json.dumps(clients)}\nlink: {{down: {{rate: 200kbit}}}}"
    )
    words = "run", write_scenario(machine.folder, text), "--engine", LIVE_ENGINE, "--out", "o", *ONE_ATTEMPT
    process = psutil.Process(machine.start(*AS_ORDINARY_USER, *TESTBED, *words).pid)

    def both_ends():
        found = {}
        for child in process.children(recursive=True):
            inside = ["nsenter", f"--target={child.pid}", "--user", "--net", "--preserve-credentials"]
            listing = [*inside, "ss", "-tiHOn", "state", "established", "dst", "198.18.0.0/15"]
            for line in subprocess.run(listing, capture_output=True, text=True).stdout.splitlines():
                _, _, address, _, algorithm, *_ = line.split()
                found[address] = algorithm
        return found if len(found) == 2 else None

    assert list(wait_for(both_ends).values()) == ["cubic", "cubic"]
