"""Traces in the forms in which labs and tools write them. All are synthetic."""

import json

import pytest

from testbed.errors import InputError
from testbed.scenario.loading import load_scenario
from testbed.scenario.profile import TraceUse
from testbed.scenario.trace import mean_bps
from tests.support import command, write_scenario


@pytest.fixture
def read(tmp_path_factory):
    def read(text, **keys):
        (path := tmp_path_factory.mktemp("trace") / "t").write_text(text)
        return TraceUse.model_validate({"file": str(path), **keys}).read()

    return read


def dated(first, second, header="time,throughput", between=","):
    return f"{header}\n{first}{between}4\n{second}{between}6\n"


def iperf(*sums):
    return [{"sum": {"start": a, "end": a + 1, "bits_per_second": bps, **more}} for a, bps, more in sums]


INTERVALS = iperf((0, 1e6, {"omitted": True}), (0, 4e6, {}), (1, 6e6, {}))
# Each lasts 2 s at a mean of 5 Mbit/s.
SURE = {
    "camel case": "timeMs,throughputKbps\n0,1\n1000,4000\n2000,6000",
    "capitals": "TIMEMS,THROUGHPUTKBPS\n0,1\n1000,4000\n2000,6000",
    "a comment": "# time in ms, rate in kbit/s\n0 1\n1000 4000\n2000 6000",
    "a row of units": "time,rate\nms,kB/s\n0,1\n1000,500\n2000,750\nMean,417",
    "units in cells": "0 s,1 Mbit/s\n1000 ms,4000 kbit/s\n2s,6Mbps",
    "units between spaces": "time rate\n0 s 1 Mbit/s\n1 s 4 Mbit/s\n2 s 6 Mbit/s",
    "an index": ",time,bandwidth,loss_rate\n0,0,1,0\n1,1,4,0\n2,2,6,0",
    "tabs by eye": "0\t\t1\n1\t4\n2\t\t\t6",
    "Unix ms": "1600000000000 1\n1600000001000 4\n1600000002000 6",
    "thousands": 'time,bps\n0,1\n1,"4,000,000"\n2,"6,000,000"',
    "thousands that others show": 'time,kbps\n0,"1,000.5"\n1,"4,000"\n2,"6,000"',
    "sar": "timestamp;rxkB/s;txkB/s\n10:00:00;500;9\n10:00:01;750;9",
    "bytes a row": "time,bytes\n0,9\n1,500000\n2,750000",
    "Puffer": "time (ns GMT),size,rtt,delivery_rate\n"
    + "".join(f"154850040{n}000000000,9,9,{250_000 * (n + 1)}\n" for n in range(3)),
    "FCC": dated("7,2016-06-01 01:00:00,9,9", "7,2016-06-01 01:00:01,9,9", "unit_id,dtime,fetch_time,bytes,MBit_sec"),
    "six columns": "time,throughput,speed,latitude,longitude,area\n"
    + "".join(f"2020-01-01 10:00:0{n},{4 + 2 * n},20,1.0,2.0,town\n" for n in range(2)),
    "zones": dated("2020-03-29T01:59:59+01:00", "2020-03-29T03:00:00+02:00"),
    "day first": dated("01/02/2020 23:59:59", "02/02/2020 00:00:00"),
    "month first": dated("2/1/20 11:59:59 PM", "2/2/20 12:00:00 AM"),
    "a date apart": dated("31.12.2019;23:59:59", "01.01.2020;00:00:00", "Datum;Zeit;Mbit/s", ";"),
    "dates between spaces": dated("2020-01-01 10:00:00.5", "2020-01-01 10:00:01.5", "", " "),
    "midnight": dated("23:59:59", "00:00:00"),
    "lengths": "duration_s,Mbps\n0.5,2\n1.5,6",
    "spans": "start,end,rate (Mbit/s)\n0,1,4\n1,2,6",
    "Oslo": "1 1000 NOFIX NOFIX 500000 1000\n2 2000 59.9 10.7 750000 1000",
    "JSON columns": json.dumps({"time": [0, 1, 2], "mbps": [1, 4, 6]}),
    "JSON pairs": json.dumps({"name": "a", "trace": [[0, 1], [1, 4], [2, 6]]}),
    "iperf3": json.dumps({"intervals": INTERVALS}),
    "iperf3 stream": "\n".join(json.dumps({"event": "interval", "data": data}) for data in INTERVALS),
    "iperf3 text": "".join(
        f"[{who}]   {span}   sec   488 KBytes  {rate} Mbits/sec {end}\n"
        for who, span, rate, end in [
            ("  5", "0.00-1.00", 2, ""),
            ("SUM", "0.00-1.00", 4, ""),
            ("SUM", "1.00-2.00", 6, ""),
            ("SUM", "0.00-2.00", 5, "sender"),
        ]
    ),
    "iperf 2 CSV": "".join(
        f"20200101100001,::1,1,::1,2,3,{row}\n"
        for row in ("0.0-1.0,9,4000000", "1.0-2.0,9,6000000", "0.0-2.0,9,5000000")
    ),
}
DOUBTFUL = {
    "Oboe": ("15.0 3000.5\n500.0 3000.5\n520.0 2000.5\n60015.0 2000.5", 60, 2008.58, "read as ms"),
    "kbit/s": ("0 1\n1 4000\n2 6000", 2, 5000, "read as kbit/s"),
    "bit/s": ("0 1\n1 4e6\n2 6e6", 2, 5000, "read as bit/s"),
    "5G": ("0 1\n1 400\n2 1600", 2, 1e6, "read as Mbit/s"),
    "rates alone": ("4.0,Mbits/sec\n6.0,Mbits/sec", 2, 5000, "taken to last 1 s"),
    "whole rates": ("4\n6\n5", 3, 5000, "taken to last 1 s"),
    "Lumos5G": ("run_num,seq_num,movingSpeed,Throughput\n1,1,2,4\n1,2,3,6\n2,1,4,5", 3, 5000, "run_num=1"),
    "a step back": (
        "Timestamp,DL_bitrate\n" + "".join(f"2020.01.01_10.00.0{s},5000\n" for s in "0102"),
        3,
        5000,
        "steps back",
    ),
    "newest first": ("2 6\n1 4\n0 1", 2, 5000, "from the end"),
    "an empty rate": ("time,mbps\n0,1\n1,5\n2,", 2, 5000, "line 4, where the last value holds"),
    "an empty time": ("time,mbps\n0,1\n,9\n2,5", 2, 5000, "want of a time: line 3"),
    "a counter": ("time,rx_bytes\n0,1000000\n0.5,1200000\n1,1500000\n2,2250000", 2, 5000, "a counter"),
    "kBps": ("time,kBps\n0,1\n2,625", 2, 5000, "read as bytes"),
    "two rates": ("time,a_mbps,b_mbps\n0,1,1\n2,5,9", 2, 5000, "not `b_mbps`"),
    "no seconds": ("time,mbps\n" + "1/2/2020 10:00,4\n" * 2 + "1/2/2020 10:01,6\n" * 2, 120, 5000, "no seconds"),
    "Sydney": ("".join(f"118654940{n} -33.91978{n} 151.22891{n} 5000.0\n" for n in range(3)), 2, 5000, "a position"),
    "OpenNetLab": (
        json.dumps({"pattern": [{"duration": 500, "capacity": 5000, "time": 0}] * 4}),
        2,
        5000,
        "read as ms",
    ),
    "too slow": ("time,kbps\n0,1\n2,5", 2, 5, "too little for any video"),
    "UDP": (json.dumps({"intervals": iperf((0, 5e6, {"packets": 9}))}), 1, 5000, "what it sent"),
}
PROFILES = json.dumps(
    [{"title": t, "download": n, "upload": 93750, "latency": 150} for t, n in (("a", 9), ("b", 625000))]
)


