"""Whole runs over TCP on the virtual clock."""

import asyncio
import json
import math
import time
from statistics import fmean

import pytest

from testbed.engines.choice import choose
from testbed.engines.live.players.connections import Connections
from testbed.engines.live.roles.origin import Origin
from testbed.engines.virtual.workers import simulate
from testbed.errors import InputError
from testbed.network.clock import Clock
from testbed.scenario.endpoints import Client
from testbed.scenario.loading import load_scenario
from testbed.scenario.served_folder import ServedFolder
from testbed.streaming.http.session import HttpSession
from tests.streaming.packages import DASH, HLS, edit, ffmpeg, make_film, read_by_ffprobe
from tests.support import SMALL_MEDIA, SMALL_SOURCE, command, table, tshark, write_scenario

MEDIA = {"source": str(SMALL_SOURCE), "size": "128x96", "segment": "1s", "audio": "32kbit"}
LADDER = f"media: {json.dumps(MEDIA | {'ladder': ['100kbit', '300kbit']})}\n"
OVER_DASH = LADDER + "server: {protocol: dash}\n"
# TCP payload for each byte on the link.
GOODPUT = 1448 / 1514


def downloads(run, client="viewer"):
    return [e for e in run.events("request", client) if e["track"] == "video" and e["status"] == 200]


def took_s(request):
    return request["time_s"] - request["began_s"]


@pytest.mark.parametrize("protocol", ["dash", "hls"])
def test_a_download_takes_a_round_trip_and_its_bytes_at_the_rate(bench, protocol):
    link = "link: {both: {delay: 20ms}, down: {rate: 800kbit, queue: 2s}}"
    run = bench.virtual(
        LADDER, f"duration: 20s\nserver: {{protocol: {protocol}}}\n{link}\nclients: [{{abr: throughput}}]"
    )
    assert run.record.valid and run.record.congestion_control == "cubic" and len(downloads(run)) > 20
    assert run.events("request")[0]["first_byte_s"] == pytest.approx(0.08, abs=0.01)
    for request in downloads(run):
        assert took_s(request) == pytest.approx(0.04 + request["bytes"] / GOODPUT / 100_000, abs=0.006)
    assert run.measures["freezes"] == 0 and run.events("segment")[-1]["rung"] == 1


def test_a_rung_above_the_link_stalls_as_the_arithmetic_says(bench):
    run = bench.virtual(OVER_DASH, "duration: 60s\nclients: [{rung: highest}]\nlink: {down: {rate: 250kbit}}")
    playable_s = 60 * 250 * GOODPUT / (run.measures["bitrate_kbps"] + 40)
    played_s = 60 - run.measures["startup_s"] - run.measures["frozen_s"]
    # At the end, up to the buffer and a segment are fetched and not played. Headers take another second.
    assert playable_s - 4 < played_s < playable_s


def test_a_worse_link_scores_worse_from_a_plain_wire_to_a_dead_one(bench):
    links = "", "rate: 250kbit, delay: 30ms", "rate: 100kbit, delay: 30ms", "rate: 40kbit, delay: 30ms", "loss: 100%"
    runs = [bench.virtual(OVER_DASH, f"duration: 40s\nlink: {{down: {{{link}}}}}") for link in links]
    scores = [run.measures["mos"] for run in runs]
    assert scores == sorted(set(scores), reverse=True) and scores[-1] == 1 and all(run.record.valid for run in runs)


def test_a_link_that_dies_leaves_a_request_cut_short_and_a_freeze_to_the_end(bench):
    link = "link: {down: {rate: 500kbit}}\nimpairments: [{from: 3s, both: {loss: 100%}}]"
    run = bench.virtual(OVER_DASH, f"duration: 30s\n{link}")
    assert (run.events("request")[-1]["status"], run.events("request")[-1]["time_s"]) == (0, 30)
    assert run.record.freezes["viewer"][-1][1] == 30 and run.measures["frozen_s"] > 15


@pytest.mark.parametrize("loss", [0.01, 0.003])
def test_a_reno_flow_under_random_loss_gets_what_mathis_and_others_found(bench, loss):
    link = f"link: {{both: {{delay: 50ms}}, down: {{rate: 20Mbit, loss: {loss * 100}%}}}}"
    text = f"duration: 150s\ncongestion_control: reno\nclients: [{{start: 149s}}]\n{link}"
    run = bench.virtual(SMALL_MEDIA, text, "cross_traffic: [{protocol: tcp}]")
    got_kbps = fmean(row.down_kbps for row in run.folder.throughput() if row.host == "tcp-1" and row.time_s > 10)
    assert got_kbps == pytest.approx(1514 * 8 / 100 * math.sqrt(1.5 / loss), rel=0.2)


