"""Live runs on a host that holds one process up."""

import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import psutil
import pytest

from testbed.engines.endpoints import make_player
from testbed.engines.live import local_host
from testbed.engines.this_machine import Engines
from testbed.engines.verdict import TIMER_LIMIT_S, SpoiltError
from testbed.streaming.endpoint import PLAYER_PORTS, SERVER_PORTS
from tests.attempts import DisturbedError
from tests.support import (
    LIVE_ENGINE,
    SMALL_MEDIA,
    Run,
    assert_status,
    need_namespaces,
    require_valid,
    started,
    wait_for,
    write_scenario,
)

pytestmark = [pytest.mark.live, pytest.mark.peers]
# The buffer is shorter than the stop, so that a player which went by its own clock would freeze.
STREAM = SMALL_MEDIA + "duration: 6s\nrtcp_interval: reduced\nlink: {both: {delay: 10ms}}\n"
PORTS = {"viewer": PLAYER_PORTS[0], "server": SERVER_PORTS[0]}


@pytest.fixture(autouse=True)
def namespaces():
    need_namespaces()


def agents(parent, role):
    """Those of this role that have seen more than a second of media."""
    found = []
    for child in parent.children(recursive=True):
        with suppress(OSError, psutil.Error):
            net, spaces = Path(f"/proc/{child.pid}/net"), Path(f"/proc/{child.pid}/maps").read_text()
            rows = [line.split() for line in (net / "dev").read_text().splitlines()[2:]]
            is_it = "socket:" in spaces if role == "router" else f":{PORTS[role]:04X} " in (net / "udp").read_text()
            found += [child] * (is_it and any(int(row[2]) + int(row[10]) > 100 for row in rows))
    return found


def hold_up(parent, role, stop_s=0.3, is_over=bool):
    """A busy host may end the try first."""
    wait_for(lambda: is_over() or agents(parent, role))
    for agent in agents(parent, role)[:1]:
        with suppress(psutil.NoSuchProcess):
            agent.suspend()
            time.sleep(stop_s)
            agent.resume()


def run_with_a_stop(bench, text, role, stop_s=0.3, last_try=True):
    job = replace(bench.job(text, LIVE_ENGINE), last_try=last_try)
    with ThreadPoolExecutor(1) as thread:
        record = thread.submit(bench.engines.run, job)
        hold_up(psutil.Process(), role, stop_s, record.done)
        return Run(record.result(), job.folder)


def seen(run):
    """The events, on the clock of the first picture."""
    first_s = run.events("picture")[0]["time_s"]
    kept = [event for event in run.events() if event["event"] != "start" and event["time_s"] < first_s + 5]
    return [event | {"time_s": round(event["time_s"] - first_s, 3)} for event in kept]


@pytest.mark.parametrize("stop_s", [0.3, 1.0])
def test_a_player_that_is_stopped_writes_the_same_events_and_spoils_nothing(bench, stop_s):
    text = STREAM + "clients: [{buffer: 250ms}]\nserver: {pacing: 10}"
    run = run_with_a_stop(bench, text, "viewer", stop_s)
    require_valid(run.record)
    # It may have slept through the first half second of the stop anyway.
    assert run.record.timers["viewer"]["excused_max_ms"] > (stop_s - 0.55) * 1000
    assert seen(run) == seen(bench.virtual(text)) and len(seen(run)) > 70
    # A report that leaves late says for how long it was held. The link takes 20 ms, and may lag within its limit.
    assert max(row.rtt_ms or 0 for row in run.folder.host("viewer").receptions()) < 20 + TIMER_LIMIT_S * 1000


@pytest.mark.parametrize(
    "more", ["clients: [{repair: nack}]", "clients: [{transport: tcp}]", "server: {adaptation: switch}"]
)
def test_a_stop_spoils_the_run_of_a_player_that_steers_its_stream(bench, more):
    record = run_with_a_stop(bench, STREAM + more, "viewer").record
    assert "late_timer" in record.problem_kinds
    assert record.timers["viewer"]["late_max_ms"] > TIMER_LIMIT_S * 1000


@pytest.mark.parametrize("role", ["router", "server"])
def test_a_run_ends_as_soon_as_it_is_invalid_unless_it_is_the_last_try(bench, role):
    began_s = time.monotonic()
    with pytest.raises(SpoiltError) as spoilt:
        run_with_a_stop(bench, SMALL_MEDIA + "duration: 5min", role, last_try=False)
    assert spoilt.value.kind in ("late_timer", "late_packets") and time.monotonic() - began_s < 100
    last = run_with_a_stop(bench, STREAM, role)
    assert not last.record.valid and last.record.duration_s == 6 and last.events("end")


def test_a_spoilt_run_starts_again_while_the_others_go_on(tmp_path):
    path = write_scenario(tmp_path, SMALL_MEDIA + "duration: 10s\nrepeat: 2")
    with started("run", path, "--out", tmp_path / "o", "--no-report", "--engine", LIVE_ENGINE, "-j", 2) as process:
        hold_up(psutil.Process(process.pid), "server")
        assert_status(process.wait(120), 0, tmp_path / "o", process.stderr.read())
    records = [json.loads(path.read_text()) for path in tmp_path.glob("o/runs/*/run.json")]
    first, second = sorted(records, key=lambda record: len(record["attempts"]))
    assert not second["attempts"][0]["valid"] and second["duration_s"] == 10
    spoilt = first["attempts"][:-1] + second["attempts"][:-1]
    if len(spoilt) > 1:
        # The test spoilt only one.
        raise DisturbedError(kind for attempt in spoilt for kind in attempt["problem_kinds"])
    assert 1 < second["started_unix_s"] - first["started_unix_s"] < 10


def test_runs_start_apart_and_are_scored_one_at_a_time_at_a_low_priority(bench, monkeypatch):
    scorers, conclude = set(), local_host.conclude

    def noting(job, evidence):
        scorers.add((threading.get_native_id(), os.nice(0)))
        return conclude(job, evidence)

    monkeypatch.setattr(local_host, "conclude", noting)
    jobs = [bench.job(SMALL_MEDIA + "duration: 1s", LIVE_ENGINE) for _ in range(4)]
    with closing(Engines()) as engines, ThreadPoolExecutor(4) as threads:
        starts_s = sorted(record.started_unix_s for record in threads.map(engines.host().run, jobs))
    [(_, niceness)] = scorers
    assert niceness > os.nice(0) and sorted(b - a for a, b in pairwise(starts_s))[1] > 0.1 / os.cpu_count()


@pytest.mark.parametrize(
    ("more", "decodes"),
    [
        ("", False),
        ("clients: [{repair: pli}]", False),
        ("clients: [{on_loss: conceal}]", True),
        ("clients: [{feedback_score: blockiness}]", True),
        ("server: {command: [sleep, '1'], url: 'rtsp://$server/'}", True),
    ],
)
def test_the_player_decodes_only_where_the_run_needs_the_pictures(bench, more, decodes):
    plan = bench.job(f"{SMALL_MEDIA}duration: 1s\n{more}", LIVE_ENGINE).plan
    assert bool(make_player(plan, plan.settings.clients[0], "rtsp://198.18.0.1/")._decoder) == decodes