def figures(file):
    return pytest.approx((file.down.duration_s, mean_bps(file.down) / 1000), rel=1e-5)


@pytest.mark.parametrize("text", SURE.values(), ids=SURE)
def test_a_form_that_says_what_it_holds_is_read_without_doubt(read, text):
    assert (figures(file := read(text)), file.doubts) == ((2, 5000), ())


@pytest.mark.parametrize(("text", "seconds", "kbps", "doubt"), DOUBTFUL.values(), ids=DOUBTFUL)
def test_a_guess_is_told(read, text, seconds, kbps, doubt):
    assert figures(file := read(text)) == (seconds, kbps) and doubt in " ".join(file.doubts)


def test_long_steps_in_seconds_stay_seconds(read):
    assert (figures(file := read("0 5\n600 5\n1200 5\n7200 5")), file.doubts) == ((7200, 5000), ())


def test_a_profile_of_chromes_gives_both_rates_and_the_round_trip(read):
    file = read(PROFILES, where="title=b")
    assert (mean_bps(file.down), mean_bps(file.up), file.down.latency_at(7)[0]) == (5e6, 750e3, 0.15)


@pytest.mark.parametrize(
    ("text", "said", "keys"),
    [
        (PROFILES, "several profiles: a, b\n.*title=a", {"where": "title=b"}),
        ("0 9 5\n1 8 5\n2 9 5", "any of column 2, column 3 could be the rate\n.*rate_column", {"rate_column": "3"}),
        ("run,t,mbps\n1,0,5\n1,9,5\n2,0,1\n2,1,1", ":4: time goes back by 9 s\n.*run=1", {"where": "run=1"}),
        ("t,Mbps\n0,5e6\n1,5e6", "no link has.*\n.*rate_unit", {"rate_unit": "bps"}),
        ("t (s),Mbps\n0,5\n1e9,5", "over a year.*\n.*time_unit", {"time_unit": "ns"}),
        ("0.0-1.0 5\n1.0-2.0 5", "'0.0-1.0' under column 1 is no time.*\n.*rate_column", {"rate_column": "2"}),
        ("7\n3", "goes back.*\n.*rate_unit", {"rate_unit": "Mbit/s", "interval": "500ms"}),
    ],
)
def test_the_mend_of_a_refusal_works(read, text, said, keys):
    with pytest.raises(InputError, match=said):
        read(text)
    assert mean_bps(read(text, **keys).down) == 5e6


