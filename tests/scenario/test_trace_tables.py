"""Traces in the forms in which labs and tools write them. All are synthetic."""

import json
import re
from datetime import datetime

import openpyxl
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
    "a row of units": "time,rate\nms,kB/s\n0,1\n1000,500\n2000,750\nMean,417",
    "units in cells": "0 s,1 Mbit/s\n1000 ms,4000 kbit/s\n2s,6Mbps",
    "an index": ",time,bandwidth,loss_rate\n0,0,1,0\n1,1,4,0\n2,2,6,0",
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
    "UCC with a late row": "Timestamp,DL_bitrate\n" + "".join(f"2020.01.01_10.00.0{s},5000\n" for s in "0101"),
    "a header in a comment": "# time_ms,kbps\n0,1\n1000,4000\n2000,6000",
    "a day over 12": dated("12/01/2020 23:59:59", "13/01/2020 00:00:00"),
    "a month first": dated("1/31/20 11:59:59 PM", "2/1/20 12:00:00 AM"),
    "a date apart": dated("31.12.2019;23:59:59", "01.01.2020;00:00:00", "Date;Time;Mbit/s", ";"),
    "a title with numbers": "Drive of 5 min, capped at 9000 kbit/s\nRun,3\ntime,rate\n0,1\n1,4\n2,6",
    "thousands of bytes": "time;bytes\n0;0\n0,5;500.000\n2;750.000",
    "thousands in UCC": 'Timestamp,SNR,DL_bitrate\n2020.01.01_10.00.00,3.0,"4,000"\n2020.01.01_10.00.01,3.0,"6,000"',
    "FCC's web test": "unit_id,dtime,fetch_time,bytes_total,bytes_sec,bytes_sec_interval\n"
    "7,2016-06-01 01:00:00,9,9,500000,9\n7,2016-06-01 01:00:01,9,9,750000,9",
    "units between spaces": "time rate\n0 s 1 Mbit/s\n1 s 4 Mbit/s\n2 s 6 Mbit/s",
    "dates between spaces": dated("2020-01-01 10:00:00.5", "2020-01-01 10:00:01.5", "", " "),
    "day first": dated("01/02/2020 23:59:59", "02/02/2020 00:00:00"),
    "month first": dated("2/1/20 11:59:59 PM", "2/2/20 12:00:00 AM"),
    "a spreadsheet's days": dated("43861.5", "43861.500011574"),
    "a footnote": "time,mbps\n0,1\n1,4\n2,6\nEnd of the log",
    "a time by its unit": "Zeit (s);Durchsatz (Mbit/s);RSRP\n0;1;-90\n1;4;-91\n2;6;-90",
    "a time with a prefix": "kbps,sim_time,rsrp\n1,0,-90\n4000,1,-80\n6000,2,-95",
    "Mbit as for tc": "time,Mbit\n0,1\n1,4\n2,6",
    "a date far from its clock": "time,mbps,date\n23:59:59,4,2020-01-01\n00:00:00,6,2020-01-02",
    "a month's name": dated("31 Jan 2020 23:59:59", "1 Feb 2020 00:00:00"),
    "date(1)": dated("Fri Jan 31 23:59:59 CET 2020", "Sat Feb  1 00:00:00 CET 2020"),
    "a compact date": dated("20200131T235959Z", "20200201T000000Z"),
    "one day in either order": dated("01/02/2020 10:00:00", "01/02/2020 10:00:01"),
    "a start and a duration": "start,duration,mbps\n0,1,4\n50,1,6",
}
FOUR_RATES = "0 {0}\n1 {0}\n2 {0}\n3 {0}"
PAUSED = "time,mbps\n" + "".join(f"10:00:0{n},4\n" for n in range(10)) + "10:01:40,6"
RISING_BYTES = "time,bytes\n0,0\n1,250000\n2,500000\n3,750000\n4,1000000"
# The text, the key that its refusal names, keys that settle it, and then its seconds and kbit/s.
AMBIGUOUS = {
    "a mean of 64": (FOUR_RATES.format(64), "rate_unit", {"rate_unit": "kbit/s"}, 3, 64),
    "a mean of 600": (FOUR_RATES.format(600), "rate_unit", {"rate_unit": "Mbit/s"}, 3, 600_000),
    "a mean of 1900": (FOUR_RATES.format(1900), "rate_unit", {"rate_unit": "kbit/s"}, 3, 1900),
    "mostly an outage": ("0 0\n1 0\n2 0\n3 120", "rate_unit", {"rate_unit": "kbit/s"}, 3, 40),
    "bytes or bits": (FOUR_RATES.format(625_000), "rate_unit", {"rate_unit": "bytes/s"}, 3, 5000),
    "kBps": ("time,kBps\n0,1\n2,625", "rate_unit", {"rate_unit": "kB/s"}, 2, 5000),
    "kBps in cells": ("0,1 kBps\n2,625 kBps", "rate_unit", {"rate_unit": "kbit/s"}, 2, 625),
    "Oboe": (
        "0 3000\n500 3000\n1000 2000",
        "rate_unit",
        {"rate_unit": "kbps", "time_unit": "ms"},
        1,
        2500,
    ),
    "long steps": ("0 5\n600 5\n1200 5", "time_unit", {"time_unit": "s"}, 1200, 5000),
    "lengths": ("duration,mbps\n500,4\n500,6", "time_unit", {"time_unit": "ms"}, 1, 5000),
    "no seconds": (dated("1/2/2020 10:00", "1/2/2020 10:00"), "interval", {"interval": "30s"}, 60, 5000),
    "a counter": (RISING_BYTES, "rate_unit", {"rate_unit": "cumulative bytes"}, 4, 2000),
    "rising amounts": (RISING_BYTES, "rate_unit", {"rate_unit": "bytes per row"}, 4, 5000),
    "bits": ("time,bits\n0,0\n2,8e6\n4,12e6", "rate_unit", {"rate_unit": "bits per row"}, 4, 5000),
    "mb": ("time,total_mb\n0,1\n2,2\n4,3.5", "rate_unit", {"rate_unit": "cumulative MB"}, 4, 5000),
    "two rates": ("time,a_mbps,b_mbps\n0,1,1\n2,9,5", "rate_column", {"rate_column": "b_mbps"}, 2, 5000),
    "a bit rate too": ("t,bitrate,throughput\n0,1,1\n2,9,5", "rate_column", {"rate_column": "throughput"}, 2, 5000),
    "no header": ("0 9 5\n1 8 5\n2 9 5", "rate_column", {"rate_column": "3", "time_column": "1"}, 2, 5000),
    "a unit in a comment": ("# rates in kbit/s\n0 1\n2 40", "rate_unit", {"rate_unit": "kbit/s"}, 2, 40),
    "a unit in a title": ("Times in ms\nt,mbps\n0,1\n20,5", "time_unit", {"time_unit": "ms"}, 0.02, 5000),
    "a unit in a column": ("t,rate,unit\n0,1,kbps\n2,40,kbps", "rate_unit", {"rate_unit": "kbit/s"}, 2, 40),
    "bytes as a rate": ("t,throughput_KB\n0,1\n2,625", "rate_unit", {"rate_unit": "kB/s"}, 2, 5000),
    "a dated counter": (
        "time,total bytes\n10:00:00,1000000\n10:00:01,1500000\n10:00:02,2250000",
        "rate_unit",
        {"rate_unit": "cumulative bytes"},
        2,
        5000,
    ),
    "two clocks": ("timestamp,s,mbps\n10:00:00,0,1\n10:00:02,2,5", "time_column", {"time_column": "s"}, 2, 5000),
    "a rising duration": ("duration,mbps\n1,5\n2,5\n3,5", "time_column", {"time_column": "duration"}, 6, 5000),
    "a spreadsheet's days": (dated("43861.5", "43861.53125"), "time_unit", {"time_unit": "days"}, 5400, 5000),
    "minutes or hours": (dated("10:30", "10:31"), "interval", {"interval": "1s"}, 2, 5000),
    "rates alone": ("4.0,Mbits/sec\n6.0,Mbits/sec", "interval", {"interval": "1s"}, 2, 5000),
    "a gap behind text": ("place,mbps\na,4\na,-\na,6", "interval", {"interval": "1s", "gaps": "skip"}, 2, 5000),
    "two runs": ("run,mbps\n1,4\n1,6\n2,9", "where", {"interval": "1s", "where": "run=1"}, 2, 5000),
    "two times": ("time,duration,mbps\n0,1,4\n50,1,6", "time_column", {"time_column": "duration"}, 2, 5000),
    "row numbers": (",mbps\n0,4\n1,6", "interval", {"interval": "5s"}, 10, 5000),
    "rising kbit/s": ("1000\n1500\n2000", "rate_unit", {"rate_unit": "kbit/s", "interval": "1s"}, 3, 1500),
    "rising Mbit/s": ("2\n4\n9", "rate_unit", {"interval": "1s"}, 3, 5000),
    "a long ramp": ("\n".join(map(str, range(100, 2001, 10))), "rate_unit", {"time_unit": "ms"}, 2, 1146),
    "two flows": ("flow,t,mbps\na,0,5\nb,0,1\na,1,5\nb,1,1", "where", {"where": "flow=a"}, 1, 5000),
    "time goes back": ("run,t,mbps\n1,0,5\n1,9,5\n2,0,1\n2,1,1", "where", {"where": "run=1"}, 9, 5000),
    "rows overlap": ("run,start,end,mbps\n1,0,2,5\n2,1,3,9", "where", {"where": "run=1"}, 2, 5000),
    "an empty rate held": ("time,mbps\n0,1\n1,5\n2,", "gaps", {"gaps": "hold"}, 2, 5000),
    "an empty rate as an outage": ("time,mbps\n0,1\n1,5\n2,", "gaps", {"gaps": "zero"}, 2, 2500),
    "an empty rate cut out": ("time,mbps\n0,1\n1,5\n2,", "gaps", {"gaps": "skip"}, 1, 5000),
    "a pause held": (PAUSED, "gaps", {"gaps": "hold"}, 101, 406_000 / 101),
    "a pause as an outage": (PAUSED, "gaps", {"gaps": "zero"}, 101, 42_000 / 101),
    "a pause cut out": (PAUSED, "gaps", {"gaps": "skip"}, 10, 4200),
    "too fast": ("t,Mbps\n0,5e6\n1,5e6", "rate_unit", {"rate_unit": "bps"}, 1, 5000),
    "too long": ("t (s),Mbps\n0,5\n1e9,5", "time_unit", {"time_unit": "ns"}, 1, 5000),
}
SECONDS = range(200)
REFUSED = {
    "an empty rate column": ("time,throughput\n" + "".join(f"{n},\n" for n in SECONDS), "holds no rate"),
    "one without a header": ("".join(f"{n},\n" for n in SECONDS), "rates are missing"),
    "one beside other numbers": ("time,mbps,speed\n0,,5\n1,,6", "holds no rate"),
    "times alone": ("time\n" + "".join(f"{n}\n" for n in SECONDS), "rates are missing"),
    "round trips": ("time,rtt\n0,20\n1,30", "no column is known to hold the rate"),
    "a rate beside Puffer's": ("time,mbps,delivery_rate\n0,1,9\n1,2,9", "could be the rate"),
    "a window": ("time,cwnd_bytes\n0,20\n1,30", "no column is known to hold the rate"),
    "R's row names": ('"time" "mbps"\n"1" 0 4\n"2" 1 6', ":2: the row has more cells than the header"),
    "newest first": ("2 6\n1 4\n0 1", ":2: time goes back"),
    "day or month": (dated("01/02/2020 10:00:00", "01/03/2020 10:00:00"), ":3: the order of day and month"),
    "two orders in one file": (dated("13/01/2020 10:00:00", "01/14/2020 10:00:00"), "not a time like the others"),
    "an empty time": ("time,mbps\n0,1\n,9\n2,5", ":3: expected a number"),
    "a broken first row": ("time,mbps\nx,4\n1,5\n2,5", ":2: expected a number"),
    "a broken first row without a header": ("inf\t4\n1\t5\n2\t5", ":1: expected a number"),
    "a counter that is reset": ("t,rx_bytes\n" + "".join(f"{n},{n % 9}000\n" for n in range(12)), "could be a counter"),
    "a UDP sender": (json.dumps({"intervals": iperf((0, 5e6, {"packets": 9}))}), "what it sent"),
    "a UDP sender's text": (
        "[ ID] Interval Transfer Bitrate Total Datagrams\n[  5]   0.00-1.00   sec   129 KBytes  1.05 Mbits/sec  91",
        "what it sent",
    ),
}
PROFILES = json.dumps(
    [{"title": t, "download": n, "upload": 93750, "latency": 150} for t, n in (("a", 9), ("b", 625000))]
)


