"""Our packets, read by other people's programs."""

import json

import pytest

from tests.support import SMALL_MEDIA, need, tshark

LIVE = pytest.mark.live, pytest.mark.peers

DAMAGED = (
    "duration: 9s\nlink: {both: {delay: 20ms}}\nimpairments: [{from: 500ms, to: 3s, down: {loss: 10%}}]\ncapture: full"
)


@pytest.mark.parametrize("engine", [pytest.param("live", marks=LIVE), "virtual"])
def test_tshark_reads_the_rtcp_and_its_scores_are_those_of_the_tables(bench, engine):
    clients = "clients: [{name: standard, buffer: 600ms}, {name: draft, buffer: 600ms, feedback: xr-draft}]"
    run = getattr(bench, engine)(SMALL_MEDIA, DAMAGED, clients)
    capture = run.folder.rtcp_capture
    assert tshark(capture, "frame.number", where="_ws.malformed || !rtcp || rtcp.length_check != 1") == []
    assert {kinds for (kinds,) in tshark(capture, "rtcp.pt")} == {"200,202", "201,202", "201,202,207"}
    # tshark knows the framing of these blocks but not their fields. In both, the score is the last 16 bits.
    for name, scale in (("standard", 512), ("draft", 256)):
        files = run.folder.host(name)
        found = tshark(capture, "udp.payload", where=f"rtcp.xr.bt && ip.src == {run.record.addresses[name]}")
        on_wire = [int(payload[-4:], 16) / scale for (payload,) in found]
        assert on_wire == pytest.approx([entry.score for entry in files.feedback()], abs=1e-6) and min(on_wire) < 90
        for entry in files.feedback():
            recent = [point.score for point in files.scores() if -0.55 < point.time_s - entry.time_s < 0]
            assert min(abs(score - entry.score) for score in recent) <= 1 / scale


def test_tshark_counts_the_same_loss_in_the_rtp(bench):
    run = bench.virtual(SMALL_MEDIA, DAMAGED.replace("9s", "4s"))
    options = "-d", "udp.port==5004,rtp", "-d", "udp.port==5006,rtp", "-d", "rtp.pt==96,h264"
    capture = run.folder.full_capture("client")
    packets = tshark(capture, "rtp.ssrc", "rtp.seq", where="rtp", options=options)
    streams = [
        [int(sequence) for source, sequence in packets if source == ssrc] for ssrc in {ssrc for ssrc, _ in packets}
    ]
    assert sum((s[-1] - s[0]) % 65536 + 1 - len(s) for s in streams) == run.measures["packets_lost"] > 0
    # tshark 4.0 misreads an SDP's parameter sets where they hold emulation prevention bytes.
    assert tshark(capture, "frame.number", where="_ws.malformed && !sdp", options=options) == []


@pytest.mark.live
@pytest.mark.peers
def test_ffmpeg_plays_our_server(bench):
    need("ffmpeg")
    words = ["ffmpeg", "-v", "error", "-rtsp_transport", "udp", "-i", "$url", "-t", "3", "-f", "framecrc", "-"]
    run = bench.untimed(
        f"duration: 40s\nclients: [{{name: ffmpeg, command: {json.dumps(words)}}}]\nlink: {{both: {{delay: 10ms}}}}"
    )
    files = run.folder.host("ffmpeg")
    lines = files.stdout.read_text().splitlines()
    assert files.stderr.read_text() == "" and not run.record.commands["ffmpeg"]["stopped"]
    assert {"#dimensions 0: 352x288", "#sample_rate 1: 32000"} <= set(lines)
    assert len({line.split()[-1] for line in lines if line.startswith("0,")}) == pytest.approx(45, abs=2)
    assert len({line.split()[-1] for line in lines if line.startswith("1,")}) == pytest.approx(94, abs=4)
