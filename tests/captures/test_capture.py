"""`testbed capture`, against tshark."""

import gzip
import io
import json
import struct
import subprocess
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.captures.analysis import analyse
from testbed.protocols import MalformedError, capture_files, pcap, rtsp, udp
from testbed.protocols.rtp import RtpPacket
from tests.packets import tcp_frame
from tests.support import SMALL_MEDIA, command, need, table, tshark

ENDS = ("198.18.0.1", 6000), ("198.18.1.1", 5004)
CHANNELS = ("xr", "xr-draft", "app", "rtsp", "3gpp")


def read(data):
    return analyse(capture_files.frames(io.BytesIO(data).read))


def packet(sequence):
    return RtpPacket(0, False, sequence % 65536, sequence * 160, 7, bytes(160)).pack()


def file_of(frames, link=1):
    records = (pcap.record(n * 0.02, frame, 65535) for n, frame in enumerate(frames))
    return pcap.header(65535)[:20] + struct.pack("<I", link) + b"".join(records)


def streams_by_tshark(path):
    need("tshark")
    words = ["tshark", "-n", "-r", path, "--enable-heuristic", "rtp_udp", "-q", "-z", "rtp,streams"]
    lines = subprocess.run(words, capture_output=True, text=True, check=True).stdout.splitlines()
    rows = [line.rstrip(" X").split() for line in lines if " 0x" in line]
    return {(int(r[6], 16), int(r[3]), int(r[5])): (int(r[-9]), int(r[-8]), float(r[-2])) for r in rows}


def keyed(summary):
    return {(s.ssrc, *(int(end.rpartition(":")[2]) for end in (s.src, s.dst))): s for s, _ in summary.streams}


@pytest.mark.peers
def test_streams_and_reports_of_the_public_captures_are_tsharks(data):
    files = sorted((data / "captures").iterdir())
    for path in files:
        summary, theirs = read(path.read_bytes()), streams_by_tshark(path)
        if "srtp" in path.name:
            assert not summary.reports + summary.sender_reports + summary.mos and "encrypted" in summary.warnings[0]
            continue
        assert {key: (s.packets, s.lost) for key, s in keyed(summary).items()} == {k: v[:2] for k, v in theirs.items()}
        names = ["senderssrc", "ssrc.identifier", "ssrc.fraction", "ssrc.cum_nr", "ssrc.ext_high", "ssrc.jitter"]
        rows = tshark(path, *(f"rtcp.{name}" for name in names), where="rtcp.ssrc.fraction", options=["-Eoccurrence=f"])
        ours = [
            [r.ssrc, r.source, r.fraction_lost * 256, r.cumulative_lost, r.highest_sequence, r.jitter_ticks]
            for r in summary.reports
        ]
        assert ours == [[int(cell, 0) for cell in row] for row in rows]
    assert len(files) >= 7


def test_a_run_read_back_from_its_captures_gives_its_own_tables(bench, tmp_path):
    clients = [{"name": name, "feedback": name, "buffer": "600ms"} for name in CHANNELS]
    link = "link: {both: {delay: 20ms}, down: {jitter: 5ms}}\ncapture: full\n"
    # A capture cannot show that a stream's first packet is missing.
    link += "impairments: [{from: 1s, down: {loss: 3%}}]"
    run = bench.virtual(SMALL_MEDIA, f"duration: 20s\nclients: {json.dumps(clients)}", link)
    found = json.loads(command("capture", run.folder.rtcp_capture, "--json", "--out", tmp_path / "o").stdout)
    for name in CHANNELS:
        logged = [entry.score for entry in run.folder.host(name).feedback()]
        assert [e["score"] for e in found["mos"] if e["channel"] == name] == pytest.approx(logged, abs=1e-6) and logged
    options = "-o", "rtcp.show_roundtrip_calculation:TRUE"
    trips = tshark(
        run.folder.rtcp_capture,
        "frame.time_relative",
        "rtcp.roundtrip-delay",
        where="rtcp.roundtrip-delay",
        options=options,
    )
    # tshark knows only the latest sender report, and cuts three terms to whole milliseconds.
    ours = {report["time_s"]: report["rtt_ms"] for report in found["reports"]}
    assert all(abs(ours[float(time_s)] - float(ms)) < 2 for time_s, ms in trips) and len(trips) > 10
    assert len(table(tmp_path / "o/reports.csv")) == len(found["reports"]) and (tmp_path / "o/capture.pdf").exists()
    streams = [stream for stream, _ in read(run.folder.full_capture("client").read_bytes()).streams]
    assert sum(s.lost for s in streams) == sum(client["packets_lost"] for client in run.record.clients.values())
    assert {(s.payload_type, s.clock_hz, s.clock_estimated) for s in streams} == {
        (96, 90_000, False),
        (97, 32_000, False),
    }
    # Without the session's description, the clocks are estimated.
    only_udp = tmp_path / "udp.pcap"
    subprocess.run(["tshark", "-r", run.folder.full_capture("client"), "-Y", "udp", "-w", only_udp], check=True)
    clocks = {(stream.clock_hz, stream.clock_estimated) for stream, _ in read(only_udp.read_bytes()).streams}
    assert clocks == {(90_000, True), (32_000, True)}


