"""Tests that need a kernel with NetEm. test_netem.py runs them under QEMU."""

import json
import os
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from testbed.errors import MachineError
from testbed.inputs.units import Queue
from testbed.network import namespaces
from testbed.network.netem import netem_for
from testbed.network.qdisc import Qdiscs
from testbed.network.shaper import Counts, Leaf, Shaper
from testbed.runner.experiment import run_scenarios
from testbed.scenario.loading import load_scenario
from testbed.scenario.timeline import Shape
from tests.kernel.queue_comparison import CASES, compare, mean_of
from tests.support import SMALL_MEDIA, real_time_records, require_valid, table, write_scenario

SHORT = (
    SMALL_MEDIA
    + """
duration: 8s
clients: [{buffer: 1s}]
link: {both: {delay: 10ms}}
impairments: [{from: 2s, to: 5s, down: {rate: 200kbit}}]
"""
)


@pytest.fixture
def qdiscs():
    """In a namespace of its own, whose loopback is interface 1."""
    home = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
    os.close(namespaces.new_network())
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    opened = Qdiscs()
    yield opened
    opened.close()
    namespaces.enter_network(home)


def tc_options():
    return json.loads(subprocess.check_output(["tc", "-j", "qdisc", "show", "dev", "lo"]))[0]["options"]


def test_tc_reads_back_each_setting_and_none_survives_a_change(qdiscs):
    shape = Shape(600e3, None, Queue(40, "packets"), 0.05, 0.01, 0.02, 0, 0.1, 0, 0.03)
    qdiscs.add(1, sent := netem_for(shape, 600e3, 1500), 1)
    options = tc_options()
    assert (options["limit"], options["rate"]["rate"]) == (43, 75_000)
    assert (options["delay"]["delay"], options["delay"]["jitter"]) == pytest.approx((0.05, 0.01), abs=2e-6)
    shares = options["loss-random"]["loss"], options["reorder"]["reorder"], options["corrupt"]["corrupt"]
    assert shares == pytest.approx((0.02, 0.1, 0.03))
    assert qdiscs.read()[1].netem == sent

    qdiscs.change(1, sent := netem_for(Shape(loss=0.2, burst=4, duplicate=0.05), 800e9, 1500), 2)
    assert tc_options()["duplicate"]["duplicate"] == pytest.approx(0.05)
    assert qdiscs.read()[1].netem == sent
    assert [chance / 2**32 for chance in sent.bursts] == pytest.approx([0.0625, 0.25])

    qdiscs.change(1, sent := netem_for(Shape(delay_s=0.03), 800e9, 1500), 3)
    assert not tc_options().keys() & {"loss-random", "reorder", "corrupt", "duplicate"}
    assert tc_options()["rate"]["rate"] == 100e9
    assert qdiscs.read()[1].netem == sent


def test_a_tenth_of_a_percent_of_200000_packets_is_150_to_250(qdiscs):
    qdiscs.add(1, netem_for(Shape(loss=0.001), 800e9, 100), 1)
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender:
        sender.bind(("lo", 0))

        def lost():
            refused = 0
            for _ in range(200_000):
                try:
                    sender.send(bytes(60))
                except OSError:
                    refused += 1
            drops = json.loads(subprocess.check_output(["tc", "-s", "-j", "qdisc", "show", "dev", "lo"]))[0]["drops"]
            assert not refused
            return drops

        # This kernel's NetEm takes no seed, and a true 0.1 % misses this range once in 2700 tries.
        first = lost()
        assert 150 <= first <= 250 or 150 <= lost() - first <= 250


