"""The ways to stream: a row each."""

from typing import NamedTuple

from testbed.protocols import rtsp

HTTP_PORT, HTTPS_PORT, STREAM_PATH = 8080, 8443, "/stream"
WHEP_PORT, WHEP_PATH = 8889, "/stream/whep"
# Those that the testbed can encode itself.
OWN_CODECS = ("h264", "h265")
# The values of `server.live` and `server.http`, the default first.
ON_DEMAND, LIVE, LOW_LATENCY = LIVE_MODES = "false", "true", "low-latency"
PLAIN_HTTP, HTTP2, HTTP3 = HTTP_VERSIONS = "1.1", "2", "3"
FIND_CADDY = "testbed.engines.live.roles.caddy:find"
DEFAULT_CONGESTION_CONTROL = "cubic"
QUIC_CONGESTION_CONTROL = "reno"
_SPELLINGS = {"yes": LIVE, "on": LIVE, "no": ON_DEMAND, "off": ON_DEMAND, "2.0": HTTP2, "3.0": HTTP3}
_SPELLINGS |= {"h2": HTTP2, "h3": HTTP3}


def delivery_in(server: object) -> dict[str, str]:
    """`live` and `http` from a server's data, before it is checked, however they are spelt."""
    given = {key: server.get(key) for key in ("live", "http")} if isinstance(server, dict) else {}
    words = {key: value.lower().removeprefix("http/") for key, value in given.items() if isinstance(value, str)}
    return {key: _SPELLINGS.get(word, word) for key, word in words.items()}


class Protocol(NamedTuple):
    server: str  # The agent's function, imported when a live run needs it.
    simulated: str  # Puts the server into a run on the virtual clock.
    url: str
    player: str  # This and the models are defaults.
    models: tuple[str, ...]
    adaptations: tuple[str, ...]
    cost: float  # A run's share of a core, before its traffic and players.
    manifest: str = ""  # With one, every rung is encoded and cut into segments, which players fetch over HTTP.
    codecs: tuple[str, ...] = OWN_CODECS
    call: bool = False  # Whether the media is a browser's camera, which it encodes as it sends.


_OVER_HTTP = Protocol(
    server="testbed.engines.live.roles.origin:run",
    simulated="testbed.engines.virtual.origin:Origin",
    url=f"http://{{host}}:{HTTP_PORT}/{{manifest}}",
    player="http",
    models=("vsqm",),
    adaptations=("none", "switch"),
    cost=0.1,  # A player fills its buffer as fast as the link lets it.
)
PROTOCOLS = {
    "rtsp": Protocol(
        server="testbed.engines.live.roles.rtsp_server:run",
        simulated="testbed.engines.virtual.rtsp:Server",
        url=f"rtsp://{{host}}:{rtsp.PORT}{STREAM_PATH}",
        player="rtp",
        models=("fluidity",),
        adaptations=("none", "switch", "thin", "transcode"),
        cost=0.005,
    ),
    "dash": _OVER_HTTP._replace(manifest="manifest.mpd"),
    "hls": _OVER_HTTP._replace(manifest="master.m3u8"),
    "webrtc": Protocol(
        server="testbed.engines.live.roles.sender:run",
        simulated="",
        url=f"http://{{host}}:{WHEP_PORT}{WHEP_PATH}",
        player="webrtc",
        models=("fluidity",),
        adaptations=("none",),
        cost=0.1,
        codecs=("h264", "vp8", "vp9", "av1"),
        call=True,
    ),
}
PACKAGED = [name for name, row in PROTOCOLS.items() if row.manifest]
CALLS = [name for name, row in PROTOCOLS.items() if row.call]
CODECS = tuple(dict.fromkeys(codec for row in PROTOCOLS.values() for codec in row.codecs))
DEFAULT = "rtsp"
# For a sweep over protocols whose own differ, since all its conditions have the same columns.
MIXED_MODELS = ("fluidity",)
