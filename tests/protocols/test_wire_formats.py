from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.protocols import MalformedError, authentication, h264, h265, pcap, qoe, rtcp, rtp, rtsp, sdp, udp, xr
from testbed.protocols.codecs import BY_ENCODING
from tests.support import tshark

REPORTER, SOURCE = 0x11223344, 0xAABBCCDD
WORD = st.integers(0, 2**32 - 1)


def test_the_mos_block_of_rfc_7266_worked_out_field_by_field():
    blocks = (
        xr.MeasurementInfo(SOURCE, 64512, 0x10000, 0x101F3, 5.0, 12.5),
        xr.MosMetrics(SOURCE, (xr.MosSegment(1, 96, 3.8),)),
    )
    words = "80cf000c 11223344 0e000007 aabbccdd 0000fc00 00010000 000101f3 00050000 0000000c 80000000"
    expected = bytes.fromhex(words + "1d800002 aabbccdd 00e0079a")
    assert rtcp.ExtendedReport(REPORTER, blocks).pack() == expected
    assert rtcp.mos_scores(rtcp.parse(expected)) == [("xr", 3.80078125)]


def test_a_mos_block_without_its_measurement_block_is_discarded():
    assert rtcp.mos_scores(rtcp.parse(bytes.fromhex("80cf0004 11223344 1d800002 aabbccdd 00e0079a"))) == []


def test_henkes_block_is_rounded_down_and_read_despite_the_reserved_bit():
    assert xr.DraftMos(46.2444).pack() == bytes.fromhex("64 00 0001 0204 2E3E")
    assert rtcp.mos_scores(rtcp.parse(bytes.fromhex("81cf0003 11223344 64000001 02042E3E"))) == [
        ("xr-draft", 0x2E3E / 256)
    ]


def test_the_round_trip_of_rfc_3550_figure_2():
    assert rtcp.ReportBlock(1, 0, 0, 0, 0, 0xB7052000, 0x00054000).round_trip_s(0xB7108000) == 6.125


def test_tshark_reads_our_frames_and_finds_their_checksums_good(tmp_path):
    report = rtcp.ReceiverReport(REPORTER, (rtcp.ReportBlock(SOURCE, 12, -3, 66035, 450, 7, 9),))
    frame = udp.frame(
        ("198.18.1.1", 5005), ("198.18.0.1", 6971), rtcp.pack([report, rtcp.SourceDescription(REPORTER, b"c@h")])
    )
    (path := tmp_path / "a.pcap").write_bytes(pcap.header(65535) + pcap.record(12.5, frame, 65535))
    fields = "ip.checksum.status", "udp.checksum.status", "rtcp.ssrc.cum_nr", "rtcp.ssrc.ext_high", "rtcp.sdes.text"
    options = "-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE"
    assert tshark(path, *fields, options=options) == [["1", "1", "-3", "66035", "c@h"]]


@given(st.builds(rtp.RtpPacket, st.integers(0, 127), st.booleans(), st.integers(0, 65535), WORD, WORD, st.binary()))
def test_rtp_round_trips(packet):
    assert rtp.parse(packet.pack()) == packet


BLOCKS = st.lists(
    st.builds(rtcp.ReportBlock, WORD, st.integers(0, 255), st.integers(-(2**23), 2**23 - 1), *[WORD] * 4), max_size=3
)


@given(WORD, st.integers(0, 2**64 - 1), BLOCKS.map(tuple), st.binary(max_size=255))
def test_rtcp_round_trips(ssrc, ntp, blocks, cname):
    packets = [
        rtcp.SenderReport(ssrc, ntp, 1, 2, 3, blocks),
        rtcp.SourceDescription(ssrc, cname),
        rtcp.Goodbye((ssrc,)),
    ]
    assert rtcp.parse(rtcp.pack(packets)) == packets


# No NAL unit holds a start code.
BODIES = st.binary(max_size=200).map(lambda body: body.replace(b"\0\0", b"\0\3"))


@given(st.lists(BODIES.map(lambda body: b"\x41" + body), min_size=1, max_size=6), st.integers(8, 120))
def test_h264_round_trips_within_the_size_limit(nals, limit):
    payloads = h264.PACKING.packetize(nals, limit)
    assert max(map(len, payloads)) <= limit and h264.PACKING.depacketize(enumerate(payloads)) == nals


def test_a_missing_fragment_voids_only_its_own_unit():
    numbered = list(enumerate(h264.PACKING.packetize([b"\x65" + bytes(50), b"\x41" + bytes(15)], 20)))
    assert h264.PACKING.depacketize(numbered[:1] + numbered[2:]) == [b"\x41" + bytes(15)]


@given(st.integers(1, 40))
def test_rtsp_messages_survive_any_cutting_of_the_stream(size):
    messages = [
        rtsp.Request("SET_PARAMETER", "rtsp://a/b", headers={"CSeq": "1"}, body=b"x\r\n\r\ny"),
        rtsp.Interleaved(1, b"\r\n$"),
        rtsp.Response(454),
    ]
    stream, reader = b"".join(message.pack() for message in messages), rtsp.Reader()
    assert [m for start in range(0, len(stream), size) for m in reader.feed(stream[start : start + size])] == messages


def test_text_cannot_become_an_rtsp_header():
    with pytest.raises(MalformedError):
        rtsp.Request("PLAY", "rtsp://a/b\r\nSession: 1").pack()


