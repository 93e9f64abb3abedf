"""The player against senders that are not ours, on a link that does nothing."""

import functools
import subprocess
from itertools import accumulate

import pytest

from testbed.protocols import rtcp
from testbed.protocols.rtsp import Response
from tests.streaming.cameras import FPS, SEQUENCE, STAMP, URL, Camera, description, film, packets_of, watch
from tests.support import need

# Of 8 s, the first is spent in the buffer.
SHOWN = 7 * FPS
REFRESH = "bframes=0:intra-refresh=1:ref=1"


@functools.cache
def by_ffmpeg(codec="h264", options="bframes=0"):
    need("ffmpeg")
    data = b"".join(b"\0\0\0\1" + unit for _, units in film(codec, options) for unit in units)
    words = ["ffmpeg", "-v", "error", "-f", codec.replace("h265", "hevc"), "-i", "-", "-f", "rawvideo", "-"]
    raw, size = subprocess.run(words, input=data, capture_output=True, check=True).stdout, 96 * 96
    return [raw[at : at + size] for at in range(0, len(raw), size)]


def changed(packets=None, **changes):
    """Each change is a function of the picture's number and the packet."""
    packets = packets or packets_of(film())
    return [(n, p._replace(**{name: change(n, p) for name, change in changes.items()})) for n, p in packets]


def repacked(change):
    return packets_of([(place, change(units)) for place, units in film()])


def renumbered(packets):
    return [(n, packet._replace(sequence=SEQUENCE + count)) for count, (n, packet) in enumerate(packets)]


def after_each_picture(**fields):
    both = ([(n, p), *[(n, p._replace(marker=False, **fields))] * p.marker] for n, p in packets_of(film()))
    return renumbered([entry for entries in both for entry in entries])


