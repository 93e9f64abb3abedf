"""Calls across the link: against Chromium's own counts, from MediaMTX, and in an application of somebody else's."""

import json
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path
from statistics import fmean, quantiles

import pytest

from testbed.results.run import RunFolder
from tests.interop.calls import MEDIAMTX, busy_loops, gaps_of, mediamtx, paired
from tests.support import (
    ONE_ATTEMPT,
    ROOT,
    alive,
    command,
    command_lines,
    need,
    need_namespaces,
    started,
    table,
    wait_for,
    write_scenario,
)

pytestmark = [pytest.mark.live, pytest.mark.peers, pytest.mark.draws]

SMALL = "media: {codec: vp8, size: 320x180, fps: 15, bitrate: 300kbit}"
CALL = "server: {protocol: webrtc}"
TWO_PARTY = {"command": [sys.executable, str(ROOT / "tests/programs/two_party.py")], "port": 8000}
PARTY = {"page": "http://$server:8000/", "script": "join.py:join"}


@pytest.fixture(autouse=True)
def browser(tmp_path):
    need("chromium")
    need_namespaces()
    (tmp_path / "join.py").write_text("def join(page):\n    page.click('#join')\n")


@pytest.fixture
def whep(tmp_path):
    need("ffmpeg", str(MEDIAMTX))
    return lambda *words, **keys: f"server: {json.dumps(mediamtx(tmp_path, *words, **keys))}"


def latencies_ms(run, client):
    return [event["latency_ms"] for event in run.events("presented", client) if event["latency_ms"]]


@pytest.mark.alone
def test_through_a_step_the_rate_follows_and_freezes_are_those_that_chromium_counts(bench):
    run = bench.live(
        CALL,
        """
        duration: 20s
        media: {codec: vp8, size: 480x270, fps: 30, bitrate: 1500kbit, audio: 20kbit}
        link: {down: {rate: 1000kbit, queue: 300ms, delay: 25ms}, up: {delay: 25ms}}
        impairments: [{from: 5s, to: 10s, down: {rate: 400kbit}}, {from: 17.2s, to: 17.8s, down: {loss: 100%}}]
        """,
    )
    host = run.folder.host("viewer")
    targets = {int(row.time_s): row.target_kbps for row in host.call()}
    frozen_s, theirs_s = run.measures["frozen_s"], sum(row.browser_frozen_s or 0 for row in host.call())
    # We have each freeze that Chromium counts, and it counts each of ours that is well over its limit.
    apart_s = sum(abs(theirs - ours) for theirs, ours in paired(run.events(), host.call()))
    surely_s = sum(gap_s for gap_s, limit_s in gaps_of(run.events()) if gap_s > 1.2 * max(0.2, limit_s))
    print(targets, f"frozen {frozen_s:.2f} s; Chromium {theirs_s:.2f}, whose freezes are {apart_s:.2f} from ours")
    low = min(targets[second] for second in range(6, 11))
    assert low < 400 and max(targets.values()) < 1200 and max(targets[second] for second in range(14, 17)) > 1.15 * low
    assert max(targets[second] for second in range(2, 5)) > 500
    assert 0.5 < surely_s <= frozen_s + 0.01 and theirs_s > surely_s - 0.3 and apart_s < 0.3
    assert len(host.stills()) > 20 and max(row.rtt_ms or 0 for row in host.receptions()) > 100


@pytest.mark.alone
def test_two_calls_are_valid_at_once_and_100_ms_more_of_delay_is_as_much_latency(bench):
    """Without sound, for which a browser holds the pictures back by steps of 50 ms or so.

    Each browser may still begin to hold one picture more, at a time of its own. So the lowest deciles are compared.
    """
    clients = "clients: [{name: near}, {name: far, link: {down: {delay: 100ms}}}]"
    silent = SMALL.replace("}", ", audio: none}")
    run = bench.live("duration: 6s\nlink: {both: {delay: 10ms}}", silent, CALL, clients)
    near, far = (quantiles(latencies_ms(run, name), n=10)[0] for name in ("near", "far"))
    assert 10 < near < 150 and far - near == pytest.approx(100, abs=40)
    for name, measures in run.record.clients.items():
        assert measures["latency_ms"] == pytest.approx(fmean(latencies_ms(run, name)), abs=1)
    assert {event["codec"] for event in run.events("segment", "far")} == {"vp8"}


@pytest.mark.alone
def test_a_call_beside_busy_loops_is_invalid(bench):
    with busy_loops(2 * len(os.sched_getaffinity(0))):
        record = bench.once("duration: 6s", SMALL, CALL).record
    overloaded = {"browser_overload", "host_stall", "slow_receiver", "slow_sender"}
    assert not record.valid and overloaded.intersection(record.problem_kinds), record.problems


