"""Each parser that we wrote, as a function of bytes that may raise nothing, with inputs to start from."""

import functools
import io
import json
import struct
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

from testbed.assessment.models import find_model
from testbed.campaign.schema import load_campaign
from testbed.captures.analysis import analyse
from testbed.engines.endpoints import make_offering
from testbed.errors import InputError, InputWarning
from testbed.lab.inventory import load_inventory
from testbed.media import cache
from testbed.protocols import (
    MalformedError,
    authentication,
    capture_files,
    dash,
    h264,
    h265,
    hls,
    pcap,
    presentation,
    qoe,
    rtcp,
    rtp,
    rtsp,
    sdp,
    udp,
    xr,
)
from testbed.results.playbacks import read_playbacks
from testbed.scenario import trace_formats
from testbed.scenario.loading import load_scenario
from testbed.scenario.models import PLAYBACK_MODELS
from testbed.scenario.schema import Settings
from testbed.scenario.trace import mean_bps
from testbed.streaming.player.player import Player
from testbed.streaming.server.server import RtspServer
from testbed.study import analysis, plan
from testbed.study.loading import load_study
from testbed.study.votes import read_votes

ROOT = Path(__file__).parents[2]
URL, PEER = "rtsp://198.18.0.1:8554/stream", ("198.18.1.1", 40000)
# Between the messages or packets of one input.
CUT = b"\xff\xfe\xfd"


def from_file(read):
    def target(data):
        with tempfile.NamedTemporaryFile() as file, warnings.catch_warnings(), suppress(InputError):
            warnings.simplefilter("ignore", InputWarning)
            file.write(data)
            file.flush()
            read(Path(file.name))

    return target


def packets(data):
    with suppress(MalformedError):
        rtp.parse(data)
    with suppress(MalformedError):
        rtcp.mos_scores(rtcp.parse(data))
    for codec in (h264, h265):
        with suppress(MalformedError):
            codec.PACKING.depacketize(enumerate(data.split(CUT)))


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


def capture(data):
    with suppress(MalformedError):
        json.dumps(analyse(capture_files.frames(io.BytesIO(data).read)).to_json(), allow_nan=False)


def manifest(data):
    with suppress(MalformedError):
        (hls if hls.is_playlist(data) else dash).parse(data, "http://198.18.0.1/a/b")
    with suppress(MalformedError):
        presentation.indexed_pieces(presentation.Locator("a", (0, 9)), data)


def _trace(path):
    found = trace_formats._read.__wrapped__(path, 0)
    json.dumps([mean_bps(found.down), found.down.time_of(1e6), found.down.bytes_before(5.0)], allow_nan=False)


def _scores(path):
    for playback, _ in read_playbacks(path):
        if playback.length_s + sum(stall.duration_s for stall in playback.stalls) < 300:
            assert all(1 <= find_model(name).whole(playback)[1] <= 5 for name in PLAYBACK_MODELS)


def _other_yaml(path):
    for load in (load_inventory, load_campaign, lambda path: plan.steps_of(load_study(path), 1)):
        with suppress(InputError):
            load(path)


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
_MPD = b"""<MPD mediaPresentationDuration="PT9S"><BaseURL>x/</BaseURL><Period start="PT0S">
<AdaptationSet contentType="video" frameRate="30/1"><SegmentTemplate timescale="10" media="$Number%05d$-$Time$">
<SegmentTimeline><S t="0" d="20" r="-1"/></SegmentTimeline></SegmentTemplate><Representation id="a" bandwidth="9"/>
<Representation bandwidth="7" width="4"><SegmentList duration="2"><SegmentURL mediaRange="1-5"/></SegmentList>
</Representation><Representation><SegmentBase indexRange="0-9"/></Representation></AdaptationSet></Period></MPD>"""


def _captures():
    frames = [udp.frame(PEER, PEER, payload) for payload in (*_RTP, _RTCP)]
    frames.append(udp.tcp_frame(PEER, PEER, 1, b"RTSP/1.0 200 OK\r\n\r\n" + rtsp.Interleaved(1, _RTCP).pack()))

    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)

    start = block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1)) + block(
        1, struct.pack("<IIHHI", 1, 0, 9, 1, 6)
    )
    return [
        pcap.header(65535) + b"".join(pcap.record(n, frame, 65535) for n, frame in enumerate(frames)),
        start + b"".join(block(6, struct.pack("<5I", 0, 0, n << 20, len(f), len(f)) + f) for n, f in enumerate(frames)),
    ]


def _files(*patterns):
    return [path.read_bytes() for pattern in patterns for path in sorted(ROOT.glob(pattern))]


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
    "capture": (capture, _captures),
    "manifest": (
        manifest,
        lambda: [
            _MPD,
            b'#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=9,RESOLUTION=4x4,CODECS="avc1",FRAME-RATE=2,AUDIO="a"\nv\n',
            b'#EXTM3U\n#EXT-X-MAP:URI="i",BYTERANGE="5@0"\n#EXTINF:2,\n#EXT-X-BYTERANGE:9@5\na\n#EXT-X-ENDLIST\n',
            struct.pack("!I4s8xI10xHIII", 44, b"sidx", 10, 1, 100, 20, 0),
        ],
    ),
    "scenario": (from_file(load_scenario), lambda: _files("scenarios/*.yaml")),
    "other-yaml": (from_file(_other_yaml), lambda: _files("inventory.yaml", "scenarios/*/*.yaml")),
    "trace": (
        from_file(_trace),
        lambda: [
            b"1\n2\n2\n9\n",
            b'Title\n"time_ms";"kbit/s"\n0;1,5\n2000;3\n',
            b"1 2 3.5 4.5 900 1000\n",
            b'[{"duration_ms": 900, "bandwidth_kbps": 50, "latency_ms": 20}]',
            b"Timestamp,DL_bitrate,UL_bitrate\n2018.01.27_13.58.29,900,-\n2018.01.27_13.58.39,5,2\n",
        ],
    ),
    "playback": (from_file(_scores), lambda: _files("tests/results/format-1/runs/*/*/playback.json")),
    "votes": (
        from_file(lambda path: json.dumps(analysis.analyse(read_votes(str(path)), True), allow_nan=False)),
        lambda: [
            b"subject,source,condition,reference,quality,content_vote,model_a\na,s,x,1,5,2,4\na,s,y,0,2,1,3\nb,s,y,0,3,,3\n",
            b'stimulus;a;b;c\n"x";1;2,5;3\ny;4;;5\nz;2;2;1\n',
        ],
    ),
}
