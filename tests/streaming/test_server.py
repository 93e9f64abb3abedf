from functools import partial
from itertools import pairwise
from random import Random
from statistics import fmean

import pytest

from testbed.media import cache
from testbed.media.clip import Clip
from testbed.media.transcoding import Transcoder
from testbed.protocols import rtcp, rtp, rtsp, sdp
from testbed.scenario.media import Media
from testbed.streaming.schedule import ReportSchedule
from testbed.streaming.server.feeds import Source
from testbed.streaming.server.server import Offering, RtspServer
from testbed.streaming.server.tracks import tracks_of

URL, PEER = "rtsp://198.18.0.1:8554/stream", ("198.18.1.1", 40000)


class Client:
    def __init__(self, repairs=()):
        clip = Clip(cache.prepare(cache.recipe_for(Media(), 6)))
        tracks = tracks_of(Source([clip], transcoder=partial(Transcoder, ahead=False)), repairs)
        self.server, self.now_s, self.session = RtspServer(Offering(tracks, 1.1), "198.18.0.1", 1, 0.0), 0.0, {}

    def ask(self, method, url=URL, body=b"", **headers):
        request = rtsp.Request(method, url, headers={"CSeq": "7", **self.session, **headers}, body=body)
        [response] = rtsp.Reader().feed(self.server.on_control(self.now_s, PEER, request.pack())[0])
        assert response.header("CSeq") == "7"
        return response

    def play(self):
        for track, port in ((0, 5004), (1, 5006)):
            agreed = self.ask(
                "SETUP", f"{URL}/trackID={track}", Transport=f"RTP/AVP;unicast;client_port={port}-{port + 1}"
            )
            self.session = {"Session": agreed.header("Session").split(";")[0]}
        return self.ask("PLAY")

    def until(self, end_s):
        while self.server.deadline_s <= end_s:
            self.server.on_timer(self.server.deadline_s)
        self.now_s, sent = end_s, list(self.server.outbox)
        self.server.outbox.clear()
        return sent


def on(port, datagrams):
    return [rtp.parse(d.payload) for d in datagrams if d.target[1] == port]


@pytest.fixture
def client():
    return Client()


def test_it_offers_every_method_and_describes_both_tracks(client):
    methods = "OPTIONS DESCRIBE SETUP PLAY PAUSE TEARDOWN GET_PARAMETER SET_PARAMETER"
    assert client.ask("OPTIONS").header("Public").split(", ") == methods.split()
    media = sdp.parse(client.ask("DESCRIBE").body).media
    assert [(m.encoding, m.clock_hz) for m in media] == [("H264", 90_000), ("mpeg4-generic", 32_000)]


def test_wrong_requests_get_the_status_of_rfc_2326(client):
    track = f"{URL}/trackID=0"
    assert client.ask("DESCRIBE", URL + "x").status == 404
    assert client.ask("PLAY", Session="none").status == 454
    assert client.ask("SETUP", track, Transport="RTP/AVP;multicast").status == 461
    assert client.ask("SETUP", track, Transport="RTP/AVP;client_port=x").status == 400
    assert client.ask("RECORD").status == 501
    assert [client.ask("SET_PARAMETER", body=body).status for body in (b"", b"a: 1")] == [200, 451]
    assert client.server.on_control(0, PEER, b"GET / HTTP/1.1\r\n\r\n") == (b"RTSP/1.0 400 Bad Request\r\n\r\n", False)


def test_the_pacer_builds_no_queue_at_800_kbit_and_keeps_the_stream_in_real_time(client):
    client.play()
    sent = [d for d in client.until(30) if d.port % 2 == 0]
    free_s = 0.0
    for datagram in sent:
        assert free_s - datagram.due_s < 0.008
        free_s = max(free_s, datagram.due_s) + (len(datagram.payload) + 42) * 8 / 800_000
    for port, clock_hz in ((5004, 90_000), (5006, 32_000)):
        packets = on(port, sent)
        assert (packets[-1].timestamp - packets[0].timestamp) % 2**32 / clock_hz == pytest.approx(30, abs=0.6)
        assert {(b.sequence - a.sequence) % 65536 for a, b in pairwise(packets)} == {1}
    assert {(b.timestamp - a.timestamp) % 2**32 for a, b in pairwise(on(5004, sent)) if a.marker} == {6000}