def test_flows_fill_the_link_for_their_window_in_either_direction_and_share_it(bench):
    run = bench.virtual(
        SMALL_MEDIA,
        """
        duration: 60s
        clients: [{start: 59s}]
        link: {both: {rate: 2Mbit, delay: 10ms}}
        cross_traffic:
          - {protocol: tcp, name: a, to: 40s}
          - {protocol: tcp, name: b, from: 2s, to: 40s}
          - {protocol: tcp, name: up, direction: up, from: 45s, to: 55s}
        """,
    )

    def kbps(host, first, last):
        rows = [row for row in run.folder.throughput() if row.host == host and first <= row.time_s < last]
        return fmean(max(row.down_kbps, row.up_kbps) for row in rows)

    assert kbps("a", 10, 40) + kbps("b", 10, 40) == pytest.approx(2000, rel=0.01) == kbps("up", 46, 55)
    assert 700 < kbps("a", 10, 40) < 1300 and kbps("a", 41, 60) == kbps("up", 0, 45) == kbps("up", 56, 60) == 0


def test_several_players_share_the_link_each_by_its_own_rule(bench):
    (bench.folder / "mine.py").write_text("class Lowest:\n    def choose(self, situation):\n        return 0\n")
    clients = "[{name: a, abr: throughput}, {name: b, abr: 'mine.py:Lowest', start: 5s, link: {both: {preset: wifi}}}]"
    run = bench.virtual(OVER_DASH, f"duration: 30s\nclients: {clients}\nlink: {{down: {{rate: 1Mbit, delay: 9ms}}}}")
    assert [{segment["rung"] for segment in run.events("segment", name)[-9:]} for name in "ab"] == [{1}, {0}]
    assert run.events("request", "b")[0]["began_s"] == 5


def test_a_rule_that_fails_fails_the_run_by_name(bench):
    (bench.folder / "mine.py").write_text("class Bad:\n    def choose(self, situation):\n        return 1 / 0\n")
    record = simulate(bench.job(OVER_DASH + "duration: 5s\nclients: [{abr: 'mine.py:Bad'}]", "virtual"))
    assert record.status == "failed" and "the ABR rule failed at 0.0 s: ZeroDivisionError" in record.problems[0]


def test_a_rule_that_prints_draws_and_remembers_gives_the_same_whatever_the_jobs(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import random, numpy\ncalls = []\nclass Moody:\n    def choose(self, situation):\n"
        "        print('thinking', flush=True)\n        calls.append(1)\n"
        "        return (random.randrange(2) + numpy.random.randint(2) + len(calls) // 7) % 2\n"
    )
    path = write_scenario(tmp_path, OVER_DASH + "duration: 9s\nrepeat: 3\nclients: [{abr: 'mine.py:Moody'}]")
    for jobs in "12":
        words = "run", path, "--engine", "virtual", "--no-report", "--jobs", jobs, "--out", tmp_path / jobs
        assert "thinking" in command(*words, cold=True).stderr
    rows = table(tmp_path / "1/summary.csv")
    assert rows == table(tmp_path / "2/summary.csv") and len({row["shown_kbps"] for row in rows}) > 1


def test_a_stall_is_told_to_the_origin_which_caps_the_rung(bench):
    text = "duration: 20s\nserver: {protocol: dash, adaptation: switch}\nvsqm: {period: 4s}\nclients: [{rung: highest}]"
    run = bench.virtual(LADDER, text, "link: {down: {rate: 200kbit, delay: 10ms}}")
    files = run.folder.host("viewer")
    assert [round(entry.time_s / 4) for entry in files.feedback()][-3:] == [2, 3, 4]
    capped_s = files.adaptations()[0].time_s
    assert next(event for event in run.events("switch") if event["time_s"] > capped_s)["rung"] == 0