def figures(file):
    return pytest.approx((file.down.duration_s, mean_bps(file.down) / 1000), rel=1e-5)


@pytest.mark.parametrize("text", SURE.values(), ids=SURE)
def test_a_form_that_says_what_it_holds_is_read_without_a_warning(read, text):
    file = read(text)
    assert figures(file) == (2, 5000)
    assert not file.warnings


@pytest.mark.parametrize(("text", "key", "keys", "seconds", "kbps"), AMBIGUOUS.values(), ids=AMBIGUOUS)
def test_an_ambiguous_file_is_refused_with_the_key_that_settles_it(read, text, key, keys, seconds, kbps):
    with pytest.raises(InputError) as caught:
        read(text)
    assert re.search(key, caught.value.mend)
    assert figures(read(text, **keys)) == (seconds, kbps)


@pytest.mark.parametrize(("text", "cause"), REFUSED.values(), ids=REFUSED)
def test_a_file_without_a_sure_reading_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize("mbps", [0.02, 2.5, 49])
def test_a_mean_that_is_too_low_for_kbps_is_in_mbps(read, mbps):
    assert figures(read(FOUR_RATES.format(mbps))) == (3, mbps * 1000)


@pytest.mark.parametrize(
    "header",
    [
        "start,end",
        "t_start,t_end",
        "StartTime,EndTime",
        "time,end",
        "chunk_start,chunk_end",
        "from (s),to (s)",
        "begin_s,finish_s",
    ],
)
@pytest.mark.parametrize(("name", "first", "second"), [("mbps", 100, 400), ("MB", 25, 150)])
def test_rows_with_a_start_and_an_end_last_as_they_say(read, header, name, first, second):
    file = read(f"{header},{name}\n0,2,{first}\n10,13,{second}")
    assert figures(file) == (5, (2 * 100 + 3 * 400) / 5 * 1000)


