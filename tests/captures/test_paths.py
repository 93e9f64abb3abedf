"""One SSRC on several paths. The expected counts follow from how each capture is made, or come from tshark."""

import struct
from collections import defaultdict

import pytest

from testbed.protocols import pcap, rtsp, udp
from testbed.protocols.rtp import RtpPacket
from tests.captures.test_capture import read, streams_by_tshark
from tests.packets import tcp_frame
from tests.support import tshark

SENDER = "192.0.2.1", 5000
RECEIVER = "192.0.2.2", 6000
OTHER_PORT = "192.0.2.2", 6002
OTHER = "192.0.2.3", 6000
RELAY = "192.0.2.9", 3478


def channel_data(data, channel=0x4000):
    return struct.pack("!HH", channel, len(data)) + data


def indication(data):
    attribute = struct.pack("!HH", 0x13, len(data)) + data + bytes(-len(data) % 4)
    return struct.pack("!HHI", 0x17, len(attribute), 0x2112A442) + bytes(12) + attribute


def video(number, size=60):
    return RtpPacket(96, True, (65_400 + number) % 65_536, 3000 * number, 7, bytes(size)).pack()


def sent(numbers, source=SENDER, target=RECEIVER, wrap=bytes, delay_s=0.0, make=video):
    return [(number / 30 + delay_s, udp.frame(source, target, wrap(make(number)))) for number in numbers]


def file_with(*paths):
    frames = sorted(frame for path in paths for frame in path)
    return pcap.header(9999) + b"".join(pcap.record(time_s, frame, 9999) for time_s, frame in frames)


def counts(*paths):
    return [(s.packets, s.lost, s.duplicates, s.paths) for s, _ in read(file_with(*paths)).streams]


DETOURS = [(RELAY, RECEIVER), (RELAY, OTHER_PORT), (SENDER, RELAY), (OTHER, RELAY)]
DIRECT = [*range(150), *range(300, 900)]


@pytest.mark.parametrize("ends", DETOURS)
@pytest.mark.parametrize("wrap", [bytes, channel_data, indication])
def test_a_stream_that_moves_to_a_relay_and_back_loses_nothing(ends, wrap):
    assert counts(sent(DIRECT), sent(range(150, 300), *ends, wrap, 0.08)) == [(900, 0, 0, 2)]


@pytest.mark.parametrize("ends", DETOURS)
def test_loss_during_a_handover_counts(ends):
    assert counts(sent(DIRECT), sent(range(160, 295), *ends)) == [(885, 15, 0, 2)]
    # This path changes after the 20 s in which the clock is estimated.
    assert counts(sent(range(700)), sent(range(760, 900), *ends)) == [(840, 60, 0, 2)]


@pytest.mark.parametrize("ends", DETOURS)
@pytest.mark.parametrize("delay_s", [0.01, 0.7])
def test_packets_on_both_paths_during_a_handover_are_duplicates(ends, delay_s):
    assert counts(sent(DIRECT), sent(range(130, 320), *ends, channel_data, delay_s)) == [(940, 0, 40, 2)]


def test_a_receiver_with_two_paths_loses_only_what_came_on_neither():
    direct = [number for number in range(300) if number % 10 != 5]
    relayed = [number for number in range(300) if number % 4 != 1]
    assert counts(sent(direct), sent(relayed, RELAY, delay_s=0.05)) == [(495, 15, 210, 2)]


def test_a_single_packet_on_another_path_is_not_lost():
    assert counts(sent([*range(50), *range(51, 100)]), sent([50], RELAY)) == [(100, 0, 0, 2)]


@pytest.mark.parametrize("ends", [(SENDER, OTHER), (SENDER, OTHER_PORT), (RECEIVER, OTHER), (RECEIVER, SENDER)])
def test_two_receivers_or_the_two_legs_of_a_relay_each_have_their_own_loss(ends):
    first = sent(number for number in range(300) if number != 100)
    second = sent((number for number in range(300) if number % 100 != 50), *ends, delay_s=0.002)
    assert counts(first, second) == [(299, 1, 0, 1), (297, 3, 0, 1)]


@pytest.mark.parametrize("numbers", [range(100, 120), range(200, 900), range(600, 900)])
def test_a_receiver_that_joins_an_sfu_later_is_another_stream(numbers):
    assert counts(sent(range(300)), sent(numbers, target=OTHER)) == [(300, 0, 0, 1), (len(numbers), 0, 0, 1)]