def test_rtp_over_tcp_loses_nothing_and_an_outage_makes_it_wait(bench):
    text = "duration: 20s\nclients: [{transport: tcp}]\nlink: {both: {delay: 10ms, loss: 2%}}"
    lossy = bench.virtual(SMALL_MEDIA, text)
    assert (lossy.measures["packets_lost"], lossy.measures["freezes"]) == (0, 0) and lossy.windows()[0]["lost"] > 9
    assert len(lossy.folder.host("viewer").feedback()) > 2
    methods = {method for (method,) in tshark(lossy.folder.rtcp_capture, "rtsp.method", where="rtsp.method")}
    assert methods == {"OPTIONS", "DESCRIBE", "SETUP", "PLAY"}
    cut = bench.virtual(SMALL_MEDIA, text, "impairments: [{from: 5s, to: 9s, down: {loss: 100%}}]")
    assert cut.measures["packets_lost"] == 0 and cut.measures["freezes"] == 1 and cut.measures["frozen_s"] > 2


def test_tshark_reads_the_connection_and_finds_a_repeat_for_each_loss(bench):
    run = bench.virtual(OVER_DASH, "duration: 9s\ncapture: full\nlink: {down: {rate: 2Mbit, delay: 20ms, loss: 3%}}")
    capture, checked = run.folder.full_capture("server"), ("-otcp.check_checksum:TRUE", "-oip.check_checksum:TRUE")
    options = *checked, "--disable-protocol=http"
    frames = tshark(capture, "ip.checksum.status", "tcp.checksum.status", "_ws.malformed", options=options)
    assert set(map(tuple, frames)) == {("1", "1", "")}
    sent = tshark(capture, "frame.len", "tcp.seq", "tcp.len", where="ip.src == 198.18.0.1")
    [window], data = run.windows(), [sequence for _, sequence, length in sent if length != "0"]
    assert sum(int(length) for length, _, _ in sent) == pytest.approx(window["offered_kbps"] * 125 * 9)
    assert len(data) - len(set(data)) == pytest.approx(window["lost"] + window["overflow"], abs=3)
    asked = [url for (url,) in tshark(capture, "http.request.full_uri", where="http.request")]
    assert asked == [request["url"] for request in run.events("request")][: len(asked)] and len(asked) > 20
    assert tshark(capture, "tcp.options.sack_le", where="tcp.options.sack_le")


def test_with_ecn_a_queue_marks_where_it_would_drop(bench):
    text = "duration: 20s\ncapture: headers\nclients: [{{start: 19s}}]\ncross_traffic: [{{protocol: tcp}}]\n"
    text += "link: {{down: {{rate: 5Mbit, delay: 20ms, queue: 1s, aqm: codel, ecn: {}}}}}"
    dropping, marking = (bench.virtual(SMALL_MEDIA, text.format(ecn)) for ecn in ("false", "true"))
    [dropped], [marked] = dropping.windows(), marking.windows()
    assert dropped["marked"] == 0 and marked["marked"] == pytest.approx(dropped["aqm_dropped"], rel=0.3)
    seen = tshark(marking.folder.full_capture("client"), "ip.src", where="ip.dsfield.ecn == 3")
    assert len(seen) == marked["marked"] > 5 * marked["aqm_dropped"] and marked["transit_ms"] < 40