STARTS = [
    b"",
    b"\x80\xc8\x00\x06",
    b"\x81\xc9\x00\x07",
    b"\x80\xcf\x00\x03",
    b"\xb3\x60",
    b"v=0\nm=video 0 RTP/AVP ",
    b"\x18",
    b"\x62\x01",
    b"\x81\xcd\x00\x03",
    b"Digest ",
    b";MOS={",
]


@pytest.mark.parametrize(
    "parse",
    [
        rtp.parse,
        rtcp.parse,
        sdp.parse,
        lambda d: rtsp.Reader().feed(d + b"\r\n\r\n"),
        lambda d: h264.PACKING.depacketize([(1, d)]),
        lambda d: h265.PACKING.depacketize([(1, d)]),
        lambda d: authentication.strongest(d.decode("latin-1")).answer("a", "b", "PLAY", "*", 1, "c"),
        lambda d: list(qoe.parse_feedback(d.decode("latin-1") + "}")),
    ],
)
@given(st.sampled_from(STARTS), st.binary(max_size=40))
def test_arbitrary_bytes_give_a_value_or_the_parsers_own_error(parse, start, rest):
    with suppress(MalformedError):
        assert parse(start + rest) is not None


def test_descriptions_from_real_cameras_and_servers_parse(data):
    files = sorted((data / "sdp").iterdir())
    assert files and all(sdp.parse(file.read_bytes()).media for file in files)
    for media in (media for file in files for media in sdp.parse(file.read_bytes()).media if media.kind == "video"):
        if codec := BY_ENCODING.get(media.encoding.upper()):
            assert all(map(codec.is_parameter_set, codec.announced_sets(media.parameters)))


def test_loss_rle_statistics_nack_and_pli_as_tshark_reads_them():
    [rle] = xr.parse_blocks(bytes.fromhex("01000004 aabbccdd 03e80415 4015afff 40090000"))
    assert rle == xr.LossRle(SOURCE, 1000, "1" * 21 + "010" + "1" * 21)
    summary = xr.StatisticsSummary(SOURCE, 1000, 1045, 2, 0, (1, 90, 30, 10))
    words = "06e00009 aabbccdd 03e80415 00000002 00000000 00000001 0000005a 0000001e 0000000a 00000000"
    assert summary.pack() == bytes.fromhex(words)
    assert rtcp.Nack(REPORTER, SOURCE, (1021, 1023)).pack() == bytes.fromhex("81cd0003 11223344 aabbccdd 03fd0002")
    assert rtcp.PictureLoss(REPORTER, SOURCE).pack() == bytes.fromhex("81ce0002 11223344 aabbccdd")


@given(
    WORD, st.integers(0, 65535), st.lists(st.tuples(st.sampled_from("01"), st.integers(1, 40))), st.integers(0, 25600)
)
def test_feedback_packets_round_trip(ssrc, first, runs, score):
    marks = "".join(mark * count for mark, count in runs)
    lost = tuple(first + n & 0xFFFF for n, mark in enumerate(marks) if mark == "0")
    blocks = xr.LossRle(ssrc, first, marks), xr.StatisticsSummary(ssrc, first, 1, 2, 3, (4, 5, 6, 7))
    packets = [
        rtcp.ExtendedReport(1, blocks),
        rtcp.AppMos(ssrc, score / 256),
        rtcp.Nack(1, ssrc, lost),
        rtcp.PictureLoss(1, 2),
    ]
    assert rtcp.parse(rtcp.pack(packets)) == packets


@given(st.lists(BODIES.map(lambda body: b"\x26\x01" + body), min_size=1, max_size=6), st.integers(8, 120))
def test_h265_round_trips_within_the_size_limit(nals, limit):
    payloads = h265.PACKING.packetize(nals, limit)
    assert max(map(len, payloads)) <= limit and h265.PACKING.depacketize(enumerate(payloads)) == nals


THOUSANDTHS = st.integers(0, 10**6).map(lambda n: n / 1000)


@given(
    st.dictionaries(
        st.sampled_from(qoe.NAMES), st.lists(st.builds(qoe.Measurement, THOUSANDTHS, st.none() | THOUSANDTHS))
    )
)
def test_3gpp_feedback_round_trips(metrics):
    header = qoe.pack_feedback("rtsp://a/b;MOS={1}", metrics)
    assert list(qoe.parse_feedback(header)) == [(name, entry) for name, found in metrics.items() for entry in found]


@given(
    st.integers(0, 127),
    st.sampled_from(["RTP/AVP", "RTP/AVPF"]),
    st.lists(st.sampled_from(["nack", "nack pli"])),
    st.integers(1, 10**6),
)
def test_sdp_round_trips(kind, profile, feedback, number):
    media = sdp.MediaDescription(
        "video", kind, "H265", number, None, {"a": "b=="}, {"x": ""}, number, profile, tuple(feedback)
    )
    description = sdp.SessionDescription((media,), {"control": "*"})
    assert sdp.parse(description.pack("198.18.0.1")) == description


def test_the_digests_of_rfc_7616_section_3_9_1():
    offer = 'Digest realm="http-auth@example.org", qop="auth, auth-int", algorithm={}, nonce="{}"'
    nonce, cnonce = "7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v", "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ"

    def answer(*algorithms):
        header = ", ".join(['Basic realm="a"', *(offer.format(name, nonce) for name in algorithms)])
        return authentication.strongest(header).answer("Mufasa", "Circle of Life", "GET", "/dir/index.html", 1, cnonce)

    assert 'response="8ca523f5e9506fed4657c9700eebdbec"' in answer("MD5")
    assert 'response="753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"' in answer("MD5", "SHA-256")