def test_a_scale_that_converts_the_unit_keeps_its_meaning(read):
    assert mean_bps(read("0 1\n1 5000", scale="0.001").down) * 0.001 == 5e6


def test_keys_reach_the_link_and_a_guess_reaches_the_warnings(tmp_path):
    (tmp_path / "t").write_text("0 1\n1 4000\n2 6000")
    path = write_scenario(tmp_path, "duration: 2s\nlink: {down: {trace: {file: t}}}")
    assert "trace t: its rates have no unit" in load_scenario(path).warnings[0]
    scenario = load_scenario(path, ["link.down.trace.rate_unit=kB/s"])
    assert scenario.settings.timelines()["bottleneck"]["down"].at(0)[0].capacity_bytes(0, 2) == 10e6
    assert (
        not scenario.warnings
        and "rate from column 2, in kB/s" in command("check", path, "--set", "link.down.trace.rate_unit=kB/s").stderr
    )


def test_flags_set_the_units_and_the_reading_stays_out_of_the_json(tmp_path):
    (path := tmp_path / "t").write_text("0 1\n1 4\n2 6")
    done = command("trace", path, "--json", "--time-unit", "min", "--rate-unit", "MB/s")
    assert json.loads(done.stdout) == {"format": "two-column", "duration_s": 120, "mean_kbps": 40_000}
    assert "in min" in done.stderr
    assert "--rate-unit" in command("trace", path, "--rate-unit", "fast", status=2).stderr


def test_a_scenario_takes_a_trace_that_can_be_read_only_with_its_hints(tmp_path):
    (tmp_path / "t.csv").write_text("when,a,b\n0,1,5\n1,1,5\n2,1,5\n")
    hints = "time_column: when, rate_column: b, rate_unit: Mbit/s"
    path = write_scenario(tmp_path, f"duration: 5s\nlink: {{down: {{trace: {{file: t.csv, {hints}}}}}}}")
    assert load_scenario(path).settings.timelines()["bottleneck"]["down"].at(0)[0].replay.mean_bps == 5e6