def test_pie_holds_a_flood_as_the_kernel_s_does(bench):
    """Linux 6.1 had 38.9 to 39.4 ms in each of these seconds. The RFC's PIE swings up to 900 ms."""
    link = "link: {down: {rate: 1Mbit, queue: 2s, aqm: pie}}\ncross_traffic: [{protocol: udp, rate: 3Mbit, from: 1s}]"
    run = bench.virtual(SMALL_MEDIA, "duration: 9s\nclients: [{start: 8900ms}]", link)
    transits_ms = [row.transit_ms for row in run.folder.link() if row.direction == "down" and 2 <= row.time_s < 8]
    assert transits_ms == pytest.approx([39.1] * 6, rel=0.1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("server: {protocol: hls}\ncongestion_control: bbr", "congestion control 'bbr', and only cubic and reno"),
        (
            "cross_traffic: [{protocol: tcp, from: 1s}]\nimpairments: [{to: 3s, down: {rate: 1Mbit}}]",
            "no rate down at 3 s, so nothing would hold back the flow tcp-1",
        ),
    ],
)
def test_what_it_lacks_is_refused_by_name(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        choose("virtual", load_scenario(write_scenario(tmp_path, f"duration: 9s\n{text}")), None, "")


def test_a_run_whose_only_tcp_is_rtsp_may_name_any_algorithm_and_records_the_one_that_ran(bench):
    text = SMALL_MEDIA + "duration: 3s\ncongestion_control: bbr"
    assert choose("virtual", load_scenario(write_scenario(bench.folder, text)), None, "").engine == "virtual"
    assert bench.virtual(text).record.congestion_control == "cubic"


@pytest.mark.live
@pytest.mark.peers
@pytest.mark.parametrize("algorithm", ["reno", "cubic"])
def test_downloads_under_loss_take_as_long_as_with_the_kernels_tcp(bench, algorithm):
    text = f"duration: 15s\ncongestion_control: {algorithm}\nclients: [{{rung: highest, max_buffer: 2min}}]\n"
    text += "link: {both: {delay: 40ms}, down: {rate: 5Mbit, loss: 3%}}"
    live, virtual = (fmean(map(took_s, downloads(run(OVER_DASH, text)))) for run in (bench.live, bench.virtual))
    # Without loss it would be 0.15 s.
    assert virtual == pytest.approx(live, rel=0.3) and live > 0.25


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    return make_film(tmp_path_factory.mktemp("film") / "film.mp4")


def packaged(film, folder, options, manifest):
    folder.mkdir()
    ffmpeg(folder, "-i", film, f"-map 0:1 -map 0:2 -c copy {options} {manifest}")
    return folder / manifest


def played(bench, manifest):
    server = {"protocol": "dash" if manifest.suffix == ".mpd" else "hls", "folder": str(manifest.parent)}
    return bench.virtual(f"duration: 60s\nserver: {json.dumps(server)}\nlink: {{down: {{rate: 1Mbit, delay: 9ms}}}}")


async def requests_on_loopback(manifest):
    runner = await Origin(ServedFolder(manifest.parent), False).start("127.0.0.1", 0)
    url = f"http://127.0.0.1:{runner.addresses[0][1]}/{manifest.name}"
    outside = Connections(url, Clock(time.time()), math.inf)
    outside.sleep = lambda _: asyncio.sleep(0)
    async with outside.http:
        await HttpSession(url, Client.model_validate({"player": "http"}), None, outside).play()
    await runner.cleanup()
    return outside.requests


@pytest.mark.parametrize(
    ("options", "manifest"),
    [
        (DASH, "a.mpd"),
        (f"{DASH} -single_file 1", "a.mpd"),
        (HLS, "a.m3u8"),
        (f"{HLS} -hls_flags single_file", "a.m3u8"),
    ],
)
def test_ffmpegs_packages_are_fetched_as_from_the_live_origin_and_end_the_run(bench, film, options, manifest):
    run = played(bench, path := packaged(film, bench.folder / "é 1", options, manifest))
    *_, seconds, _, kbps = read_by_ffprobe(film)[1]
    assert run.measures["bitrate_kbps"] == pytest.approx(kbps, rel=0.03) and not run.record.warnings
    assert run.record.valid and run.record.duration_s == pytest.approx(run.measures["startup_s"] + seconds, abs=0.1)
    live = asyncio.run(requests_on_loopback(path))
    assert [(r["status"], r["bytes"]) for r in run.events("request")] == [(r.status, r.bytes) for r in live]


@pytest.mark.parametrize(
    ("address", "status"),
    [("gone.ts", 404), ("link.ts", 403), ("%2e%2e/outer.ts", 404), ("a%00.ts", 404), ("folder", 404)],
)
def test_what_the_live_origin_refuses_fails_the_player(bench, film, address, status):
    manifest = packaged(film, bench.folder / "package", HLS, "a.m3u8")
    (manifest.parent / "a1.ts").rename(outer := bench.folder / "outer.ts")
    (manifest.parent / "link.ts").symlink_to(outer)
    (manifest.parent / "folder").mkdir()
    run = played(bench, edit(manifest, "a1.ts", address))
    if status == 403:
        assert (run.record.status, run.record.problem_kinds) == ("failed", ["file_withheld"])
    else:
        outcome = run.record.outcome("viewer")
        assert (run.record.status, outcome.name, outcome.kind) == ("done", "playback_failure", "http_error")
        assert f"status {status}" in outcome.cause
    assert {request.status for request in asyncio.run(requests_on_loopback(manifest))} & {403, 404} == {status}
