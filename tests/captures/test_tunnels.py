"""RTP in tunnels and fragments, from senders that restart, and captured twice; against construction and tshark."""

import struct
from random import Random

import pytest

from testbed.protocols import pcap
from testbed.protocols.rtp import RtpPacket
from tests.captures.test_capture import file_of, keyed, packet, read, streams_by_tshark

NUMBERS = [n for n in range(250) if n not in (50, 51, 120)]


def ip(data, protocol=17, net=10, number=0, place=0):
    hosts = bytes((net, 0, 0, 1, net, 0, 0, 2))
    return struct.pack("!BxHHHBBxx", 0x45, 20 + len(data), number, place, 64, protocol) + hosts + data


def ip6(data, protocol=17):
    return (
        struct.pack("!IHBB", 6 << 28, len(data), protocol, 64)
        + b"\xfd"
        + bytes(15)
        + b"\xfd"
        + bytes(14)
        + b"\1"
        + data
    )


def udp(data, target=5006, source=5004):
    return struct.pack("!HHHxx", source, target, 8 + len(data)) + data


def ether(data, kind=0x800):
    return bytes.fromhex("020000000002 020000000001") + kind.to_bytes(2) + data


def plain(data):
    return ether(ip(udp(data)))


def over_udp(port, header, data):
    return ether(ip(udp(bytes.fromhex(header) + data, port, 50_000), net=172))


def over_ip(protocol, header, data):
    return ether(ip(bytes.fromhex(header) + data, protocol, 172))


def indication(kind, data):
    body = bytes.fromhex("0012 0008 0001 3326 2b12a443 0013") + len(data).to_bytes(2) + data + bytes(-len(data) % 4)
    return plain(struct.pack("!HHI12x", kind, len(body), 0x2112A442) + body)


def wifi(data):
    return bytes.fromhex("8801 0000" + "020000000001" * 3 + "0000 0000 aaaa03000000 0800") + ip(udp(data))


# By name: the link type, and the frame that holds a packet.
WRAPS = {
    "VXLAN": (1, lambda p: over_udp(4789, "08000000 00004800", plain(p))),
    "VXLAN-GPE": (1, lambda p: over_udp(4790, "0c000001 00004800", ip(udp(p)))),
    "Geneve": (1, lambda p: over_udp(6081, "01006558 00004800 01020300", plain(p))),
    "GTP-U": (1, lambda p: over_udp(2152, f"30ff{len(p) + 28:04x} 00000007", ip(udp(p)))),
    "GTP-U of 5G": (1, lambda p: over_udp(2152, f"34ff{len(p) + 36:04x} 00000007 00000085 01000900", ip(udp(p)))),
    "L2TP": (1, lambda p: over_udp(1701, "0002 0001 0001 ff03 0021", ip(udp(p)))),
    "TZSP": (1, lambda p: over_udp(37008, "01000001 0a0105 00 01", plain(p))),
    "GRE": (1, lambda p: over_ip(47, "2000 0800 00000005", ip(udp(p)))),
    "GRE with Ethernet": (1, lambda p: over_ip(47, "0000 6558", plain(p))),
    "ERSPAN I": (1, lambda p: over_ip(47, "0000 88be", plain(p))),
    "ERSPAN II": (1, lambda p: over_ip(47, "1000 88be 00000000 10010001 00000000", plain(p))),
    "ERSPAN III": (1, lambda p: over_ip(47, "1000 22eb 00000000 20010001 00000000 00000000", plain(p))),
    "IP in IP": (1, lambda p: over_ip(4, "", ip(udp(p)))),
    "6in4": (1, lambda p: over_ip(41, "", ip6(udp(p)))),
    "AH": (1, lambda p: over_ip(51, "1104 0000" + "00000001" * 5, udp(p))),
    "IPv6 options": (1, lambda p: ether(ip6(bytes.fromhex("3c000104 00000000 11000104 00000000") + udp(p), 0), 0x86DD)),
    "PPPoE": (1, lambda p: ether(struct.pack("!HHHH", 0x1100, 1, len(p) + 30, 0x21) + ip(udp(p)), 0x8864)),
    "MPLS": (1, lambda p: ether(bytes.fromhex("00064040 00065140") + ip(udp(p)), 0x8847)),
    "pseudowire": (1, lambda p: ether(bytes.fromhex("00065140 00000000") + plain(p), 0x8847)),
    "QinQ": (1, lambda p: ether(bytes.fromhex("0001 8100 0002 0800") + ip(udp(p)), 0x88A8)),
    "TURN channel": (1, lambda p: plain(struct.pack("!HH", 0x4000, len(p)) + p)),
    "TURN Send": (1, lambda p: indication(0x16, p)),
    "TURN Data": (1, lambda p: indication(0x17, p)),
    "RTP on a tunnel's port": (1, lambda p: ether(ip(udp(p, 4789)))),
    "PPP": (9, lambda p: b"\xff\3\0\x21" + ip(udp(p))),
    "Cisco HDLC": (104, lambda p: b"\x0f\0\x08\0" + ip(udp(p))),
    "802.11": (105, wifi),
    "radiotap": (127, lambda p: b"\0\0\x08\0" + bytes(4) + wifi(p)),
    "NFLOG": (239, lambda p: b"\2\0\0\0" + struct.pack("<HH", len(p) + 32, 9) + ip(udp(p))),
}
# tshark 4.0 finds no RTP in these without being told.
BEYOND_TSHARK = {"pseudowire", "TURN channel", "TURN Send", "TURN Data", "RTP on a tunnel's port"}


