"""Chromium's sandbox, and the rights of the pages that come with the testbed."""

import json
import os
import re
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import sync_playwright

from testbed.engines.live.browser import chromium, own_page
from testbed.results.run import RunFolder
from tests.interop.island import AS_ORDINARY_USER
from tests.streaming.packages import edit, ffmpeg, make_film
from tests.support import (
    ONE_ATTEMPT,
    ROOT,
    SMALL_MEDIA,
    TESTBED,
    assert_status,
    command,
    need,
    need_namespaces,
    program,
    write_scenario,
)

pytestmark = [pytest.mark.live, pytest.mark.peers, pytest.mark.draws]

READS_SANDBOX = """
from pathlib import Path

def read(page, name):
    status = page.context.browser.new_page()
    status.goto("chrome://sandbox")
    status.wait_for_selector("#sandbox-status td")
    Path(__file__).with_name(name).write_text(status.inner_text("body"))
    status.close()

def look(page):
    read(page, "client.txt")

def call(page):
    look(page)
    page.click("#join")

def answer(page):
    read(page, "server.txt")
    page.click("#join")
"""
# As Chromium ends where the kernel gives it no user namespace.
WITHOUT_SANDBOX = """#!/bin/sh
case " $* " in *" --no-sandbox "*) exec {chromium} "$@";; esac
echo "[7:7:0101/120000.000000:FATAL:zygote_host_impl_linux.cc:128] No usable sandbox! Update your kernel." >&2
exit 134
"""


@pytest.fixture(autouse=True)
def browser():
    need("chromium", "npm", "unshare")
    need_namespaces()


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packages")
    film = make_film(folder / "film.mp4", seconds=4)
    (folder / "film.key").write_bytes(bytes(range(16)))
    (folder / "key-info").write_text("film.key\nfilm.key\n")
    hls = "-map 0:v:0 -c copy -f hls -hls_time 1 -hls_playlist_type vod"
    ffmpeg(folder, "-i", film, hls, "-hls_key_info_file key-info locked.m3u8")
    ffmpeg(folder, "-i", film, hls, "open.m3u8")
    ffmpeg(folder, "-i", film, "-map 0:v:0 -c copy -f dash -seg_duration 1 film.mpd")
    return folder


def run_as_ordinary_user(folder, *text):
    words = ["run", write_scenario(folder, text), "--out", folder / "o", "--no-report", *ONE_ATTEMPT]
    done = subprocess.run([*AS_ORDINARY_USER, *TESTBED, *words], capture_output=True, text=True, timeout=200)
    assert_status(done.returncode, 0, folder / "o", done.stdout + done.stderr, untimed=True)


def assert_sandboxed(path):
    status = " ".join(path.read_text().split())
    assert "Layer 1 Sandbox Namespace" in status
    assert "Seccomp-BPF sandbox Yes" in status
    assert "You are adequately sandboxed" in status


def wrapped(folder, script):
    """An environment whose browser is this script."""
    wrapper = folder / "browser"
    wrapper.write_text(script.format(chromium=shutil.which("chromium")))
    wrapper.chmod(0o755)
    return os.environ | {"TESTBED_CHROMIUM": str(wrapper)}


def serving(folder, player, path):
    protocol = "dash" if path.endswith(".mpd") else "hls"
    cdn = program("cdn.py", folder / "cdn.log")
    server = f"server: {{protocol: {protocol}, command: {cdn}, port: 8000, url: 'http://$server:8000/{path}'}}"
    return "duration: 3s", server, f"clients: [{{player: {player}, feedback: none}}]"


def test_an_ordinary_users_page_is_sandboxed(tmp_path, packages):
    shutil.copy(packages / "film.mp4", tmp_path)
    (tmp_path / "index.html").write_text('<video autoplay src="film.mp4"></video>')
    (tmp_path / "sandbox.py").write_text(READS_SANDBOX)
    run_as_ordinary_user(tmp_path, "duration: 4s", "clients: [{page: index.html, script: 'sandbox.py:look'}]")
    assert_sandboxed(tmp_path / "client.txt")


