"""The link as traffic finds it. These run on the userspace engine here, and on NetEm from tests/kernel."""

import json
import re
import struct
import subprocess
import threading
import time
from contextlib import suppress
from itertools import groupby, pairwise
from pathlib import Path
from statistics import median
from typing import NamedTuple

import psutil
import pytest

from testbed.engines.verdict import TIMER_LIMIT_S
from tests.support import IN_GUEST, SMALL_MEDIA, need, program, tshark

pytestmark = [pytest.mark.live, pytest.mark.peers]

SLACK_S = 0.003


class Arrival(NamedTuple):
    number: int
    sent_s: float
    arrived_s: float

    @property
    def transit_s(self):
        return self.arrived_s - self.sent_s


def probe(bench, link, rate, size, seconds, linger=0.5):
    """Send upwards through the link. Gives the run, and what came, on the run's clock."""
    run = bench.live(
        f"duration: {seconds + 30}s",
        f"server: {{command: {program('probe.py', 'receive')}}}",
        f"clients: [{{name: probe, command: {program('probe.py', 'send', '$server', rate, size, seconds, linger)}}}]",
        link,
    )
    rows = (line.split() for line in run.folder.host("server").stdout.read_text().splitlines())
    zero_s = run.record.started_unix_s
    return run, [Arrival(int(number), float(sent) - zero_s, float(came) - zero_s) for number, sent, came in rows]


def frames_of(capture):
    """(length on the wire, first bytes) of each frame."""
    data, at = capture.read_bytes(), 24
    while at < len(data):
        kept, length = struct.unpack_from("<II", data, at + 8)
        yield length, data[at + 16 : at + 16 + kept]
        at += 16 + kept


def in_order(arrivals, expected):
    return [arrival.number for arrival in arrivals] == list(expected)


def rate_kbps(arrivals, size):
    return (len(arrivals) - 1) * size / 125 / (arrivals[-1].arrived_s - arrivals[0].arrived_s)


