"""The parsers of packets, RTSP and captures, with inputs to start from."""

import functools
import io
import json
import struct
from contextlib import suppress

from testbed.captures.analysis import analyse
from testbed.engines.endpoints import make_offering
from testbed.media import cache
from testbed.protocols import (
    MalformedError,
    authentication,
    capture_files,
    h264,
    h265,
    pcap,
    qoe,
    rtcp,
    rtp,
    rtsp,
    sdp,
    udp,
    xr,
)
from testbed.scenario.schema import Settings
from testbed.streaming.player.player import Player
from testbed.streaming.server.server import RtspServer
from tests.captures.test_tunnels import WRAPS, file_of, fragments
from tests.packets import tcp_frame
from tests.streaming.cameras import film, packets_of, watch

URL, PEER = "rtsp://198.18.0.1:8554/stream", ("198.18.1.1", 40000)
# Between the messages or packets of one input.
CUT = b"\xff\xfe\xfd"


def packets(data):
    with suppress(MalformedError):
        rtp.parse(data)
    with suppress(MalformedError):
        rtcp.mos_scores(rtcp.parse(data))
    for codec in (h264, h265):
        with suppress(MalformedError):
            codec.recovery(codec.PACKING.depacketize(enumerate(data.split(CUT))))


def messages(data):
    with suppress(MalformedError):
        for message in rtsp.Reader().feed(data):
            if isinstance(message, rtsp.Request):
                qoe.mos_scores(message)
    with suppress(MalformedError):
        sdp.parse(data)
    with suppress(MalformedError):
        authentication.strongest(data.decode("latin-1")).answer("a", "b", "PLAY", URL, 1, "c")


@functools.cache
def _stream():
    media = {"size": "64x48", "bitrate": "50kbit"}
    clients = [{"repair": ["nack", "pli"], "feedback": "3gpp", "buffer": "100ms"}]
    given = {"name": "a", "duration": "2s", "media": media, "server": {"adaptation": "thin"}, "clients": clients}
    settings = Settings.model_validate(given)
    return settings, make_offering(settings, list(map(cache.prepare, cache.recipes_for(settings))), False)


def _ends():
    settings, offering = _stream()
    player = Player(settings, settings.clients[0], URL, 1, None)
    player.session.connected(0.0)
    return RtspServer(offering, "198.18.0.1", 1, 0.0), player


def _dialogue():
    (server, player), asked, answered = _ends(), [], []
    while player.session.outgoing:
        asked.append(player.session.outgoing.pop())
        answered.append(server.on_control(0.0, PEER, asked[-1])[0])
        player.on_control(0.0, answered[-1])
    server.on_timer(0.3)
    return asked, answered + [bytes([d.target[1] % 4]) + d.payload[:60] for d in server.outbox[:8]]


def serving(data):
    server, _ = _ends()
    for number, part in enumerate(data.split(CUT)[:20]):
        if part[:1] < b"\x04" and part:
            server.on_datagram(number / 10, 6970 + part[0], PEER, part[1:])
        else:
            server.on_control(number / 10, PEER, part)
        server.on_timer(number / 10)


def playing(data):
    _, player = _ends()
    for number, part in enumerate(data.split(CUT)[:20]):
        if part[:1] < b"\x04" and part:
            player.on_datagram(number / 10, 5004 + part[0], PEER, part[1:])
        else:
            player.on_control(number / 10, part)
        player.on_timer(number / 10)
    player.finish(2.0)


def camera(data):
    """Each packet opens with the time since the one before."""
    now, packets = 0, []
    for part in filter(None, data.split(CUT)[:60]):
        now += part[0] >> 1 if part[0] > 200 else part[0] % 4
        packets.append((now, part[1:]))
    client = {"transport": "tcp" if len(data) % 2 else "udp", "buffer": "200ms", "on_loss": "conceal", "feedback": "xr"}
    watch(packets, client=client, duration_s=20, decoder=lambda _: lambda _: (64, 48))


def capture(data):
    with suppress(MalformedError):
        json.dumps(analyse(capture_files.frames(io.BytesIO(data).read)).to_json(), allow_nan=False)


_BLOCK = rtcp.ReportBlock(7, 3, 9, 1000, 20, 5, 6)
_XR = xr.MeasurementInfo(7, 1, 2, 3, 1.0, 2.0), xr.MosMetrics(7, (xr.MosSegment(1, 96, 50.0),)), xr.DraftMos(46.2)
_RTCP = rtcp.pack(
    [
        rtcp.SenderReport(1, 5, 6, 7, 8, (_BLOCK,)),
        rtcp.SourceDescription(1, b"a"),
        rtcp.ExtendedReport(1, _XR),
        rtcp.AppMos(1, 50.0),
        rtcp.Nack(1, 7, (5, 6)),
        rtcp.PictureLoss(1, 7),
    ]
)
_RTP = [rtp.RtpPacket(96, True, n, n * 3000, 7, b"\x7c\x85abc").pack() for n in range(3)]


def _captures():
    frames = [udp.frame(PEER, PEER, payload) for payload in (*_RTP, _RTCP)]
    frames.append(tcp_frame(PEER, PEER, 1, b"RTSP/1.0 200 OK\r\n\r\n" + rtsp.Interleaved(1, _RTCP).pack()))

    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)

    start = block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1)) + block(
        1, struct.pack("<IIHHI", 1, 0, 9, 1, 6)
    )
    return [
        pcap.header(65535) + b"".join(pcap.record(n, frame, 65535) for n, frame in enumerate(frames)),
        start + b"".join(block(6, struct.pack("<5I", 0, 0, n << 20, len(f), len(f)) + f) for n, f in enumerate(frames)),
        *(file_of(map(wrap, _RTP), link) for link, wrap in WRAPS.values()),
        *(file_of(fragments(frames[0][34:] + bytes(1500), 1, version)) for version in (4, 6)),
    ]


TARGETS = {
    "packets": (packets, lambda: [_RTCP, _RTP[0], b"\x78\0\1a\0\1b" + CUT + b"\x62\x01\x81a" + CUT + b"\x62\x01\x41b"]),
    "messages": (
        messages,
        lambda: [
            *_dialogue()[1],
            b'SET_PARAMETER * RTSP/1.0\r\n3GPP-QoE-Feedback: url="a";MOS={5 1|2}\r\nContent-Length: 7\r\n\r\nMOS: 50',
            b'Basic realm="a", Digest realm="a", nonce="b", qop="auth", algorithm=SHA-256',
        ],
    ),
    "server": (serving, lambda: [CUT.join([*_dialogue()[0], b"\x01" + _RTCP])]),
    "player": (playing, lambda: [CUT.join([*_dialogue()[1], b"\x01" + _RTCP])]),
    "camera": (
        camera,
        lambda: [CUT.join(bytes([p.marker]) + p.pack()[:24] for _, p in packets_of(film())[:40])],
    ),
    "capture": (capture, _captures),
}