@pytest.mark.live
@pytest.mark.peers
def test_rtp_inside_a_lossy_tcp_connection_is_whole_and_timed_by_its_description(bench):
    run = bench.live(
        SMALL_MEDIA,
        "duration: 4s\nclients: [{transport: tcp}]\ncapture: full",
        "impairments: [{from: 500ms, to: 2s, down: {loss: 5%}}]",
    )
    for side in ("server", "client"):
        summary = read(run.folder.full_capture(side).read_bytes())
        assert sorted(
            (s.transport, s.lost, s.duplicates, s.clock_hz, s.clock_estimated) for s, _ in summary.streams
        ) == [
            ("tcp", 0, 0, 32_000, False),
            ("tcp", 0, 0, 90_000, False),
        ]
        assert sum(s.packets for s, _ in summary.streams) == pytest.approx(run.events("end")[0]["packets"], abs=8)
    assert len(read(run.folder.rtcp_capture.read_bytes()).reports) == len(run.folder.host("viewer").receptions()) > 0


def test_loss_bursts_reordering_and_duplicates_are_counted_apart():
    order = [65_534, 65_533, 65_535, 65_540, 65_538, 65_541, 65_541, 65_545]
    [(stream, _)] = read(file_of(udp.frame(*ENDS, packet(n)) for n in order)).streams
    assert (stream.packets, stream.lost, stream.bursts, stream.reordered, stream.duplicates) == (8, 6, 3, 2, 1)


def test_jitter_is_tsharks(tmp_path):
    records = (pcap.record(n * 0.02 + n * 7 % 5 * 0.002, udp.frame(*ENDS, packet(n)), 999) for n in range(500))
    (path := tmp_path / "a.pcap").write_bytes(pcap.header(999) + b"".join(records))
    [(stream, _)], [theirs] = read(path.read_bytes()).streams, streams_by_tshark(path).values()
    assert stream.jitter_ms == pytest.approx(theirs[2], abs=0.01) and stream.jitter_ms > 3


@pytest.mark.parametrize(
    ("link", "header"),
    [(0, b"\2\0\0\0"), (101, b""), (276, b"\x08\0" + bytes(18)), (1, bytes(12) + b"\x88\xa8\0\1\x81\0\0\2\x08\0")],
)
def test_other_link_types(link, header):
    [(stream, _)] = read(file_of((header + udp.frame(*ENDS, packet(n))[14:] for n in range(5)), link)).streams
    assert (stream.packets, stream.src) == (5, "198.18.0.1:6000")


def test_reading_goes_on_past_a_hole_in_a_connection():
    data = b"".join(rtsp.Interleaved(0, packet(n)).pack() for n in range(100))
    starts = [start for start in range(0, len(data), 1000) if start != 5000]
    summary = read(file_of(tcp_frame(*ENDS, start, data[start : start + 1000]) for start in starts))
    assert (summary.streams[0][0].lost, len(summary.warnings)) == (7, 1)


@pytest.mark.parametrize("form", ["pcap", "pcapng", "nsecpcap", "gz"])
def test_a_cut_off_file_gives_what_it_holds_and_a_warning(tmp_path, form):
    need("editcap")
    (path := tmp_path / "a").write_bytes(file_of(udp.frame(*ENDS, packet(n)) for n in range(500)))
    subprocess.run(["editcap", "-F", form.replace("gz", "pcap"), path, tmp_path / "b"], check=True)
    whole = (tmp_path / "b").read_bytes()
    path.write_bytes(gzip.compress(whole)[:-40] if form == "gz" else whole[:-40])
    done = command("capture", path, "--json")
    [stream] = json.loads(done.stdout)["streams"]
    assert 450 < stream["packets"] < 500 and f"only its first {stream['packets']} frames" in done.stderr
    assert stream["duration_s"] == pytest.approx(stream["packets"] * 0.02 - 0.02)
    assert "neither a pcap nor" in command("capture", __file__, status=2).stderr


SOUND = file_of(
    [udp.frame(*ENDS, packet(1)), udp.frame(*ENDS, packet(2)), tcp_frame(*ENDS, 1, b"$\0\0\x0c" + packet(1))]
)
SECTION = bytes.fromhex(
    "0a0d0d0a1c0000004d3c2b1a01000000ffffffffffffffff1c000000 01000000140000000100000000000000 14000000"
)


@given(
    st.sampled_from([SOUND, SECTION + bytes.fromhex("0600000040000000") + bytes(56)]),
    st.dictionaries(st.integers(0, 720), st.integers(0, 255), max_size=12),
)
def test_a_damaged_file_gives_a_summary_or_the_readers_own_error(data, changes):
    with suppress(MalformedError):
        assert json.dumps(read(bytes(changes.get(at, byte) for at, byte in enumerate(data))).to_json(), allow_nan=False)
