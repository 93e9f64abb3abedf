"""The feedback loop and repair, on the virtual clock."""

import math
from itertools import pairwise
from statistics import fmean

import pytest

import testbed
from testbed.errors import InputError
from testbed.protocols import capture_files, rtcp, rtp, udp
from testbed.scenario.loading import load_scenario
from testbed.streaming.server.policies import MosPolicy, Report
from tests.support import SMALL_MEDIA, command, table, tshark, write_scenario

NARROW = """
duration: 40s
link: {both: {delay: 10ms}}
impairments: [{from: 4s, to: 14s, down: {rate: 280kbit, queue: 500ms}}]
"""
SCRIPTED = """
class Scripted:
    def __init__(self, rates_bps):
        self.rates_bps = rates_bps

    def decide(self, report):
        return self.rates_bps[0] if 2 < report.time_s < 6 else self.rates_bps[-1]
"""


def on_the_wire(run, port):
    with run.folder.full_capture("server").open("rb") as file:
        return [udp.payload_of(f) for _, _, f in capture_files.frames(file.read) if f[36:38] == port.to_bytes(2)]


@pytest.mark.parametrize(("policy", "share", "least_kbps"), [("mos-reports", 0.2, 380), ("mos", 0.5, 0)])
@pytest.mark.peers
def test_switching_meets_its_targets_on_the_bandwidth_sweep(tmp_path, policy, share, least_kbps):
    changes = [
        f"server.policy={policy}",
        "sweep.adaptation=[none, switch]",
        "sweep.rate=[1000kbit, 400kbit]",
        "repeat=4",
    ]
    results = testbed.run(testbed.load_scenario("adaptation", changes), out=tmp_path, engine="virtual", report=False)

    def mean(measure, *case):
        return fmean(row[measure] for row in results.summary() if (row["adaptation"], row["rate"]) == case)

    assert mean("frozen_s", "switch", "400kbit") <= share * mean("frozen_s", "none", "400kbit")
    assert mean("bitrate_kbps", "switch", "400kbit") >= least_kbps and mean("switches", "switch", "1000kbit") == 0
    lasts = [table(path)[-1] for path in tmp_path.glob("runs/*/viewer/adaptation.csv")]
    assert len(lasts) == 8 and all(last["bitrate_kbps"] == "588" and float(last["time_s"]) < 73 for last in lasts)


@pytest.mark.parametrize("codec", ["h264", "h265"])
@pytest.mark.parametrize("adaptation", ["switch", "thin", "transcode"])
def test_adapting_on_a_clean_link_lowers_the_rate_and_breaks_nothing(bench, adaptation, codec):
    (bench.folder / "mine.py").write_text(SCRIPTED)
    ladder = "[300kbit, {bitrate: 60kbit, size: 64x64, fps: 5}]" if adaptation == "switch" else "[300kbit, 60kbit]"
    run = bench.virtual(
        f"duration: 10s\ncapture: full\nmedia: {{size: 128x96, codec: {codec}, b_frames: 3, ladder: {ladder}}}",
        f"server: {{adaptation: {adaptation}, policy: 'mine.py:Scripted'}}\nclients: [{{buffer: 1s}}]",
        decode_all=True,
    )
    pictures, packets = run.events("picture"), list(map(rtp.parse, on_the_wire(run, 5004)))
    assert (run.measures["freezes"], run.measures["switches"], run.measures["packets_late"]) == (0, 2, 0)
    assert {b.sequence - a.sequence & 0xFFFF for a, b in pairwise(packets)} == {1}
    assert all(b["media_s"] == pytest.approx(a["media_s"] + a["duration_s"], abs=1e-4) for a, b in pairwise(pictures))
    low = [picture for picture in pictures if 4 <= picture["media_s"] < 6]
    assert len(low) == {"switch": 10, "thin": 10, "transcode": 30}[adaptation]
    asked_kbps = run.folder.host("viewer").adaptations()[1].bitrate_kbps
    # x265 stays well under its rate on so small a picture.
    assert 0.4 < sum(picture["bytes"] for picture in low) * 8 / 2000 / asked_kbps < 1.3 and asked_kbps < 270
    assert [form["width"] for form in run.events("format")] == ([128, 64, 128] if adaptation == "switch" else [128])


