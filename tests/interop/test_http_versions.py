"""HTTP/2 and HTTP/3 from Caddy to Chromium, as tshark sees them."""

import os
import shutil
from collections import Counter

import pytest

from testbed.results.run import RunFolder
from tests.support import (
    ONE_ATTEMPT,
    SMALL_MEDIA,
    command,
    command_lines,
    need,
    need_namespaces,
    started,
    tshark,
    wait_for,
    write_scenario,
)

pytestmark = [pytest.mark.live, pytest.mark.peers, pytest.mark.draws]
MEDIA = "media: {size: 160x120, fps: 25, ladder: [900kbit]}"


@pytest.fixture(autouse=True)
def programs():
    need("chromium", "npm", "caddy")
    need_namespaces()


@pytest.mark.parametrize(("version", "carrier", "seen"), [("2", "tcp", "tls"), ("3", "quic", "quic")])
def test_the_version_that_was_asked_crosses_the_link_at_its_rate(bench, version, carrier, seen):
    text = f"duration: 8s\ncapture: full\ncongestion_control: reno\nserver: {{http: {version}}}\nvsqm: {{period: 2s}}"
    run = bench.live(text, MEDIA, "clients: [{player: dashjs}]\nlink: {down: {rate: 1500kbit, delay: 10ms}}")
    told = run.record.players["viewer"]
    assert (told["http"], told["transport"]) == (version, carrier) and run.measures["shown_kbps"] > 300
    assert run.folder.host("viewer").feedback()
    waits_s = [told["first_byte_s"] - told["began_s"] for told in run.events("request") if told.get("first_byte_s")]
    assert min(waits_s) > 0.008
    capture, fields = run.folder.full_capture("client"), ("frame.time_epoch", "frame.len", "frame.protocols")
    frames = tshark(capture, *fields, where="ip.src == 198.18.0.1", options=["-d", "tcp.port==8443,tls"])
    assert sum(seen in layers for *_, layers in frames) > 100
    assert {"udp" in layers for *_, layers in frames} == {version == "3"}
    kbits = Counter()
    for time_s, length, _ in frames:
        kbits[int(float(time_s) - run.record.started_unix_s)] += int(length) / 125
    # The player has a buffer to fill, so the link is full for most of the time.
    assert max(int(length) for _, length, _ in frames) <= 1514
    assert sorted(kbits.values())[-3] == pytest.approx(1500, rel=0.05)
    print(version, [round(kbps) for _, kbps in sorted(kbits.items())])


def test_another_version_than_was_asked_fails_the_run(tmp_path):
    """A Caddy that is set never to offer HTTP/2 stands in for whatever could make the browser fall back."""
    (wrapper := tmp_path / "caddy").write_text(f'#!/bin/sh\nsed \'s/, "h2"//\' | {shutil.which("caddy")} "$@"\n')
    wrapper.chmod(0o755)
    path = write_scenario(tmp_path, f"duration: 3s\nserver: {{http: 2}}\n{MEDIA}")
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    done = command("run", path, "--no-report", "--out", tmp_path / "o", env=environment, status=1, cold=True)
    assert RunFolder(tmp_path / "o/runs/run_r1").record().problem_kinds[0] == "http_version"
    assert "it used HTTP/1.1, and HTTP/2 was asked for" in done.stdout + done.stderr


def test_a_caddy_that_is_killed_ends_the_run_at_once_and_is_named(tmp_path):
    path = write_scenario(tmp_path, f"duration: 5min\nserver: {{http: 2}}\n{SMALL_MEDIA}")
    with started("run", path, "--no-report", "--out", tmp_path / "o", *ONE_ATTEMPT) as process:

        def caddies_of_a_playing_run():
            lines = command_lines(process)
            if not any("--type=renderer" in line for line in lines.values()):
                return []
            return [child for child, line in lines.items() if "caddy run" in line]

        wait_for(caddies_of_a_playing_run)[0].kill()
        assert process.wait(60) == 1
    [problem] = RunFolder(tmp_path / "o/runs/run_r1").record().problems
    assert "Caddy was killed by signal 9" in problem
    assert "version" not in problem
