"""Whole runs on the virtual clock."""

import json
import os

import pytest

import testbed
from testbed.quality import fluidity
from tests.support import SMALL_MEDIA, command, table, tshark, write_scenario

OUTAGE = "duration: 30s\nimpairments: [{from: 5.4s, to: 8.4s, down: {loss: 100%}}]"


@pytest.fixture(scope="module")
def sweeps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweeps")
    names = "bandwidth-sweep", "loss-sweep"
    return [testbed.run(name, out=folder / name, engine="virtual", report=False) for name in names]


def test_the_sweeps_come_out_as_henkes_and_gstreamer_found(sweeps):
    frozen = {row.get("rate") or row["loss"]: row["frozen_s"] for results in sweeps for row in results.summary()}
    assert frozen["1000kbit"] == frozen["800kbit"] == 0
    assert min(frozen[rate] for rate in ("600kbit", "500kbit", "400kbit")) > 20
    assert frozen["5%"] > 15 > 4 > frozen["0.1%"]
    for results in sweeps:
        for row in results.summary():
            series = results.mos(row["run"], model="fluidity")
            assert row["valid"] and {p.score for p in series if not 10 <= p.time_s < 65} == {95}


def test_an_outage_freezes_for_as_long_as_arithmetic_says(bench):
    run = bench.virtual(SMALL_MEDIA, OUTAGE)
    # The last whole picture is from about 5.3 s, and the next key picture from 9 s. Both show 2 s later.
    [(start_s, end_s)] = run.record.freezes["viewer"]
    assert (start_s, end_s) == (pytest.approx(7.3, abs=0.25), pytest.approx(11.034, abs=0.034))
    assert run.measures["frozen_s"] == pytest.approx(end_s - start_s)
    assert run.measures["first_damage_s"] == pytest.approx(start_s - 5.4)
    assert run.measures["recovery_s"] == pytest.approx(21.2 - 8.4)
    assert run.measures["window_frozen_s"] == pytest.approx(end_s - start_s)
    lowest = min(point.score for point in run.folder.host("viewer").scores("fluidity"))
    assert lowest == pytest.approx(fluidity.score([end_s - start_s]), abs=1e-4) and run.measures["mos_min"] == 1
    assert run.measures["packets_lost"] == pytest.approx(run.windows()[1]["lost"], abs=2)
    assert run.measures["bitrate_kbps"] == pytest.approx(300, rel=0.05)


def test_the_stored_playback_scores_like_the_run(bench):
    run = bench.virtual(SMALL_MEDIA, OUTAGE)
    playback = json.loads((run.folder.host("viewer").path / "playback.json").read_text())
    assert [stall["duration_s"] for stall in playback["stalls"]] == [
        run.measures["startup_s"],
        run.measures["frozen_s"],
    ]
    assert testbed.score_playback(playback, "fluidity").score == pytest.approx(run.measures["fluidity_mean"], abs=0.75)


def test_a_run_in_which_nothing_plays_is_valid_and_counts_as_mos_1(bench):
    run = bench.virtual(SMALL_MEDIA, "duration: 8s\nlink: {down: {loss: 100%}}")
    assert run.record.valid and (run.measures["mos_mean"], run.measures["mos_min"]) == (1, 1)
    assert not run.measures.keys() & {"startup_s", "frozen_s", "packets_lost", "bitrate_kbps"}
    assert run.folder.host("viewer").scores() == []


def test_a_delay_beyond_the_buffer_makes_packets_late_and_not_lost(bench):
    run = bench.virtual(SMALL_MEDIA, "duration: 15s\nimpairments: [{from: 4s, to: 6s, down: {delay: 2500ms}}]")
    assert run.measures["packets_lost"] == 0 and run.measures["packets_late"] > 100 and run.measures["freezes"] == 1


def test_the_buffer_absorbs_jitter_reordering_and_duplicates(bench):
    run = bench.virtual(
        SMALL_MEDIA, "duration: 15s\nlink: {down: {delay: 90ms, jitter: 80ms, reorder: 20%, duplicate: 20%}}"
    )
    assert (run.measures["packets_lost"], run.measures["packets_late"], run.measures["freezes"]) == (0, 0, 0)


def test_corruption_is_loss_to_the_player(bench):
    run = bench.virtual(SMALL_MEDIA, "duration: 15s\nlink: {down: {corrupt: 5%}}")
    assert (
        run.measures["packets_lost"] == pytest.approx(run.windows()[0]["corrupted"], abs=3) and run.measures["freezes"]
    )


def test_conceal_shows_damage_where_freeze_holds(bench):
    text = "duration: 15s\nlink: {{down: {{loss: 3%}}}}\nclients: [{{on_loss: {}}}]"
    held, concealed = (bench.virtual(text.format(mode)) for mode in ("freeze", "conceal"))
    assert held.measures["frozen_s"] > 3 > concealed.measures["frozen_s"]
    assert all(picture["intact"] for picture in held.events("picture"))
    assert [p for p in concealed.events("picture") if p["intact"]] == held.events("picture")