def test_dated_rows_with_a_start_and_an_end_last_as_they_say(read):
    rows = "2020-01-01 10:00:00,2020-01-01 10:00:02,100\n2020-01-02 10:00:00,2020-01-02 10:00:03,400"
    assert figures(read(f"test_start,test_end,mbps\n{rows}")) == (5, 280_000)


@pytest.mark.parametrize(("keys", "seconds", "kbps"), [({}, 3, 700_000), ({"where": "run_num=1"}, 2, 600_000)])
def test_lumos5g_has_a_row_a_second_in_mbps(read, keys, seconds, kbps):
    text = "run_num,seq_num,movingSpeed,Throughput\n1,1,2,400\n1,2,3,800\n2,1,4,900"
    assert figures(read(text, **keys)) == (seconds, kbps)


def test_a_row_for_each_day_lasts_a_day(read):
    assert figures(read(dated("2020-01-01", "2020-01-02", "date,mbps"))) == (2 * 86_400, 5000)


def write_workbook(path, sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the drive"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return str(path)


# A lab host's or a worker's copy is called `file`.
@pytest.mark.parametrize("name", ["drive.xlsx", "file"])
def test_a_trace_in_a_workbook_is_read(tmp_path, name):
    rows = [["time", "Mbit/s"], [datetime(2020, 1, 1, 23, 59, 59), 4.125], [datetime(2020, 1, 2), 5.875]]
    file = write_workbook(tmp_path / name, {"drive": rows})
    assert figures(TraceUse.model_validate({"file": file}).read()) == (2, 5000)


def test_one_of_several_sheets_must_be_named(tmp_path):
    file = write_workbook(tmp_path / "a.xlsx", {"bus": [[0, 1], [2, 1]], "tram": [[0, 5], [2, 5]]})
    with pytest.raises(InputError, match="--sheet"):
        TraceUse.model_validate({"file": file}).read()
    assert figures(TraceUse.model_validate({"file": file, "sheet": "tram"}).read()) == (2, 5000)


def test_a_profile_of_chromes_gives_both_rates_and_the_round_trip(read):
    file = read(PROFILES, where="title=b")
    assert (mean_bps(file.down), mean_bps(file.up), file.down.latency_at(7)[0]) == (5e6, 750e3, 0.15)


def test_one_of_several_profiles_must_be_named(read):
    with pytest.raises(InputError, match=r"several profiles: a, b\n.*title=a"):
        read(PROFILES)


def test_the_loss_of_a_profile_must_be_set_beside_it(tmp_path):
    (tmp_path / "t").write_text(json.dumps({"download": 625000, "upload": 9000, "latency": 150, "packetLoss": 2}))
    path = write_scenario(tmp_path, "duration: 2s\nlink: {down: {trace: t}}")
    with pytest.raises(InputError, match="loss: 2%"):
        load_scenario(path)
    assert load_scenario(path, ["link.down.loss=2%"]).settings.link.down.loss == 0.02


def test_a_scale_that_converts_the_unit_keeps_its_meaning(read):
    assert mean_bps(read("0 1\n1 5000", scale="0.001").down) * 0.001 == 5e6


def test_keys_reach_the_link(tmp_path):
    (tmp_path / "t").write_text("0 1\n1 4000\n2 6000")
    path = write_scenario(tmp_path, "duration: 2s\nlink: {down: {trace: {file: t}}}")
    assert "rate_unit" in command("check", path, status=2).stderr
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


def test_a_log_with_its_newest_row_first_is_read_from_its_end(read):
    rows = ["2020-01-27 10:00:00,1", "2020-01-27 10:00:10,2", "2020-01-27 10:00:40,6"]
    forwards = read("\n".join(["time,mbps", *rows])).down
    backwards = read("\n".join(["time,mbps", *reversed(rows)])).down
    assert backwards.duration_s == forwards.duration_s == 60
    assert mean_bps(backwards) == pytest.approx((10 * 1 + 30 * 2 + 20 * 6) / 60 * 1e6)