def test_twice_the_rate_fills_the_queue_and_half_overflows(bench):
    run, came = probe(bench, "link: {up: {rate: 400kbit, queue: 200ms}}", 100, 1000, 4)
    [window] = run.windows("up")
    assert rate_kbps(came, 1000) == pytest.approx(400, rel=0.02)
    assert 0.18 < sorted(a.transit_s for a in came)[len(came) * 95 // 100] < 0.25
    assert (window["lost"], window["overflow"]) == (0, 400 - len(came))
    assert 0.42 < window["overflow"] / 400 < 0.52
    assert window["saturated_kbps"] == pytest.approx(400, rel=0.02)


@pytest.mark.parametrize(("queue", "wait_s"), [("20packets", 0.2), ("15kB", 0.3)])
def test_a_queue_in_packets_or_bytes_holds_that_much(bench, queue, wait_s):
    _, came = probe(bench, f"link: {{up: {{rate: 400kbit, queue: {queue}, delay: 50ms}}}}", 200, 500, 2.5, 0.8)
    assert median(a.transit_s for a in came[100:]) == pytest.approx(0.05 + wait_s, abs=0.025)


def test_a_long_delay_at_a_high_packet_rate_drops_nothing(bench):
    run, came = probe(bench, "link: {up: {delay: 1s}}", 2000, 200, 1.5, 1.3)
    assert in_order(came, range(3000))
    assert median(a.transit_s for a in came) == pytest.approx(1, abs=SLACK_S)
    assert run.windows("up")[0]["delay_ms"] == pytest.approx(1000, abs=SLACK_S * 1000)


def test_nothing_of_one_window_survives_into_the_next(bench):
    step_s = 3
    link = f"""
        impairments:
          - {{from: 0s, to: {step_s}s, up: {{rate: 400kbit, corrupt: 30%}}}}
          - {{from: {step_s}s, up: {{delay: 30ms}}}}
    """
    run, came = probe(bench, link, 100, 1000, step_s + 2)
    first, second = run.windows("up")
    assert 0.15 < first["corrupted"] / (first["packets"] - first["overflow"]) < 0.45
    assert sum(a.sent_s < step_s for a in came) < 0.85 * (first["packets"] - first["overflow"])
    later = [a for a in came if a.sent_s > step_s + 0.5]
    assert in_order(later, range(min(later).number, 100 * (step_s + 2)))
    assert median(a.transit_s for a in later) == pytest.approx(0.03, abs=SLACK_S)
    # NetEm is told of the step a moment after its time.
    assert second["corrupted"] <= IN_GUEST


def test_a_step_keeps_the_queue_and_never_opens_the_link(bench):
    step_s = 3
    link = f"""
        link: {{up: {{rate: 400kbit, queue: 30packets}}}}
        impairments: [{{from: {step_s}s, up: {{rate: 200kbit}}}}]
    """
    _, came = probe(bench, link, 100, 1000, step_s + 1.5, 1.5)
    around = [a for a in came if -0.5 < a.sent_s - step_s < 1]
    assert min(a.transit_s for a in around) > 0.5
    assert max(b.arrived_s - a.arrived_s for a, b in pairwise(around)) < 0.2
    assert rate_kbps([a for a in came if a.sent_s > step_s + 0.2], 1000) == pytest.approx(200, rel=0.04)


def test_a_ramp_moves_the_delay_in_a_straight_line(bench):
    _, came = probe(bench, "impairments: [{from: 0s, to: 4s, up: {delay: {from: 0ms, to: 200ms}}}]", 50, 200, 3.5)
    errors = [a.transit_s - a.sent_s * 0.05 for a in came if a.sent_s < 3.9]
    assert abs(median(errors)) < SLACK_S and median(map(abs, errors)) < SLACK_S + 0.002


def test_jitter_keeps_the_order(bench):
    _, came = probe(bench, "link: {up: {delay: 50ms, jitter: 10ms}}", 200, 200, 2)
    transits = sorted(a.transit_s for a in came)
    assert in_order(came, range(400))
    assert 0.04 <= transits[0] < 0.045 + SLACK_S and 0.056 < transits[360] < 0.06 + SLACK_S


def test_reorder_and_duplicate_happen_as_often_as_asked(bench):
    run, came = probe(bench, "link: {up: {delay: 100ms, reorder: 10%, duplicate: 20%}}", 250, 200, 3, 1.5)
    [window] = run.windows("up")
    early = sum(a.transit_s < 0.09 for a in came)
    assert {a.number for a in came} == set(range(750))
    assert window["duplicated"] == len(came) - 750 == pytest.approx(150, abs=55)
    assert early == pytest.approx(90, abs=45) and window["reordered"] == pytest.approx(early, abs=5)


def test_bursts_have_the_mean_length_and_the_total_that_were_asked(bench):
    run, came = probe(bench, "link: {up: {loss: 20%, burst: 4}}", 800, 100, 4, 1.5)
    numbers = {a.number for a in came}
    bursts = [len(list(group)) for lost, group in groupby(n not in numbers for n in range(3200)) if lost]
    assert sum(bursts) / 3200 == pytest.approx(0.2, abs=0.08)
    assert sum(bursts) / len(bursts) == pytest.approx(4, abs=1.4)
    assert run.windows("up")[0]["lost"] == sum(bursts)


def test_delivery_resumes_within_one_delay_of_an_outage_and_nothing_else_crosses(bench):
    link = """
        capture: headers
        link: {both: {delay: 20ms}}
        impairments: [{from: 2s, to: 12s, both: {loss: 100%}}]
    """
    run, came = probe(bench, link, 100, 200, 12.5)
    # NetEm is told of each step by a timer.
    late_s = TIMER_LIMIT_S if IN_GUEST else 0
    assert not [a for a in came if 2 + late_s < a.sent_s < 11.9]
    assert min(a.arrived_s for a in came if a.sent_s > 11.9) < 12 + 0.02 + 0.01 + 0.1
    assert next(a for a in came if a.sent_s > 12 + late_s).transit_s < 0.02 + 0.1
    for side in ("server", "client"):
        assert {(frame[12:14], frame[23]) for _, frame in frames_of(run.folder.full_capture(side))} == {(b"\x08\0", 17)}


def test_a_trace_delivers_its_capacity(bench):
    rates = [0.4, 0.2, 0.6, 0.3, 0.5, 0.4]
    (bench.folder / "trace").write_text("0 0\n" + "".join(f"{n} {rate}\n" for n, rate in enumerate(rates, 1)))
    _, came = probe(bench, "link: {up: {trace: trace, queue: 10packets}}", 100, 1000, 8)
    times_s = [a.arrived_s for a in came]
    assert sum(2 <= s < 8 for s in times_s) == pytest.approx(sum(rates) * 125, rel=0.03)
    assert sum(2 <= s < 3 for s in times_s) == pytest.approx(rates[2] * 125, rel=0.12)


def test_each_direction_has_its_own_loss_and_delay(bench):
    run = bench.live("duration: 15s", SMALL_MEDIA, "link: {down: {loss: 5%, delay: 40ms}, up: {delay: 10ms}}")
    [end], reports = run.events("end"), run.folder.host("viewer").receptions()
    assert end["packets_lost"] / (end["packets"] + end["packets_lost"]) == pytest.approx(0.05, abs=0.033)
    assert (run.windows("up")[0]["lost"], run.windows("up")[0]["overflow"]) == (0, 0)
    assert min(report.rtt_ms for report in reports if report.rtt_ms) == pytest.approx(50, abs=3 * SLACK_S * 1000)


def test_tcp_retransmits_what_the_link_loses_and_no_frame_is_oversized(bench):
    need("iperf3", "tc")
    run = bench.untimed(
        """
        duration: 40s
        capture: headers
        congestion_control: reno
        server: {command: [iperf3, -s, -J]}
        clients: [{name: probe, command: [sh, -c, "tc qdisc show > $out/qdiscs; iperf3 -c $server -R -J -n 1M"]}]
        link: {down: {rate: 4Mbit, loss: 3%, delay: 5ms}}
        """
    )
    end = json.loads(run.folder.host("probe").stdout.read_text())["end"]
    assert end["sum_sent"]["retransmits"] > 0 and end["sum_received"]["bytes"] > 900_000
    assert end["sender_tcp_congestion"] == run.record.congestion_control == "reno"
    assert {line.split()[1] for line in (run.folder.host("probe").path / "qdiscs").read_text().splitlines()} == {
        "noqueue"
    }
    assert max(length for length, _ in frames_of(run.folder.full_capture("server"))) == 1514


def test_an_access_link_adds_to_the_shared_one_for_its_client_alone(bench):
    need("ping")
    run = bench.live(
        """
        duration: 30s
        link: {both: {delay: 10ms}}
        clients:
          - {name: near, command: [ping, -c, "5", -i, "0.2", $server]}
          - {name: far, start: 500ms, command: [ping, -c, "5", -i, "0.2", $server], link: {down: {delay: 60ms}}}
        """
    )
    for name, expected_ms in (("near", 20), ("far", 80)):
        least_ms = float(run.folder.host(name).stdout.read_text().split(" = ")[1].split("/")[0])
        assert expected_ms <= least_ms < expected_ms + 2 * SLACK_S * 1000
    assert run.windows("down", "far")[0]["packets"] == 5


def test_a_link_that_is_meddled_with_makes_the_run_invalid(bench):
    need("nsenter", "tc", "ip")
    meddling = "tc qdisc del dev to-server root" if IN_GUEST else "ip link set to-server down"
    done = threading.Event()

    def meddle():
        """Waits for traffic in the router's namespace, which is among this test's own descendants."""
        while not done.wait(0.2):
            for process in psutil.Process().children(recursive=True):
                with suppress(OSError, StopIteration):
                    lines = Path(f"/proc/{process.pid}/net/dev").read_text().splitlines()
                    if int(next(line for line in lines if "to-clients" in line).split()[2]) > 20:
                        own = ["-U", "--preserve-credentials"] * (psutil.Process().uids().effective != 0)
                        subprocess.run(["nsenter", "-t", str(process.pid), *own, "-n", *meddling.split()], check=True)
                        return

    thread = threading.Thread(target=meddle)
    thread.start()
    began_s = time.monotonic()
    try:
        run = bench.once(
            "duration: 3s",
            f"server: {{command: {program('probe.py', 'receive')}}}",
            f"clients: [{{name: probe, command: {program('probe.py', 'send', '$server', 50, 200, 60)}}}]",
            "link: {up: {delay: 20ms}}",
        )
    finally:
        done.set()
        thread.join()
    assert time.monotonic() - began_s > 3 and run.record.status == "done" and not run.record.valid
    assert ("qdisc_changed" if IN_GUEST else "interface_down") in run.record.problem_kinds


@pytest.mark.parametrize("aqm", ["codel", "fq_codel", "pie"])
def test_an_aqm_s_drops_are_counted_apart_from_overflow_and_loss(bench, aqm):
    link = f"""
        link: {{up: {{rate: 2Mbit, delay: 30ms, queue: 100ms, aqm: {aqm}}}}}
        impairments: [{{from: 2s, up: {{rate: 1600kbit, loss: 5%}}}}]
    """
    run, came = probe(bench, link, 300, 1250, 3.5, 1.5)
    first, second = run.windows("up")
    assert sum(w[name] for w in (first, second) for name in ("lost", "overflow", "aqm_dropped")) == 1050 - len(came)
    assert not first["lost"] and first["overflow"] and first["aqm_dropped"]
    assert second["lost"] / second["packets"] == pytest.approx(0.05, abs=0.045)
    assert first["saturated_kbps"] == pytest.approx(2000, rel=0.02)
    assert rate_kbps([a for a in came if 2.1 < a.arrived_s < 3.4], 1250) == pytest.approx(1600, rel=0.05)


def test_with_ecn_tcp_is_marked_and_loses_nothing_and_a_ping_passes_it(bench):
    """The download ends first, since a frame that is on its way at the run's end is counted but not captured."""
    need("ping")
    run = bench.live(
        """
        duration: 4s
        capture: headers
        congestion_control: reno
        clients: [{name: probe, start: 1s, command: [sh, -c, "ping -c 10 -i 0.2 $server; sleep 9"]}]
        cross_traffic: [{protocol: tcp, to: 3.2s}]
        link: {down: {rate: 2Mbit, delay: 10ms, queue: 2s, aqm: fq_codel, ecn: true}}
        """
    )
    [window] = run.windows()
    headers = [frame[14:34] for _, frame in frames_of(run.folder.full_capture("client"))]
    assert sum(header[1] & 3 == 3 for header in headers) == window["marked"] > 5
    assert {sum(struct.unpack("!10H", header)) % 0xFFFF for header in headers} == {0}
    assert not any(window[name] for name in ("lost", "overflow", "aqm_dropped", "corrupted", "reordered"))
    pings_ms = map(float, re.findall(r"time=([\d.]+)", run.folder.host("probe").stdout.read_text()))
    assert median(pings_ms) < 10 + 6 + SLACK_S * 1000
    if not IN_GUEST:
        good = "ip.dsfield.ecn == 3 && ip.checksum.status == 1"
        found = tshark(run.folder.full_capture("client"), "ip.id", where=good, options=("-o", "ip.check_checksum:TRUE"))
        assert len(found) == window["marked"]


def test_an_aqm_comes_and_goes_with_its_window_beside_all_else_that_a_link_does(bench):
    (bench.folder / "trace").write_text("0 0\n1 1.2\n2 0.8\n")
    link = """
        link: {up: {rate: 1Mbit, delay: 30ms, jitter: 5ms, queue: 300ms}}
        impairments:
          - {from: 1500ms, to: 4500ms, up: {aqm: pie, trace: trace}}
          - {from: 4500ms, up: {aqm: fq_codel, duplicate: 10%, reorder: 10%, corrupt: 5%, rate: 4Mbit}}
    """
    run, came = probe(bench, link, 150, 1250, 6, 1.5)
    plain, managed, mixed = run.windows("up")
    assert plain["transit_max_ms"] > 280 and plain["overflow"] and not plain["aqm_dropped"]
    assert managed["aqm_dropped"] > 50 and median(a.transit_s for a in came if 3.5 < a.sent_s < 4.4) < 0.15
    assert managed["delivered_kbps"] == pytest.approx(managed["asked_kbps"], rel=0.06)
    assert all(mixed[name] for name in ("duplicated", "reordered", "corrupted")) and not plain["lost"] + managed["lost"]


def test_both_ends_use_cubic_and_linuxs_buffers_whatever_the_machine_or_the_program_prefers(bench):
    run = bench.untimed(
        f"""
        duration: 20s
        server: {{command: {program("tcp_facts.py", "serve", 7000)}}}
        clients: [{{name: probe, command: {program("tcp_facts.py", "ask", "$server", 7000)}}}]
        """
    )
    expected = {"algorithm": "cubic", "most_bytes": [32 << 20, 4 << 20]}
    assert json.loads(run.folder.host("probe").stdout.read_text()) == [expected, expected]
    assert run.record.congestion_control == "cubic"