@pytest.mark.alone
def test_a_two_party_application_is_measured_both_ways_and_reported(tmp_path):
    keys = f"server: {json.dumps(TWO_PARTY | PARTY)}\nclients: [{json.dumps(PARTY)}]"
    link = "link: {down: {delay: 150ms, rate: 2Mbit}, up: {delay: 5ms}}"
    path = write_scenario(tmp_path, ("duration: 7s", SMALL.replace("codec: vp8, ", ""), keys, link))
    command("run", path, "--out", out := tmp_path / "o")
    [summary], seconds = table(out / "summary.csv"), table(out / "runs/run_r1/viewer/call.csv")
    # The browser's own guess would be half of the round trip, 78 ms, and the time at both ends.
    assert float(summary["latency_ms"]) > 155 and float(summary["mos"]) > 1
    assert {row["direction"] for row in seconds if row["sent_kbps"] and row["received_kbps"]} == {"down", "up"}
    assert "From capture to screen takes" in (out / "report.html").read_text()


def test_a_call_between_two_clients_is_said_to_miss_the_link(bench):
    clients = json.dumps([PARTY | {"name": name} for name in "ab"])
    server = json.dumps(TWO_PARTY | {"protocol": "webrtc", "url": "http://$server:8000/"})
    record = bench.once(f"duration: 6s\nserver: {server}\nclients: {clients}", SMALL).record
    assert "link_bypassed" in record.warning_kinds, record.problems


@pytest.mark.alone
def test_mediamtx_is_played_by_whep_at_the_rate_that_ffmpeg_made(bench, whep):
    run = bench.live("duration: 6s", whep(login="me:s3cret@"))
    segments = run.events("segment")
    assert {(event["codec"], event["width"], event["height"]) for event in segments} == {("h264", 320, 180)}
    assert fmean(event["bitrate_kbps"] for event in segments[1:]) == pytest.approx(400, rel=0.25)
    assert run.measures["mos"] > 1 and run.folder.host("viewer").receptions()
    assert "s3cret" not in json.dumps([run.events(), run.record.warnings])


@pytest.mark.parametrize(
    ("keys", "kind", "cause"),
    [
        ({"login": "me:wrong@"}, "http_error", "says 401"),
        (
            {"login": "me:s3cret@", "webrtcLocalUDPAddress": "127.0.0.1:8189"},
            "cannot_connect",
            "ICE failed: nothing answers at 127.0.0.1:8189 (udp)",
        ),
    ],
    ids=["refused", "ice"],
)
def test_a_call_that_cannot_be_made_ends_the_run_with_the_cause(tmp_path, whep, keys, kind, cause):
    path = write_scenario(tmp_path, ("duration: 10min", whep(**keys)))
    done = command("run", path, "--out", tmp_path / "o", "--no-report", *ONE_ATTEMPT, status=1, untimed=True)
    assert RunFolder(tmp_path / "o/runs/run_r1").record().outcome("viewer").kind == kind
    assert cause in done.stdout + done.stderr


def test_a_codec_that_the_browser_lacks_is_named_with_those_that_it_has(tmp_path):
    (wrapper := tmp_path / "chromium").write_text(
        f'#!/bin/sh\nexec {shutil.which("chromium")} "$@" --disable-features=OpenH264SoftwareEncoder\n'
    )
    wrapper.chmod(0o755)
    path = write_scenario(tmp_path, ("duration: 6s", SMALL.replace("vp8", "h264"), CALL))
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    words = "run", path, "--out", tmp_path / "o", "--no-report", *ONE_ATTEMPT
    done = command(*words, env=environment, status=1, untimed=True)
    # Both ends lack it, and either may say so first.
    assert re.search(r"cannot (en|de)code h264 \(.*: vp8, vp9, av1\)", done.stdout + done.stderr)


def test_after_kill_9_no_browser_of_a_call_is_left(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", temporary := tempfile.mkdtemp())
    path = write_scenario(tmp_path, ("duration: 5min", SMALL, CALL))
    with started("run", path, "--out", tmp_path / "o") as victim:

        def both_ends():
            words = command_lines(victim)
            return list(words) * (sum("video_capture" in line or "audio.mojom" in line for line in words.values()) >= 3)

        children = wait_for(both_ends)
    wait_for(lambda: not alive(children), 10)
    Path(temporary, "qoe-testbed-scratch").rmdir()
    Path(temporary).rmdir()


def test_a_dead_link_is_a_result(bench):
    run = bench.untimed("duration: 3s\nlink: {down: {loss: 100%}}", SMALL, CALL)
    assert (run.record.status, run.measures["mos"]) == ("done", 1), run.record.problems
    assert (run.record.outcome("viewer").name, run.record.outcome("viewer").by_link) == ("not_started", True)