def test_pause_stops_the_media_and_play_goes_on_from_there(client):
    client.play()
    before = on(5004, client.until(2))
    client.ask("PAUSE")
    assert not on(5004, client.until(7))
    info = rtsp.parameter_lists(client.ask("PLAY").header("RTP-Info"))[0]
    after = on(5004, client.until(8))
    assert after[0].sequence == (before[-1].sequence + 1) % 65536 == int(info["seq"])
    assert (after[0].timestamp - before[-1].timestamp) % 2**32 / 90_000 == pytest.approx(5.2, abs=0.4)


def test_sender_reports_count_what_was_sent_and_teardown_says_goodbye(client):
    client.play()
    sent = client.until(10)
    client.ask("TEARDOWN")
    [report, _, goodbye] = rtcp.parse(next(d.payload for d in client.until(20) if d.target[1] == 5005))
    video = on(5004, sent)
    assert (report.packet_count, report.octet_count) == (len(video), sum(len(packet.payload) for packet in video))
    assert (report.rtp_timestamp - video[0].timestamp) % 2**32 == pytest.approx(897_000, abs=3000)
    assert goodbye.sources == (video[0].ssrc,)
    assert not client.until(30)


def test_silence_ends_a_session_only_once_its_connection_has_closed(client):
    client.play()
    assert on(5004, client.until(100)[-20:])
    client.server.on_close(100, PEER)
    client.until(161)
    assert not client.until(170)


def test_rubbish_on_the_rtcp_port_is_ignored(client):
    client.play()
    client.server.on_datagram(0.1, 6971, PEER, b"\x81\xc9\x00\x07abc")
    assert not client.server.heard[PEER[0]].feedback and on(5004, client.until(1))


def test_reports_come_every_five_seconds_on_average():
    schedule, times_s = ReportSchedule(0, 650_000, Random(1)), []
    while len(times_s) < 3000:
        if schedule.reconsider():
            times_s.append(schedule.deadline_s)
            schedule.sent(100)
    gaps_s = [b - a for a, b in pairwise(times_s)]
    assert times_s[0] < 3.08 and min(gaps_s) > 2.05 and max(gaps_s) < 6.16
    assert fmean(gaps_s) == pytest.approx(5, rel=0.02)


def flooded(request, seconds):
    """What comes in answer to a request each 10 ms, after 10 s without any; and the packets of those 10 s."""
    (client := Client(("nack", "pli"))).play()
    calm, answers = on(5004, client.until(10)), []
    for tick in range(1, 100 * seconds + 1):
        client.server.on_datagram(client.now_s, 6971, PEER, rtcp.pack([rtcp.ReceiverReport(1), request(calm)]))
        answers += on(5004, client.until(10 + tick / 100))
    return client, calm, answers


def test_a_flood_of_nacks_gets_one_burst_and_then_no_more_than_the_stream():
    _, calm, answers = flooded(lambda sent: rtcp.Nack(1, sent[0].ssrc, tuple(p.sequence for p in sent[-100:])), 10)
    again = sum(len(packet.payload) for packet in answers if packet.timestamp in {p.timestamp for p in calm[-100:]})
    stream = 588_000 / 8 * 10
    assert stream < again < 1.05 * stream + 300_000


def test_a_flood_of_plis_gets_four_key_pictures_a_second():
    client, _, _ = flooded(lambda sent: rtcp.PictureLoss(1, sent[0].ssrc), 3)
    assert 6 <= sum(change.change == "key" for change in client.server.heard[PEER[0]].adaptations) <= 12


def test_working_ahead_gives_the_same_packets_at_the_same_times():
    (plain := Client()).play()
    (eager := Client()).play()
    sent = []
    while (server := eager.server).deadline_s < 20:
        server.work_ahead(32)
        assert len(server.outbox) < 40 and not on(5005, server.outbox)
        sent += eager.until(server.deadline_s)
    assert sent == plain.until(eager.now_s)
