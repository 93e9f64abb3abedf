"""A camera of the test's own making, joined to the player in memory."""

import base64
import functools
import math
from dataclasses import dataclass, field
from fractions import Fraction

import av
import numpy as np

from testbed.assessment.viewing import of_pictures
from testbed.media.decoding import Decoder
from testbed.protocols import rtsp
from testbed.protocols.rtp import RtpPacket
from testbed.results.events import Picture
from testbed.scenario.schema import Settings
from testbed.streaming.player.player import Player

FPS, PICTURES, SEQUENCE, STAMP = 15, 120, 20_000, 900_000_000
URL = "rtsp://camera:8554/live"
_OPTIONS = {
    "h264": "keyint=15:scenecut=0:slices=2:cpu-independent=1",
    "h265": "keyint=15:scenecut=0:log-level=none:pools=none",
}


def film(codec="h264", options="bframes=0"):
    """Each picture as its place in the order of display, and its NAL units."""
    return _encoded(codec, options)


@functools.cache
def _encoded(codec, options):
    name = {"h264": "x264", "h265": "x265"}[codec]
    encoder = av.CodecContext.create(f"lib{name}", "w")
    encoder.width, encoder.height, encoder.pix_fmt, encoder.thread_count = 96, 64, "yuv420p", 1
    encoder.time_base = Fraction(1, FPS)
    encoder.options = {"preset": "veryfast", f"{name}-params": f"{_OPTIONS[codec]}:repeat-headers=1:{options}"}
    scene, packets = np.random.default_rng(1).integers(0, 255, (96, 96), np.uint8), []
    for number in range(PICTURES):
        frame = av.VideoFrame.from_ndarray(np.roll(scene, number, 1), "yuv420p")
        frame.pts = number
        packets += encoder.encode(frame)
    packets += encoder.encode(None)
    return [(p.pts, [unit.rstrip(b"\0") for unit in bytes(p).split(b"\0\0\1")[1:]]) for p in packets]


def pieces(unit, codec):
    """RFC 6184 §5.8 and RFC 7798 §4.4.3."""
    if len(unit) <= 300:
        return [unit]
    if codec == "h264":
        head, kind = bytes([unit[0] & 0xE0 | 28]), unit[0] & 31
    else:
        head, kind = bytes([49 << 1, unit[1]]), unit[0] >> 1
    starts = range(len(head), len(unit), 300)
    return [head + bytes([(s == starts[0]) << 7 | (s == starts[-1]) << 6 | kind]) + unit[s : s + 300] for s in starts]


def packets_of(pictures, codec="h264"):
    """Each as the number of its picture in the order of sending, and the packet."""
    found = []
    for number, (place, units) in enumerate(pictures):
        payloads = [piece for unit in units for piece in pieces(unit, codec)]
        for count, payload in enumerate(payloads, 1):
            header = 96, count == len(payloads), SEQUENCE + len(found), STAMP + place * 90_000 // FPS, 0x1234
            found.append((number, RtpPacket(*header, payload)))
    return found


def description(sets=(), encoding="H264/90000", control="track0", more=""):
    sets = ",".join(base64.b64encode(unit).decode() for unit in sets)
    video = f"m=video 0 RTP/AVP 96\na=rtpmap:96 {encoding}\na=fmtp:96 sprop-parameter-sets={sets}\na=control:{control}"
    return f"v=0\ns=camera\n{video}\n{more}"


@dataclass
class Camera:
    """`replies` holds, by method, a function that may answer a request in the camera's place."""

    sdp: str = description()
    info: str = f"url={URL}/track0;seq={SEQUENCE};rtptime={STAMP}"
    base: str = f"{URL}/"
    replies: dict = field(default_factory=dict)
    asked: list = field(default_factory=list)

    def answer(self, request):
        self.asked.append((request.method, request.url))
        if reply := self.replies.get(request.method, lambda _: None)(request):
            return reply
        headers = {"Session": "7", "Content-Base": self.base, "RTP-Info": self.info}
        headers["Transport"] = request.header("Transport")
        return rtsp.Response(200, headers=headers, body=self.sdp.encode() * (request.method == "DESCRIBE"))


def watch(packets, camera=None, client=(), duration_s=PICTURES / FPS, decoder=None, **scenario):
    """What the viewer saw, with the `pictures` and their `pixels`.

    In place of a packet there may be bytes, or a function that is called with the player and the time.
    """
    server = {"command": ["camera"], "port": "8554", "url": URL}
    clients = [{"buffer": "1s", **dict(client)}]
    given = {"name": "a", "duration": f"{duration_s}s", "server": server, "clients": clients, **scenario}
    settings, camera, pixels = Settings.model_validate(given), camera or Camera(), []
    real = functools.partial(Decoder, on_frame=lambda frame: pixels.append(frame.to_ndarray().tobytes()))
    player = Player(settings, settings.clients[0], URL, 1, decoder or real)
    player.session.connected(0.0)
    while player.session.outgoing:
        [request] = rtsp.Reader().feed(player.session.outgoing.pop())
        player.on_control(0.0, camera.answer(request).pack())
        if player.session.moved:
            player.session.connected(0.0)
    for number, packet in packets:
        if (now_s := number / FPS + 0.01) >= duration_s or player.ended_s < math.inf:
            break
        if isinstance(packet, RtpPacket):
            packet = packet._replace(sequence=packet.sequence % 2**16, timestamp=packet.timestamp % 2**32).pack()
        player.on_timer(now_s)
        if callable(packet):
            packet(player, now_s)
        elif player.transport == "tcp":
            player.on_control(now_s, rtsp.Interleaved(0, packet).pack())
        else:
            player.on_datagram(now_s, 5004, ("camera", 6970), packet)
    player.finish(duration_s)
    seen = of_pictures(player.events, settings.fluidity)
    seen.pictures, seen.pixels = [event for event in player.events if isinstance(event, Picture)], pixels
    return seen
