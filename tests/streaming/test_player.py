from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.engines.endpoints import make_offering
from testbed.media import cache
from testbed.media.decoding import Decoder
from testbed.protocols.rtp import RtpPacket
from testbed.protocols.sdp import MediaDescription
from testbed.results.events import Picture
from testbed.scenario.schema import Settings
from testbed.streaming.player.player import Player
from testbed.streaming.player.playout import Playout
from testbed.streaming.player.reception import ReceptionStatistics
from testbed.streaming.server.server import RtspServer
from testbed.streaming.source import Source

VIDEO = MediaDescription("video", 96, "H264", 90_000, attributes={"framerate": "10"})


def received(arrivals, first=None):
    """Each arrival is a time, a sequence number and a time stamp."""
    statistics, (time_s, sequence, stamp) = ReceptionStatistics(Source(90_000)), arrivals[0]
    statistics.source.begin(time_s, 7, sequence % 65536, stamp, (first or sequence, stamp))
    for time_s, sequence, stamp in arrivals:
        statistics.received += 1
        statistics.source.add(time_s, 7, sequence % 65536, stamp % 2**32, None)
    return statistics


def test_loss_is_counted_across_a_wrap_and_an_outage_of_thousands_of_packets():
    numbers = (*range(65_532, 65_540), *range(75_540, 75_550))
    statistics = received([(n / 100, n, n * 900) for n in numbers], first=65_530)
    block = statistics.report(0)
    assert (block.cumulative_lost, block.highest_sequence, block.fraction_lost) == (10_002, 75_549, 255)
    assert statistics.report(1) is None


def test_duplicates_lower_the_reported_loss_as_rfc_3550_has_it_but_not_the_true_one():
    statistics = received([(0.0, sequence, 0) for sequence in (1, 2, 2, 2, 5, 3)])
    assert (statistics.source.gaps.lost, statistics.report(0).cumulative_lost) == (1, -1)


def test_jitter_settles_at_the_mean_change_in_transit_time():
    statistics = received([(n * 0.1 + n % 2 * 0.01, n, 2**32 - 90_000 + n * 9000) for n in range(300)])
    assert statistics.report(30).jitter == pytest.approx(900, abs=1)


def shown(conceal, missing=(), late=()):
    """Ten pictures of two slices each, with key pictures at 0 and 5. Packet 2n is the first slice of picture n."""
    playout = Playout(VIDEO, 1.0, conceal, lambda _: (64, 48))
    for sequence in (n for n in range(20) if n not in missing):
        picture, second = divmod(sequence, 2)
        payload = (b"\x65" if picture % 5 == 0 else b"\x41") + (b"\x30" if second else b"\x80") + bytes(8)
        packet = RtpPacket(96, bool(second), sequence, picture * 9000, 7, payload)
        assert playout.add(picture / 10 + 1.01 * (sequence in late), sequence, picture / 10, packet) != (
            sequence in late
        )
    events = []
    while playout.deadline_s < 5:
        events += playout.play_next()
    return [event for event in events if isinstance(event, Picture)]


def test_pictures_are_shown_one_buffer_after_the_first_packet():
    assert [picture.time_s for picture in shown(False)] == pytest.approx([1 + n / 10 for n in range(10)])


@pytest.mark.parametrize(
    ("missing", "expected"),
    [
        ([4], [0, 1, 5, 6, 7, 8, 9]),
        ([5], [0, 1, 5, 6, 7, 8, 9]),
        ([4, 5], [0, 1, 5, 6, 7, 8, 9]),
        ([9], [0, 1, 2, 3, 5, 6, 7, 8, 9]),
        ([10], [0, 1, 2, 3, 4]),
        ([0], [5, 6, 7, 8, 9]),
    ],
)
def test_freeze_holds_from_a_loss_until_the_next_whole_key_picture(missing, expected):
    assert [round(picture.media_s * 10) for picture in shown(False, missing)] == expected


def test_a_late_packet_is_as_good_as_lost():
    assert shown(False, late=[4]) == shown(False, missing=[4])


def test_conceal_shows_every_picture_and_says_which_are_damaged():
    pictures = shown(True, missing=[4])
    assert [picture.intact for picture in pictures] == [True, True, False, False, False] + [True] * 5
    assert [picture.slices for picture in pictures[1:4]] == [None, [5], None]


# Three groups of pictures in decoding order, each as (place in the order of display, NAL header).
WITH_B_FRAMES = [
    (start + place, header)
    for start in (0, 13, 26)
    for place, header in [
        (0, 0x65),
        *((n + step, 0x41 if step == 3 else 0x01) for n in (0, 3, 6, 9) for step in (3, 1, 2)),
    ]
]


@pytest.mark.parametrize(
    ("lost", "missed"), [([], []), ([20], [20]), ([21], [21]), ([20, 21], [20, 21]), ([22], [20, 21, 22, 23, 24, 25])]
)
def test_b_frames_are_shown_in_order_and_a_lost_one_costs_only_itself(lost, missed):
    decoded = []
    playout = Playout(VIDEO, 1.0, False, lambda unit: decoded.append(unit[-1]) or (64, 48))
    for sequence, (place, header) in enumerate(WITH_B_FRAMES):
        if place not in lost:
            playout.add(
                sequence / 10, sequence, place / 10, RtpPacket(96, True, sequence, 0, 7, bytes((header, 0x80, place)))
            )
    pictures = []
    while playout.deadline_s < 9:
        pictures += [event for event in playout.play_next() if isinstance(event, Picture)]
    assert [round(picture.media_s * 10) for picture in pictures] == [n for n in range(39) if n not in missed]
    assert decoded == [place for place, _ in WITH_B_FRAMES if place not in missed]
    assert {picture.duration_s for picture in pictures} == {0.1}


@settings(max_examples=40)
@given(st.sampled_from(["h264", "h265"]), st.randoms(use_true_random=False))
def test_no_malformed_packet_ends_a_run(codec, random):
    settings = Settings.model_validate(
        {
            "name": "a",
            "duration": "3s",
            "server": {"adaptation": "thin"},
            "media": {"size": "64x48", "bitrate": "100kbit", "codec": codec},
            "clients": [{"on_loss": "conceal", "repair": "nack", "buffer": "500ms"}],
        }
    )
    server = RtspServer(
        make_offering(settings, list(map(cache.prepare, cache.recipes_for(settings))), False), "h", 1, 0.0
    )
    player, peer = Player(settings, settings.clients[0], "rtsp://h/stream", 1, Decoder), ("p", 1)
    player.session.connected(0.0)
    while player.session.outgoing:
        player.on_control(0.0, server.on_control(0.0, peer, player.session.outgoing.pop())[0])
    noise = Random(random.getrandbits(32))
    for now_s in (step / 50 for step in range(150)):
        for sender, receiver in ((server, player), (player, server)):
            sender.on_timer(now_s)
            for datagram in sender.outbox:
                damaged = bytearray(datagram.payload)
                damaged[noise.randrange(min(40, len(damaged)))] = noise.randrange(256)
                data = noise.choice([datagram.payload, bytes(damaged), bytes(damaged[: noise.randrange(30)])])
                receiver.on_datagram(now_s, datagram.target[1], peer, data)
            sender.outbox.clear()
    player.finish(3.0)
    assert not player.refused and player.events[-1].time_s == 3.0