@pytest.mark.parametrize("channel", ["xr", "xr-draft", "app", "rtsp", "3gpp"])
def test_every_channel_tells_the_server_and_closes_the_loop(bench, channel):
    run = bench.virtual(
        SMALL_MEDIA, NARROW, f"server: {{adaptation: switch, policy: mos}}\nclients: [{{feedback: {channel}}}]"
    )
    files = run.folder.host("viewer")
    computed = {point.score for point in files.scores()}
    assert all(min(abs(entry.score - score) for score in computed) < 1 / 256 for entry in files.feedback())
    assert {entry.channel for entry in files.feedback()} == {channel} and run.measures["frozen_s"] < 6
    assert 0.01 <= round(run.measures["feedback_delay_s"], 4) < (0.011 if channel == "rtsp" else 1.5)
    unreadable = "_ws.malformed || !(rtcp || rtsp || tcp.analysis.retransmission)"
    assert tshark(run.folder.rtcp_capture, "frame.number", where=unreadable) == []
    if channel == "3gpp":
        metrics = table(files.path / "qoe-metrics.csv")
        frozen_ms = sum(float(row["value"]) for row in metrics if row["metric"] == "Corruption_Duration")
        assert frozen_ms == pytest.approx(run.measures["frozen_s"] * 1000, abs=200)


def test_a_policy_knows_only_what_crosses_the_link(bench):
    run = bench.virtual(SMALL_MEDIA, NARROW.replace("down:", "up: {loss: 100%}, down:"), "server: {adaptation: switch}")
    assert not [change for change in run.folder.host("viewer").adaptations() if 4 < change.time_s < 14]


def test_a_score_that_stays_low_after_its_cause_has_gone_lowers_the_rate_only_once():
    policy, rate_bps, sent = MosPolicy([1e5, 2e5, 4e5, 8e5]), 8e5, []
    for second, score in enumerate([95, 70, 55, 50, *[50] * 10, 95]):
        sent.append(rate_bps := policy.decide(Report(second, rate_bps, score)))
    assert sent == [8e5, *[4e5] * 13, 8e5]


def test_a_faulty_policy_is_refused_or_fails_the_run_with_its_cause(tmp_path):
    path = write_scenario(
        tmp_path, SMALL_MEDIA + "duration: 4s\nserver: {adaptation: thin, policy: 'mine.py:Scripted'}"
    )
    (tmp_path / "mine.py").write_text(SCRIPTED.replace("Scripted", "Scriptd"))
    with pytest.raises(InputError, match=r"(?s)scenario.yaml:3.*defines no class Scripted.*Scriptd"):
        load_scenario(path)
    words = "run", path, "--engine", "virtual", "--no-report", "--out", tmp_path / "o"
    (tmp_path / "mine.py").write_text("import nothing_here\n" + SCRIPTED)
    assert "nothing_here" in command(*words, status=2).stderr
    (tmp_path / "mine.py").write_text(SCRIPTED.replace("self.rates_bps[-1]", "None"))
    assert "the policy failed at 0." in command(*words, status=1).stdout


def test_tshark_reads_the_losses_in_our_xr_blocks_as_the_player_counted_them(bench):
    run = bench.virtual(SMALL_MEDIA, "duration: 30s\nimpairments: [{from: 1s, to: 15s, down: {loss: 5%, burst: 3}}]")
    lost = sum(gap["count"] for gap in run.events("gap") if gap["track"] == "video")
    rows = tshark(run.folder.rtcp_capture, "rtcp.xr.bt", "rtcp.xr.stats.lost", "udp.payload", where="rtcp.xr.bt")
    assert {row[0] for row in rows} == {"1,6,14,29"} and sum(int(row[1]) for row in rows) == lost > 10
    assert sum(rtcp.parse(bytes.fromhex(row[2]))[2].blocks[0].received.count("0") for row in rows) == lost


def test_the_reduced_minimum_is_360_over_the_kbit_per_second(bench):
    times_s = [
        r.time_s
        for r in bench.virtual(SMALL_MEDIA, "duration: 40s\nrtcp_interval: reduced").folder.host("viewer").receptions()
        if r.track == "video"
    ]
    assert (times_s[-1] - times_s[0]) / (len(times_s) - 1) == pytest.approx(360 / 315, rel=0.1)


LOSSY = "duration: 40s\nlink: {both: {delay: 20ms}, down: {loss: 2%}}\n"
LOSSY += SMALL_MEDIA.replace("300kbit", "300kbit, keyframe_interval: 4s")


def test_nack_repairs_the_loss_and_pli_cuts_the_freezes_short(bench):
    plain, nack, pli = (
        bench.virtual(LOSSY, f"clients: [{{repair: {kind}}}]", decode_all=True) for kind in ("none", "nack", "pli")
    )
    assert plain.measures["frozen_s"] > 15 and nack.measures["frozen_s"] == 0
    assert 0 < pli.measures["frozen_s"] < plain.measures["frozen_s"] / 2
    asked = {
        int(n)
        for (row,) in tshark(nack.folder.rtcp_capture, "rtcp.rtpfb.nack_pid", where="rtcp.rtpfb.fmt")
        for n in row.split(",")
    }
    assert asked == {g["sequence"] + n for g in nack.events("gap") if g["track"] == "video" for n in range(g["count"])}
    assert tshark(pli.folder.rtcp_capture, "frame.number", where="rtcp.psfb.fmt == 1")