@pytest.mark.parametrize(
    ("aqm", "defaults"),
    [
        ("codel", {"target": 5000, "interval": 100_000}),
        # The quantum is a full frame of the interface, which here is the loopback.
        ("fq_codel", {"target": 5000, "interval": 100_000, "quantum": 65536 + 14, "flows": 1024, "drop_batch": 64}),
        # The kernel rounds the 15 ms between updates up to its tick, and counts alpha and beta in sixteenths.
        ("pie", {"target": 15_000, "tupdate": 16_000, "alpha": 2, "beta": 20}),
    ],
)
def test_tc_finds_a_queue_with_the_rfc_s_defaults_and_a_change_by_tc_is_noticed(qdiscs, aqm, defaults):
    qdiscs.add(1, netem_for(Shape(), 800e9, 1500), 1)
    (shaper := Shaper(qdiscs, 1)).add()
    shaper.set_rate(75_000)
    for leaf in (Leaf("none", 9, False), Leaf(aqm, 50, False), Leaf(aqm, 40, True)):
        shaper.set_leaf(leaf)
        assert shaper.counts(qdiscs.read()[1]) == Counts() and shaper.has_its_rate()
    found = json.loads(subprocess.check_output(["tc", "-j", "qdisc", "show", "dev", "lo"]))
    [options] = (qdisc["options"] for qdisc in found if qdisc["kind"] == aqm)
    assert {name: options[name] for name in defaults} == pytest.approx(defaults, rel=0.001)
    assert (options["limit"], options["ecn"]) == (40, True)
    assert b"rate 600Kbit ceil 600Kbit" in subprocess.check_output(["tc", "class", "show", "dev", "lo"])
    for change in (f"qdisc change dev lo parent 2:1 {aqm} limit 41", "class change dev lo classid 2:1 htb rate 1mbit"):
        subprocess.run(["tc", *change.split()], check=True)
    assert not shaper.counts(qdiscs.read()[1]) and not shaper.has_its_rate()


def test_our_queues_are_within_25_percent_of_the_kernel_s_delay_and_5_of_its_throughput(bench):
    """Seconds of TCP are a small sample. A case that misses is measured again, and judged by the mean of all."""

    def passes(case):
        ours, kernel = mean_of(tries[case])
        fair = case.aqm != "fq_codel" or min(ours.fairness, kernel.fairness) > 0.95
        return (
            fair and abs(ours.queueing_ms / kernel.queueing_ms - 1) < 0.25 and abs(ours.kbps / kernel.kbps - 1) < 0.05
        )

    tries, open_cases = {case: [] for case in CASES}, CASES
    for _ in range(5):
        for case, pair in compare(bench, open_cases).items():
            tries[case].append(pair)
        if not (open_cases := [case for case in open_cases if not passes(case)]):
            return
    pytest.fail(str({case: tries[case] for case in open_cases}))


def test_a_scenario_runs_on_netem(engines, tmp_path):
    run_scenarios([load_scenario(write_scenario(tmp_path, SHORT))], tmp_path / "o", "netem", site=engines)
    require_valid(*real_time_records(tmp_path / "o"))
    [row] = table(tmp_path / "o/summary.csv")
    record = json.loads((tmp_path / "o/runs/run_r1/run.json").read_text())
    assert (record["engine"], row["status"], row["valid"]) == ("netem", "done", "true")
    assert 1.5 < float(row["frozen_s"]) < 4.5
    [narrow] = (window for window in record["windows"] if window["impaired"])
    assert narrow["delivered_kbps"] == pytest.approx(200, rel=0.15) and narrow["overflow"] > 20


@contextmanager
def without(module):
    # The kernel frees the namespaces of earlier runs, and with them the module, a moment after they end.
    subprocess.run(f"for n in $(seq 60); do rmmod {module} && exit; sleep 0.5; done; exit 1", shell=True, check=True)
    try:
        yield
    finally:
        subprocess.run(["insmod", Path(os.environ["NETEM_MODULE"]).with_stem(module)], check=True)


def test_auto_takes_netem_and_moves_on_when_the_module_is_gone(engines, tmp_path):
    scenario = load_scenario(write_scenario(tmp_path, SHORT))
    assert engines.choose("auto", scenario).engine == "netem"
    assert engines.choose("auto", load_scenario("mobile-trace")).engine == "userspace"
    managed = load_scenario(write_scenario(tmp_path, "duration: 1s\nlink: {down: {rate: 5Mbit, aqm: pie}}"))
    assert engines.choose("auto", managed).engine == "netem"
    with without("sch_pie"):
        assert engines.choose("auto", managed).engine == "userspace"
        with pytest.raises(MachineError, match="sudo modprobe -a sch_pie;"):
            engines.choose("netem", managed)
    with without("sch_netem"):
        choice = engines.choose("auto", scenario)
        assert choice.engine == "userspace" and "sch_netem" in choice.reason
        with pytest.raises(MachineError, match="sudo modprobe sch_netem"):
            engines.choose("netem", scenario)