def from_zero_at_each_key():
    packets = packets_of(film())
    starts = {n: packet.sequence for n, packet in reversed(packets)}
    return changed(packets, sequence=lambda n, p: p.sequence - starts[n - n % 15], ssrc=lambda n, p: n // 15)


def is_set(unit):
    return unit[0] & 31 in (7, 8)


def with_sets_stamped(change):
    return changed(timestamp=lambda n, p: change(p.timestamp) if is_set(p.payload) else p.timestamp)


def dressed(packet):
    """With two contributing sources, a header extension and padding."""
    data = packet.pack()
    return b"\xb2" + data[1:12] + bytes(8) + b"\xbe\xde\0\1abcd" + data[12:] + b"\0\0\3"


QUIRKS = {
    "plain": (lambda: changed(), None),
    "an SSRC for each key picture": (lambda: changed(ssrc=lambda n, p: n // 15), "changed its SSRC 7 times"),
    "and numbers from 0": (from_zero_at_each_key, "changed its SSRC 7 times"),
    "all anew": (
        lambda: changed(
            ssrc=lambda n, p: n // 45,
            sequence=lambda n, p: p.sequence + n // 45 * 23_456,
            timestamp=lambda n, p: p.timestamp + n // 45 * 1_234_567_890,
        ),
        "changed its SSRC 2 times",
    ),
    **{
        f"numbers jump by {step}": (
            lambda step=step: changed(sequence=lambda n, p: p.sequence + step * (n >= 50)),
            "restarted its sequence numbers once",
        )
        for step in (1, 30, 1000, 20_000, 40_000, -20_000, -200, -20)
    },
    **{
        f"stamps jump by {step_s} s": (
            lambda step_s=step_s: changed(timestamp=lambda n, p: p.timestamp + int(step_s * 90_000) * (n >= 50)),
            "time stamps jump once",
        )
        for step_s in (3, 3600, 23_000, -0.2, -0.55, -3, -10_000)
    },
    "numbers and stamps begin again": (
        lambda: packets_of(film()[:45]) + [(n + 45, p) for n, p in packets_of(film()[:75])],
        "restarted its sequence numbers once",
    ),
    "stray stamps": (lambda: changed(timestamp=lambda n, p: p.timestamp + 10**9 * (n % 20 == 9)), "time stamps jump"),
    "stamps wrap": (lambda: changed(timestamp=lambda n, p: p.timestamp - STAMP - 200_000), "RTP-Info"),
    "stamps stand still": (lambda: changed(timestamp=lambda n, p: STAMP), "stand still"),
    **{
        f"a clock of {hz} Hz": (lambda hz=hz: changed(timestamp=lambda n, p: STAMP + n * hz // FPS), told)
        for hz, told in ((1000, "fall behind"), (54_000, "fall behind"), (80_000, "fall behind"), (10**6, "faster"))
    },
    "other numbers than RTP-Info's": (lambda: changed(sequence=lambda n, p: p.sequence + 500), "RTP-Info"),
    "no marker": (lambda: changed(marker=lambda n, p: False), None),
    "always a marker": (lambda: changed(marker=lambda n, p: True), None),
    "another payload type": (lambda: changed(payload_type=lambda n, p: 35), "played all the same"),
    "metadata between pictures": (lambda: after_each_picture(payload_type=107, payload=b"<xml/>"), "passed over"),
    "empty packets": (lambda: after_each_picture(payload=b"", timestamp=0), None),
    "filler": (lambda: after_each_picture(payload=b"\x0c\xff\xff\x80"), None),
    "start codes inside": (lambda: repacked(lambda units: [b"\0\0\0\1".join(units)]), None),
    "start codes in front": (lambda: repacked(lambda units: [b"\0\0\0\1" + unit for unit in units]), None),
    "delimiters": (lambda: repacked(lambda units: [b"\x09\xf0", *units]), None),
    "parameter sets stamped as the picture before": (lambda: with_sets_stamped(lambda stamp: stamp - 6000), None),
    "and marked too": (
        lambda: changed(
            with_sets_stamped(lambda stamp: stamp - 6000), marker=lambda n, p: p.marker or is_set(p.payload)
        ),
        None,
    ),
    "parameter sets stamped a tick early": (lambda: with_sets_stamped(lambda stamp: stamp - 1), None),
    "parameter sets stamped 0": (lambda: with_sets_stamped(lambda stamp: 0), None),
    "sources, extension and padding": (lambda: [(n, dressed(p)) for n, p in changed()], None),
    "a stray packet": (
        lambda: sorted([*changed(), (50, changed()[0][1]._replace(ssrc=9, sequence=7))], key=lambda entry: entry[0]),
        "fit neither",
    ),
    "RTCP on the same port": (lambda: [(0, rtcp.SenderReport(1, 2, 3, 4, 5, ()).pack()), *changed()], None),
}


@pytest.mark.parametrize(
    ("quirk", "transport"), [*((quirk, "udp") for quirk in QUIRKS), *((quirk, "tcp") for quirk in list(QUIRKS)[::4])]
)
def test_a_senders_quirk_costs_no_picture_and_is_told(quirk, transport):
    make, told = QUIRKS[quirk]
    seen = watch(make(), client={"transport": transport})
    assert (seen.freezes, seen.troubles, seen.end.packets_lost, seen.end.packets_late) == ([], [], 0, 0)
    assert len(seen.pictures) == pytest.approx(SHOWN, abs=2)
    assert set(seen.pixels) <= set(by_ffmpeg()) and len(seen.pixels) >= len(seen.pictures)
    assert told in " ".join(notice.text for notice in seen.notices) if told else not seen.notices


@pytest.mark.parametrize("quirk", ["an SSRC for each key picture", "numbers jump by -20000", "a clock of 1000 Hz"])
def test_loss_beside_a_quirk_is_still_loss(quirk):
    packets = QUIRKS[quirk][0]()
    kept = [(n, packet) for n, packet in packets if not 70 <= n < 80]
    seen = watch(kept)
    assert seen.end.packets_lost == len(packets) - len(kept)
    assert [freeze.length_s for freeze in seen.freezes] == [pytest.approx(20 / FPS, abs=0.1)]


def test_a_small_skip_of_the_numbers_is_loss_where_the_link_may_have_lost_them():
    packets = changed(sequence=lambda n, p: p.sequence + 3 * (n >= 50))
    assert watch(packets, link={"down": {"loss": "1%"}}).end.packets_lost == 3
    assert watch(packets, link={"down": {"rate": "10Mbit", "delay": "20ms"}}).end.packets_lost == 0


@pytest.mark.parametrize(
    ("codec", "options"), [("h264", "bframes=3:b-adapt=0:open-gop=1"), ("h265", "bframes=3:b-adapt=0:open-gop=1")]
)
def test_an_open_group_is_joined_at_its_first_recovery_point(codec, options):
    pictures = film(codec, options)[5:]
    seen = watch(packets_of(pictures, codec), Camera(description(encoding=f"{codec}/90000"), ""), duration_s=7)
    assert not seen.freezes and seen.pixels == by_ffmpeg(codec, options)[15:][: len(seen.pixels)]
    assert len(seen.pixels) > 70 and not seen.notices


def test_intra_refresh_plays_after_one_cycle_and_likewise_after_a_loss():
    packets = [(n, packet) for n, packet in packets_of(film(options=REFRESH)[10:]) if n != 45]
    seen, right = watch(packets, Camera(info=""), duration_s=7), by_ffmpeg(options=REFRESH)
    places = [round(picture.media_s * FPS) + 10 for picture in seen.pictures]
    # Cycles begin at every 15th picture, and picture 55 is lost.
    assert 15 < places[0] <= 30 and 60 < min(place for place in places if place > 55) <= 75 and len(seen.freezes) == 1
    assert {right[place] for place in places} <= set(seen.pixels)


def test_the_wait_for_a_key_picture_is_the_streams_own_unless_packets_were_lost_before_it():
    packets = packets_of(film()[5:])
    assert watch(packets, Camera(info="")).lead_in_s == pytest.approx(10 / FPS, abs=0.001)
    assert watch([(n, packet) for n, packet in packets if n != 10], Camera(info="")).lead_in_s == 0


def test_parameter_sets_may_come_only_in_the_description_or_be_wrong_there():
    sets = list(filter(is_set, film()[0][1]))
    bare = repacked(lambda units: [unit for unit in units if not is_set(unit)])
    assert watch(bare, Camera(description(sets))).pixels == by_ffmpeg()[:SHOWN]
    for wrong in (description([b"\x67junk", b"\x68junk"]), description().replace("sets=", "sets=é!,A")):
        assert watch(changed(), Camera(wrong)).pixels == by_ffmpeg()[:SHOWN]


def test_of_two_senders_to_one_port_one_is_followed():
    other = changed(ssrc=lambda n, p: 9, sequence=lambda n, p: p.sequence + 9000, timestamp=lambda n, p: n * 6000)
    seen = watch(sorted([*changed(), *other], key=lambda entry: entry[0]))
    assert len(seen.pictures) > SHOWN - 20 and not seen.end.packets_lost and "fit neither" in seen.notices[-1].text


def test_a_queue_that_grows_is_not_taken_for_a_slow_clock():
    packets = changed()
    times_s = accumulate((len(packet.payload) + 54) * 8 / 20_000 for _, packet in packets)
    seen = watch([(s * FPS, p) for s, (_, p) in zip(times_s, packets, strict=True)], link={"down": {"rate": "20kbit"}})
    assert seen.end.packets_late > 10 and not [notice for notice in seen.notices if "stamps" in notice.text]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: repacked(lambda units: [unit for unit in units if not is_set(unit)]), "parameter sets are missing"),
        (lambda: renumbered([(n, p) for n, p in changed() if n % 15]), "no key picture"),
        (lambda: changed(payload=lambda n, p: b"\x19" + p.payload), "interleaving"),
        (lambda: changed(payload=lambda n, p: b"\x06\5\1a\x80"), "no picture"),
        (lambda: [(n, b"\x47" + bytes(187)) for n in range(99)], "are not RTP"),
    ],
)
def test_when_nothing_plays_on_a_clean_link_the_player_fails_with_the_cause(make, cause):
    failure = watch(make()).failure
    assert failure.by_network is False and cause in failure.cause


def test_when_the_link_may_be_the_cause_that_nothing_plays_it_is_a_result():
    silent = watch([], link={"down": {"loss": "99%"}})
    assert not silent.failure and silent.diagnosis.kind == "no_video"
    assert not watch([(n, p) for n, p in changed() if n % 15]).failure


def test_silence_to_the_end_is_loss_only_if_the_link_is_dead():
    early = [(n, packet) for n, packet in changed() if n < 60]
    dead = {"impairments": [{"from": "4s", "down": {"loss": "100%"}}]}
    assert watch(early, **dead).end.packets_lost == pytest.approx(len(changed()) - len(early), rel=0.1)
    assert watch(early).end.packets_lost == watch(early, link={"down": {"loss": "5%"}}).end.packets_lost == 0
    assert watch(early[: len(early) // 2], **dead).end.packets_lost == 0
    ended = Camera(description().replace("s=camera", "a=range:npt=0-4"))
    assert watch(early, ended, **dead).end.packets_lost == 0


def moved(location):
    return {"DESCRIBE": lambda r: None if r.url.endswith("/spare") else Response(302, headers={"Location": location})}


@pytest.mark.parametrize("location", ["rtsp://camera:8554/spare", "rtsp://CAMERA:9554/spare", "/spare"])
def test_a_redirect_to_the_same_host_is_followed(location):
    seen = watch(changed(), Camera(replies=moved(location)))
    assert len(seen.pictures) == SHOWN and "redirected" in seen.notices[0].text


@pytest.mark.parametrize(
    ("camera", "cause"),
    [
        (Camera(replies=moved("rtsp://a:secret@other/spare")), "redirects to rtsp://other;"),
        (Camera(replies=moved(URL)), "more than 5 times"),
        (Camera(description(encoding="JPEG/90000")), "it offers video (JPEG)"),
        (Camera(description().replace("AVP", "SAVP")), "it offers encrypted video (H264)"),
        (Camera(description().replace("sprop", "packetization-mode=2;sprop")), "interleaved mode"),
    ],
)
def test_what_cannot_be_played_is_refused_with_the_cause(camera, cause):
    failure = watch([], camera).failure
    assert failure.by_network is False and cause in failure.cause


@pytest.mark.parametrize(
    ("base", "control", "meant"),
    [
        ("", "track0", f"{URL}/track0"),
        ("camera:8554/live/", "track0", f"{URL}/track0"),
        ("/live/", "track0", f"{URL}/track0"),
        (URL, "?type=video", f"{URL}?type=video"),
        (URL, "/other/track0", "rtsp://camera:8554/other/track0"),
        (f"{URL}?channel=1/", "track0", f"{URL}?channel=1/track0"),
        (f"{URL}?channel=1", "track0", f"{URL}/track0?channel=1"),
        (URL, "rtsp://192.168.0.9/live/track0", f"{URL}/track0"),
    ],
)
def test_a_control_address_is_read_as_the_server_means_it(base, control, meant):
    replies = {"SETUP": lambda request: None if request.url == meant else Response(404)}
    camera = Camera(description(control=control), "seq=x;rtptime=", base, replies)
    assert not watch(changed(), camera, duration_s=2).troubles and ("SETUP", meant) in camera.asked


def test_tracks_that_cannot_be_played_are_passed_over_by_name():
    more = "m=application 0 RTP/AVP 107\na=rtpmap:107 vnd.onvif.metadata/90000\nb=AS:0.5\n"
    more += "m=audio 0 RTP/AVP 0\na=control:a"
    sdp = description(encoding="H264", more=more).replace("AVP 96", "AVP 26 96")
    seen = watch(changed(), Camera(sdp, replies={"SETUP": lambda r: Response(404) if r.url[-1] == "a" else None}))
    assert len(seen.pictures) == SHOWN and "application (vnd.onvif.metadata), audio (type 0)" in seen.notices[0].text