def test_repair_hides_no_loss_from_the_reports_and_adds_no_jitter(bench):
    text = "duration: 30s\nlink: {down: {delay: 100ms, loss: 5%}, up: {delay: 100ms}}\nclients: [{repair: KIND}]"
    plain, nack = (bench.virtual(SMALL_MEDIA, text.replace("KIND", kind)) for kind in ("none", "nack"))
    plain_reports, reports = (
        [r for r in run.folder.host("viewer").receptions() if r.track == "video"] for run in (plain, nack)
    )
    gaps = [gap for gap in nack.events("gap") if gap["track"] == "video" and gap["time_s"] < reports[-1].time_s - 0.1]
    assert reports[-1].cumulative_lost == sum(gap["count"] for gap in gaps) > 20 and not nack.measures["freezes"]
    assert fmean(r.fraction_lost for r in reports) == pytest.approx(0.05, abs=0.025)
    assert fmean(r.jitter_ms for r in reports) == pytest.approx(fmean(r.jitter_ms for r in plain_reports), rel=0.3)


@pytest.mark.parametrize("dead", ["loss: 100%", "rate: 1kbit, queue: 100ms"])
def test_what_is_still_open_when_the_run_ends_is_counted(bench, dead):
    text = f"duration: 20s\nclients: [{{feedback: 3gpp}}]\nimpairments: [{{from: 8s, down: {{{dead}}}}}]"
    run = bench.virtual(SMALL_MEDIA, text)
    dropped = sum(window["lost"] + window["overflow"] for window in run.windows())
    assert run.measures["packets_lost"] == pytest.approx(dropped, rel=0.05) and "estimate" in run.record.warnings[0]


def test_a_freeze_that_is_still_open_when_the_run_ends_is_reported(bench):
    """The reports go over TCP, whose acknowledgements a dead link would lose. Here they pass, and no keyframe does."""
    text = "duration: 20s\nclients: [{feedback: 3gpp}]\nimpairments: [{from: 8s, down: {loss: 50%}}]"
    run = bench.virtual(SMALL_MEDIA, text)
    metrics = table(run.folder.host("viewer").path / "qoe-metrics.csv")
    corrupt_ms = sum(float(row["value"]) for row in metrics if row["metric"] == "Corruption_Duration")
    assert corrupt_ms == pytest.approx(run.measures["frozen_s"] * 1000, abs=700) and corrupt_ms > 9000


def test_packets_on_their_way_when_the_run_ends_are_not_lost(bench):
    run = bench.virtual(SMALL_MEDIA, "duration: 10s\nimpairments: [{from: 5s, down: {delay: 8s}}]")
    assert (run.measures["packets_lost"], run.record.warnings) == (0, [])


def test_a_repair_that_cannot_come_in_time_does_not_help(bench):
    run = bench.virtual(LOSSY.replace("20ms", "400ms"), "clients: [{repair: nack, buffer: 600ms}]")
    assert run.measures["frozen_s"] > 15 and run.measures["packets_late"] > 5


@pytest.mark.parametrize(
    "kind", ["{adaptation: transcode}", "{adaptation: switch}\nclients: [{repair: [nack, pli], transport: udp}]"]
)
@pytest.mark.live
@pytest.mark.peers
def test_the_loop_closes_on_real_sockets_too(bench, kind):
    narrow = NARROW.replace("40s", "9s").replace("from: 4s, to: 14s", "from: 500ms, to: 4500ms")
    run = bench.live(SMALL_MEDIA, narrow, f"server: {kind}")
    lowered = next(change for change in run.folder.host("viewer").adaptations() if change.bitrate_kbps <= 150)
    assert sum(picture["media_s"] > lowered.media_s for picture in run.events("picture")) >= 10


@pytest.mark.live
@pytest.mark.peers
def test_over_tcp_an_outage_is_a_pause_and_no_picture_is_missed(bench):
    media = "media: {size: 128x96, bitrate: 300kbit, b_frames: 2}\nlink: {both: {delay: 10ms}}"
    run = bench.live(
        media,
        "duration: 8s\nclients: [{transport: tcp, buffer: 1s}]\nimpairments: [{from: 2s, to: 4s, down: {loss: 100%}}]",
    )
    assert [round(picture["media_s"] * 15) for picture in run.events("picture")] == list(
        range(len(run.events("picture")))
    )
    assert [event["state"] for event in run.events("state")] == ["rebuffering", "playing"]
    assert run.measures["freezes"] == 1 and 1 < run.measures["frozen_s"] < 4 and run.measures["packets_lost"] == 0
    assert math.isclose(run.events("picture")[-1]["time_s"], 8, abs_tol=0.1)