def test_the_far_leg_of_a_relay_is_not_joined_to_the_receivers_stream():
    inward = sent(range(150, 300), SENDER, RELAY)
    onward = sent(range(150, 299), RELAY, RECEIVER, delay_s=0.01)
    assert counts(sent(DIRECT), inward, onward) == [(899, 1, 0, 2), (150, 0, 0, 1)]


def test_two_turn_channels_side_by_side_are_two_streams():
    second = sent(range(100), SENDER, RELAY, lambda data: channel_data(data, 0x4001), 0.001)
    assert counts(sent(range(100), SENDER, RELAY, channel_data), second) == [(100, 0, 0, 1)] * 2


def test_two_senders_that_share_an_ssrc_and_their_numbers_are_two_streams():
    other = sent(range(300), OTHER, delay_s=0.5, make=lambda number: video(number, 90))
    assert counts(sent(range(300)), other) == [(300, 0, 0, 1)] * 2


def test_a_new_session_with_the_same_ssrc_is_another_stream():
    assert counts(sent(range(300)), sent(range(300), target=OTHER_PORT, delay_s=11)) == [(300, 0, 0, 1)] * 2


def audio(number):
    return RtpPacket(97, True, (65_400 + number) % 65_536, 1600 * number, 7, bytes(60)).pack()


def test_audio_and_video_with_one_ssrc_on_two_ports_are_two_streams():
    assert counts(sent(range(300)), sent(range(300), target=OTHER_PORT, make=audio)) == [(300, 0, 0, 1)] * 2


def test_audio_and_video_with_one_ssrc_on_two_interleaved_channels_are_two_streams():
    frames = []
    position = 0
    for number in range(300):
        data = rtsp.Interleaved(0, video(number)).pack() + rtsp.Interleaved(2, audio(number + 9000)).pack()
        frames.append((number / 30, tcp_frame(SENDER, RECEIVER, position, data)))
        position += len(data)
    summary = read(file_with(frames))
    found = [(s.payload_type, s.packets, s.lost, s.clock_hz) for s, _ in summary.streams]
    assert found == [(96, 300, 0, 90_000), (97, 300, 0, 48_000)]
    assert not summary.warnings


def test_a_packet_whose_padding_is_encrypted_is_not_lost():
    def padded(number):
        return b"\xa0" + video(number)[1:-1] + bytes([255 if number % 2 else 4])

    [(stream, _)] = read(file_with(sent(range(100), make=padded))).streams
    assert (stream.packets, stream.lost, stream.bad_padding) == (100, 0, 50)


@pytest.mark.peers
def test_a_joined_stream_has_the_packets_of_tsharks_two(tmp_path):
    path = tmp_path / "a.pcap"
    path.write_bytes(file_with(sent(DIRECT), sent(range(160, 295), OTHER)))
    theirs = [packets for packets, _, _ in streams_by_tshark(path).values()]
    [(stream, _)] = read(path.read_bytes()).streams
    assert len(theirs) == 2
    assert (stream.packets, stream.lost) == (sum(theirs), 900 - sum(theirs))


@pytest.mark.peers
def test_the_public_call_that_changes_its_port_has_the_sequence_numbers_that_tshark_shows(data):
    path = data / "captures/ndpi_meet_srtp_ipv6.pcapng"
    numbers = defaultdict(list)
    # tshark's own dissector rejects some of these packets for their encrypted padding.
    for ipv4_source, payload in tshark(path, "ip.src", "udp.payload", where="udp"):
        header = bytes.fromhex(payload)
        if header[0] >> 6 == 2 and not 192 <= header[1] <= 223:
            numbers[bool(ipv4_source), int.from_bytes(header[8:12])].append(int.from_bytes(header[2:4]))
    theirs = {key: (len(n), max(n) - min(n) + 1 - len(set(n))) for key, n in numbers.items() if len(n) > 1}
    streams = [stream for stream, _ in read(path.read_bytes()).streams]
    assert {("[" not in s.src, s.ssrc): (s.packets, s.lost) for s in streams} == theirs
    assert [s.ssrc for s in streams if s.paths == 2] == [0x78691914]