def only_stream(frames, link=1):
    [(stream, _)] = (summary := read(file_of(frames, link))).streams
    return stream, summary


@pytest.mark.parametrize("name", WRAPS)
def test_rtp_is_found_in_a_tunnel_even_without_its_payload(name):
    link, wrap = WRAPS[name]
    for cut in (None, -160):
        stream, summary = only_stream((wrap(packet(n))[:cut] for n in NUMBERS), link)
        assert (stream.packets, stream.lost, summary.passed_over, summary.warnings) == (247, 3, {}, [])


def fragments(data, number, version=4):
    for at in range(0, len(data), 1480):
        part, more = data[at : at + 1480], at + 1480 < len(data)
        if version == 4:
            yield ether(ip(part, number=number, place=at // 8 | more << 13))
        else:
            yield ether(ip6(struct.pack("!BxHI", 17, at | more, number) + part, 44), 0x86DD)


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("order", [1, -1])
def test_a_packet_that_lacks_a_fragment_is_lost(version, order):
    frames = [
        frame
        for n in range(100)
        for place, frame in list(enumerate(fragments(udp(packet(n) + bytes(3000)), n, version)))[::order]
        if n != 30 and (n, place) not in ((50, 1), (60, 2), (70, 0))
    ]
    stream, summary = only_stream(frames)
    assert (stream.packets, stream.lost) == (96, 4) and summary.warnings[0].startswith("3 IP packets lack")


@pytest.mark.parametrize(("jump", "missing", "lost"), [(-20_100, range(105, 250, 10), 15), (20_000, (), 0)])
def test_a_restart_of_the_numbers_is_told_and_is_no_loss(jump, missing, lost):
    packets = (RtpPacket(0, False, 20_000 + n + jump * (n >= 100), n * 160, 7, bytes(160)) for n in range(250))
    stream, summary = only_stream(plain(p.pack()) for n, p in enumerate(packets) if n not in missing)
    assert (stream.lost, stream.duplicates) == (lost, 0) and "restarted its sequence numbers once" in summary.warnings[
        0
    ]


@pytest.mark.parametrize(
    ("make", "clock_hz", "told"),
    [
        (lambda n: (0, n * 160 + 10**9 * (n > 125), 160), 8000, "time stamps jump once"),
        (lambda n: (96, n * 1800 - 10**6 * (n > 125), 160), 90_000, "time stamps jump once"),
        (lambda n: (0, n * 320, 160), 16_000, "not at the 8000 Hz announced"),
        (lambda n: (101, 16_000, 4) if 100 <= n < 120 else (0, n * 160, 160), 8000, ""),
    ],
)
def test_a_senders_stamps_make_no_jitter(make, clock_hz, told):
    packets = ((n, *make(n)) for n in range(250))
    stream, summary = only_stream(
        plain(RtpPacket(kind, False, n, stamp % 2**32, 7, bytes(size)).pack()) for n, kind, stamp, size in packets
    )
    assert (stream.lost, stream.clock_hz) == (0, clock_hz) and stream.jitter_max_ms < 0.01
    assert told in summary.warnings[0] if told else not summary.warnings


def test_a_stream_that_was_captured_twice_is_counted_once():
    records = (pcap.record(n * 0.02 + late_s, plain(packet(n)), 999) for n in NUMBERS for late_s in (0, 1e-5))
    summary = read(pcap.header(999) + b"".join(records))
    [(stream, _)] = summary.streams
    assert (stream.packets, stream.lost, stream.duplicates) == (247, 3, 0) and "247 copies" in summary.warnings[0]
    assert stream.kbps == pytest.approx(172 * 8 / 20, rel=0.02)


def test_a_new_ssrc_is_a_new_stream_and_is_told():
    summary = read(file_of(plain(RtpPacket(0, False, n, n * 160, n // 50, b"a").pack()) for n in range(150)))
    assert [s.packets for s, _ in summary.streams] == [50] * 3 and "3 SSRCs in turn" in summary.warnings[0]


def test_frames_that_were_passed_over_are_counted_by_kind():
    frames = [ether(bytes(28), 0x806)] * 3 + [over_ip(50, "", bytes(40))] * 2 + [plain(b"hello"), plain(packet(1))]
    summary = read(file_of([*frames, ether(ip(bytes(20), 6)), plain(packet(2))[:48], ether(bytes(9), 0x1234)]))
    kinds = {"ARP": 3, "IPsec": 2, "other UDP": 2, "other TCP": 1, "cut short": 1, "EtherType 0x1234": 1}
    assert summary.to_json()["passed_over"] == kinds and "snap length" in summary.warnings[0]


@pytest.mark.peers
@pytest.mark.parametrize("link", sorted({link for link, _ in WRAPS.values()}))
def test_generated_streams_in_every_tunnel_are_tsharks(tmp_path, link):
    random, frames = Random(link), []
    wraps = [wrap for name, (own, wrap) in WRAPS.items() if own == link and name not in BEYOND_TSHARK]
    for ssrc, wrap in enumerate(wraps * 4, 1):
        first, loss, jitter_s = random.getrandbits(16), random.choice([0, 0.02, 0.3]), random.choice([0.001, 0.05])
        for n in range(200):
            # tshark counts from the first packet to the last, so those keep their places.
            if (edge := not 5 < n < 195) or random.random() >= loss:
                data = RtpPacket(0, False, first + n & 0xFFFF, n * 160, ssrc, bytes(40)).pack()
                frames += [(n * 0.02 + random.random() * jitter_s * (not edge), wrap(data))] * (1 + (n % 97 == 50))
    records = (pcap.record(time_s, frame, 65535) for time_s, frame in sorted(frames))
    (path := tmp_path / "a.pcap").write_bytes(file_of([], link) + b"".join(records))
    ours = {key[0]: (s.packets, s.lost - s.duplicates) for key, s in keyed(read(path.read_bytes())).items()}
    assert ours == {key[0]: found[:2] for key, found in streams_by_tshark(path).items()} and len(ours) == 4 * len(wraps)
