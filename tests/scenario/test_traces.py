import json
import tracemalloc

import pytest

from testbed.errors import InputError
from testbed.scenario.loading import load_scenario
from testbed.scenario.trace import mean_bps
from testbed.scenario.trace_formats import read_trace
from tests.support import write_scenario

SABRE = json.dumps([{"duration_ms": 1000, "bandwidth_kbps": k, "latency_ms": ms} for k, ms in ((1000, 80), (3000, 20))])
UCC = """Timestamp,DL_bitrate,UL_bitrate
2018.01.27_13.58.29,500,10
2018.01.27_13.58.29,1500,-
2018.01.27_13.58.30,3000,30
"""


@pytest.mark.parametrize(
    ("text", "form", "duration_s", "kbps"),
    [
        ("1\n", "mahimahi", 0.001, 12_000),
        ("2\n2\n6\n", "mahimahi", 0.006, 6000),
        ("10 9\n11 1\n14 3\n", "two-column", 4, 2500),
        ("Zeit;Rate\n10;9\n11,0;1\n\n14;3,0\n", "two-column", 4, 2500),
        ("1453 1000 51.0 3.7 125000 1000\n1454 4000 51.0 3.7 1125000 3000\n", "ghent", 4, 2500),
        (SABRE, "sabre", 2, 2000),
        (UCC, "ucc", 2, 5000 / 3),
        (UCC + "2018.01.27_13.58.39,0,0\n", "ucc", 11, (10_000 / 3 + 8 * 3000) / 11),
    ],
)
def test_the_format_is_found_from_the_content(tmp_path, text, form, duration_s, kbps):
    (path := tmp_path / "misleading.json").write_text(text)
    trace = read_trace(path)
    assert (trace.format, trace.down.duration_s, mean_bps(trace.down) / 1000) == (
        form,
        pytest.approx(duration_s),
        pytest.approx(kbps),
    )


@pytest.mark.parametrize(
    ("name", "seconds", "kbps", "within"),
    [
        ("ATT-LTE-driving-2016.down", 120.002, 4560.32, 1e-5),
        ("norway_bus_1", 154.760, 2911.59, 1e-5),
        ("network.json", 120.000, 3125.00, 1e-5),
        ("report_bus_0001.json", 606.726, 27596.94, 1e-5),
        ("4G_A_2018.01.27_13.58.29.csv", 953, 5740, 1e-3),
        ("B_2019.12.16_11.49.59.csv", 394, 7130, 1e-3),
    ],
)
def test_public_traces_have_their_listed_durations_and_means(data, name, seconds, kbps, within):
    trace = read_trace(data / "traces" / name).down
    assert trace.duration_s == pytest.approx(seconds, abs=0.001)
    assert mean_bps(trace) / 1000 == pytest.approx(kbps, rel=within)


@pytest.mark.parametrize(
    ("text", "where", "cause"),
    [
        ("0 1\n5 1\n1 1\n", ":3", "goes back"),
        ("0 1\n1 x\n", ":2", "expected a number"),
        ("0 0\n5 0\n", "t", "no capacity"),
        ("", "t", "known format"),
    ],
)
def test_a_broken_trace_is_refused_with_the_line_and_the_rule(tmp_path, text, where, cause):
    (path := tmp_path / "t").write_text(text)
    with pytest.raises(InputError, match=cause) as caught:
        read_trace(path)
    assert caught.value.where.endswith(where)


def test_offset_scale_and_loop(tmp_path):
    (tmp_path / "t").write_text(SABRE)
    text = "duration: 9s\nimpairments: [{from: 5s, down: {trace: {file: t, offset: 1s, scale: 0.5}}}]"
    timeline = load_scenario(path := write_scenario(tmp_path, text)).settings.timelines()["bottleneck"]["down"]
    steps = [(round(shape.capacity_bytes(a, b) / 125), shape.delay_s) for a, b, shape in timeline.steps(5, 8)]
    assert steps == [(1500, 0.01), (500, 0.04), (1500, 0.01)]
    with pytest.raises(InputError, match="runs out after 1 s of 4 s"):
        load_scenario(path, ["impairments.0.down.trace.loop=false"])


@pytest.mark.parametrize(("head", "line"), [("", "{}\n"), ("# by Saturator\ntime_ms\n", " {} \r\n")])
def test_a_long_mahimahi_trace_takes_under_five_times_its_size(tmp_path, head, line):
    """Its lines are as short as those of a real one, which is the dearest case."""
    (path := tmp_path / "trace").write_text(head + "".join(line.format(n // 4 + 1) for n in range(600_000)), newline="")
    tracemalloc.start()
    try:
        trace = read_trace(path).down
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (trace.duration_s, trace.total_bytes) == (150, 600_000 * 1500) and peak_bytes < 5 * path.stat().st_size


@pytest.mark.parametrize(("cell", "cause"), [("7", "goes back from 90000 to 7"), ("x", "'x' is not a whole number")])
def test_a_fault_far_down_a_mahimahi_trace_is_named_by_its_line(tmp_path, cell, cause):
    (path := tmp_path / "trace").write_text("".join(f"{n}\n" for n in range(1, 90_001)) + f"\n{cell}\n90001")
    with pytest.raises(InputError, match=cause) as caught:
        read_trace(path)
    assert caught.value.where.endswith(":90002")