def test_both_ends_of_an_ordinary_users_call_are_sandboxed(tmp_path):
    (tmp_path / "sandbox.py").write_text(READS_SANDBOX)
    application = [sys.executable, str(ROOT / "tests/programs/two_party.py")]
    server = {"command": application, "port": 8000, "page": "http://$server:8000/", "script": "sandbox.py:answer"}
    client = {"page": "http://$server:8000/", "script": "sandbox.py:call"}
    media = "media: {size: 320x180, fps: 15, bitrate: 300kbit}"
    run_as_ordinary_user(
        tmp_path, "duration: 5s", media, f"server: {json.dumps(server)}", f"clients: [{json.dumps(client)}]"
    )
    assert_sandboxed(tmp_path / "client.txt")
    assert_sandboxed(tmp_path / "server.txt")


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (WITHOUT_SANDBOX, "sandbox cannot start: No usable sandbox! Update your kernel."),
        ('#!/bin/sh\nexec {chromium} --no-sandbox "$@"\n', "does not report its sandbox on"),
    ],
    ids=["cannot start", "a wrapper turns it off"],
)
def test_without_a_sandbox_a_page_is_refused(tmp_path, script, cause):
    path = write_scenario(tmp_path, "duration: 2s\nclients: [{page: 'http://$server:8000/'}]")
    done = command("run", path, "--out", tmp_path / "o", env=wrapped(tmp_path, script), status=3)
    assert cause in done.stderr
    assert "TESTBED_CHROMIUM_SANDBOX=off" in done.stderr
    assert not (tmp_path / "o/runs").exists()


@pytest.mark.parametrize("is_third_party", [True, False], ids=["turned off by name", "the testbed's own media"])
def test_a_run_without_the_sandbox_says_so(tmp_path, packages, is_third_party):
    environment = wrapped(tmp_path, WITHOUT_SANDBOX)
    source = SMALL_MEDIA
    if is_third_party:
        environment["TESTBED_CHROMIUM_SANDBOX"] = "off"
        source = f"server: {{protocol: dash, folder: {packages}}}"
    path = write_scenario(tmp_path, ("duration: 2s", source, "clients: [{player: dashjs}]"))
    command("run", path, "--out", tmp_path / "o", "--no-report", *ONE_ATTEMPT, env=environment, untimed=True)
    record = RunFolder(tmp_path / "o/runs/run_r1").record()
    assert record.players["viewer"]["player"].endswith("without its sandbox")


def test_a_playlist_cannot_make_a_shipped_player_read_local_files(bench, packages):
    shutil.copy(packages / "open.m3u8", bench.folder)
    edit(bench.folder / "open.m3u8", r"open(\d)\.ts", rf"{packages.as_uri()}/open\1.ts")
    run = bench.once(*serving(bench.folder, "hlsjs", "open.m3u8"))
    assert not run.events("segment")
    assert run.record.outcome("viewer").name == "start_failure"
    assert "file:///" in run.record.outcome("viewer").cause


@pytest.mark.parametrize(("player", "path"), [("dashjs", "film.mpd"), ("shaka", "locked.m3u8")])
def test_a_shipped_player_follows_a_redirect_to_a_server_without_cors_and_sends_nothing_more(
    bench, packages, player, path
):
    """Shaka decrypts with Web Crypto, which only a secure context has."""
    shutil.copytree(packages, bench.folder, dirs_exist_ok=True)
    run = bench.untimed(*serving(bench.folder, player, f"moved/{path}"))
    assert run.record.outcome("viewer").name == "played"
    for request in run.events("request"):
        if request["status"] == 200 and request["track"] != "index":
            assert request["bytes"] == (packages / request["url"].rpartition("/")[2]).stat().st_size
    log = [line.split() for line in (bench.folder / "cdn.log").read_text().splitlines()]
    assert min(float(time_s) for time_s, *_ in log) >= run.record.started_unix_s
    requests = [(port, method, target) for _, port, method, target in log if method != "connect"]
    assert requests[:2] == [("8000", "GET", f"/moved/{path}"), ("8001", "GET", f"/{path}")]
    for port, method, target in requests[2:]:
        assert (port, method) in (("8001", "GET"), ("8001", "HEAD"))
        assert (packages / target.lstrip("/")).is_file()


def test_a_shipped_page_reads_any_status_from_a_private_address_and_sends_only_its_first_preflight():
    methods = []

    class Cdn(BaseHTTPRequestHandler):
        def do_GET(self):
            methods.append(self.command)
            self.send_response(int(self.path[1:]) if self.command == "GET" else 501)
            self.end_headers()

        do_OPTIONS = do_GET

    origin = "https://localhost"
    fetch = "async (url) => (await fetch(url, {headers: {'CMCD-Request': 'su'}})).status"
    with ThreadingHTTPServer(("127.0.0.1", 0), Cdn) as server, sync_playwright() as playwright:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        flags = [*chromium.FLAGS, *own_page.flags_for(origin)]
        page = playwright.chromium.launch(executable_path=chromium.find(False), args=flags).new_page()
        own_page.load(page, origin, "")
        own_page.allow_other_origins(page)
        statuses = [page.evaluate(fetch, f"http://127.0.0.1:{server.server_port}/{code}") for code in (200, 404, 522)]
        server.shutdown()
    assert statuses == [200, 404, 522]
    assert methods == ["OPTIONS", "GET", "GET", "GET"]


def test_doctor_starts_the_browser_and_reports_its_sandbox():
    assert re.search(r"ok  browser +\S+ starts, and its sandbox is on", command("doctor").stdout)