def test_skipping_the_decoder_changes_no_event(bench):
    text = "duration: 15s\nlink: {down: {loss: 2%, burst: 3, delay: 20ms, reorder: 5%}}"
    skipped, decoded = (bench.virtual(text, decode_all=flag).events() for flag in (False, True))
    assert skipped == decoded and {"gap", "picture", "format"} <= {event["event"] for event in decoded}


@pytest.mark.parametrize(("channel", "block"), [("xr", "1,6,14,29"), ("xr-draft", "100"), ("none", None)])
def test_feedback_travels_on_its_channel(bench, channel, block):
    run = bench.virtual(SMALL_MEDIA, OUTAGE, f"clients: [{{feedback: {channel}}}]")
    assert {entry.channel for entry in run.folder.host("viewer").feedback()} == {channel} - {"none"}
    assert {types for (types,) in tshark(run.folder.rtcp_capture, "rtcp.xr.bt", where="rtcp.xr.bt")} == {block} - {None}


def test_clients_and_cross_traffic_share_the_bottleneck(bench):
    run = bench.virtual(
        SMALL_MEDIA,
        """
        duration: 30s
        clients: [{name: first}, {name: second, start: 4s}, {name: narrow, link: {down: {rate: 200kbit}}}]
        link: {down: {rate: 1500kbit}}
        cross_traffic: [{protocol: udp, rate: 1Mbit, from: 15s, to: 20s}]
        """,
    )
    clients, freezes = run.record.clients, run.record.freezes
    assert (
        clients["second"]["startup_s"] == pytest.approx(2.034, abs=0.034)
        and run.events("picture", "second")[0]["time_s"] > 6
    )
    assert all(17 < start_s < 23 for name in ("first", "second") for start_s, _ in freezes[name]) and freezes["first"]
    assert clients["narrow"]["throughput_kbps"] == pytest.approx(200, rel=0.05)
    rates = [client["throughput_kbps"] for client in clients.values()]
    assert clients["first"]["fairness"] == pytest.approx(sum(rates) ** 2 / 3 / sum(r * r for r in rates), abs=0.01)
    assert {row.time_s for row in run.folder.throughput() if row.host == "udp-1" and row.down_kbps > 300} == set(
        range(15, 20)
    )


@pytest.mark.parametrize("mode", ["headers", "full"])
def test_tshark_finds_between_the_two_captures_what_the_link_lost(bench, mode):
    run = bench.virtual(SMALL_MEDIA, f"duration: 8s\ncapture: {mode}\nlink: {{down: {{loss: 5%}}}}")
    sent, came = (
        tshark(run.folder.full_capture(side), "frame.len", "frame.cap_len", where="ip.src == 198.18.0.1")
        for side in ("server", "client")
    )
    assert len(sent) - len(came) == run.windows()[0]["lost"] > 0
    assert all(int(kept) == (int(length) if mode == "full" else min(96, int(length))) for length, kept in came)


def test_a_seed_gives_the_same_bytes_whatever_the_jobs(tmp_path):
    text = "duration: 8s\nrepeat: 2\nserver: {protocol: $p}\nsweep: {l: [1%, 5%], p: [rtsp, dash]}\n"
    text += "link: {down: {loss: $l, rate: 1Mbit, delay: 9ms}}\ncross_traffic: [{protocol: tcp, from: 4s}]"
    path = write_scenario(tmp_path, SMALL_MEDIA + text)

    def files(name, *flags):
        command(
            "run", path, "--engine", "virtual", "--no-report", "--out", tmp_path / name, *flags, cold=name == "three"
        )
        found = [file for file in (tmp_path / name).rglob("*") if file.is_file() and file.name != "manifest.json"]
        return {file.relative_to(tmp_path / name): file.read_bytes() for file in found}

    assert files("one", "--jobs", "1") == files("three", "--jobs", "3") != files("other", "--set", "seed=2")
    assert len({row["packets_lost"] for row in table(tmp_path / "one/summary.csv")}) > 2


def test_the_virtual_path_imports_nothing_that_needs_linux(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\nsys.modules.update(dict.fromkeys(['pyroute2', 'resource', 'testbed.network.namespaces',"
        " 'testbed.network.port', 'testbed.network.wiring', 'testbed.engines.live.launcher']))\n"
    )
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    path = write_scenario(tmp_path, SMALL_MEDIA + "duration: 5s")
    command("run", path, "--engine", "virtual", "--out", "o", cwd=tmp_path, env=environment, cold=True)
    assert [row["valid"] for row in table(tmp_path / "o/summary.csv")] == ["true"]
