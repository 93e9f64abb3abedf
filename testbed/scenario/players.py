"""The players: a row each. A function is named as `module:function`, and imported when it is needed."""

from functools import cache
from typing import Any, NamedTuple

from testbed.scenario.protocols import (
    CALLS,
    DEFAULT,
    HTTP_VERSIONS,
    LIVE,
    LIVE_MODES,
    ON_DEMAND,
    PACKAGED,
    PLAIN_HTTP,
    PROTOCOLS,
    delivery_in,
)


class Player(NamedTuple):
    agent: str  # Plays in a live run, and writes the events.
    protocols: tuple[str, ...]
    keys: tuple[str, ...] = ()  # Those of `clients` that it takes, beyond what every player does.
    feedback: tuple[str, ...] = ("none",)  # The default comes first, here and in `rules`.
    rules: tuple[str, ...] = ()
    plugins: bool = False  # Whether `abr` may be a user's class.
    codecs: tuple[str, ...] = ()  # Of those that the testbed encodes. All, if none is named.
    live: tuple[str, ...] = (ON_DEMAND,)  # The values of `server.live` and of `server.http` that it can play.
    http: tuple[str, ...] = (PLAIN_HTTP,)
    needs: str = ""
    find: str = ""  # Says where that is, or raises MachineError. If told to, it first fetches what it can.
    fetches: str = ""  # What that puts into the cache, under the player's name and a version.
    cost: float | None = None  # Its share of a core. If that is unknown, its run is given a whole one.
    simulated: str = ""  # Puts it into a run on the virtual clock.
    rebuilt: bool = False  # Whether its pictures can be rebuilt from its events.
    draws: bool = False  # Whether it paints its pictures, which costs more with their size.
    reads_clips: bool = False  # Whether it tells what it saw by the testbed's own clips.
    in_browser: bool = False


# Starts the browser, and raises MachineError if it has no sandbox for third-party content.
CHECK_SANDBOX = "testbed.engines.live.browser.installation:check_sandbox"

_IN_BROWSER = Player(
    agent="",
    protocols=(),
    keys=("max_buffer", "abr", "rung", "latency"),
    live=LIVE_MODES,
    http=HTTP_VERSIONS,
    feedback=("vsqm", "none"),
    codecs=("h264",),
    needs="Chromium, npm and the extra `browser`",
    cost=0.3,
    rebuilt=True,
    draws=True,
    in_browser=True,
)

PLAYERS = {
    "rtp": Player(
        agent="testbed.engines.live.players.rtp:run",
        protocols=("rtsp",),
        keys=("buffer", "on_loss", "transport", "repair", "feedback_score"),
        feedback=("xr", "xr-draft", "app", "rtsp", "3gpp", "none"),
        cost=0.0,
        simulated="testbed.engines.virtual.rtsp:Viewer",
        rebuilt=True,
    ),
    "gstreamer": Player(
        agent="testbed.engines.live.players.gstreamer:run",
        protocols=("rtsp",),
        keys=("buffer", "on_loss", "transport"),
        feedback=("rtsp", "none"),
        needs="GStreamer, with its Python bindings",
        find="testbed.engines.live.players.gstreamer:find",
        cost=0.05,
    ),
    "http": Player(
        agent="testbed.engines.live.players.http:run",
        protocols=("dash", "hls"),
        keys=("buffer", "max_buffer", "abr", "rung", "latency"),
        live=(ON_DEMAND, LIVE),
        feedback=("vsqm", "none"),
        rules=("bola", "throughput", "buffer", "fixed"),
        plugins=True,
        cost=0.0,
        simulated="testbed.engines.virtual.http:Viewer",
        rebuilt=True,
    ),
    "dashjs": _IN_BROWSER._replace(
        agent="testbed.engines.live.players.dashjs:run",
        protocols=("dash",),
        keys=("buffer", "max_buffer", "abr", "rung", "latency"),
        rules=("dynamic", "bola", "fixed"),
        find="testbed.engines.live.players.dashjs:find",
        fetches="dash.js",
    ),
    "hlsjs": _IN_BROWSER._replace(
        agent="testbed.engines.live.players.hlsjs:run",
        protocols=("hls",),
        rules=("dynamic", "fixed"),
        find="testbed.engines.live.players.hlsjs:find",
        fetches="hls.js",
    ),
    "shaka": _IN_BROWSER._replace(
        agent="testbed.engines.live.players.shaka:run",
        protocols=("dash", "hls"),
        keys=("buffer", "max_buffer", "abr", "rung", "latency"),
        rules=("dynamic", "fixed"),
        find="testbed.engines.live.players.shaka:find",
        fetches="Shaka Player",
    ),
    "page": _IN_BROWSER._replace(
        agent="testbed.engines.live.players.page:run",
        protocols=("dash", "hls", "webrtc"),
        keys=("page", "selector", "script"),
        feedback=("none",),
        needs="Chromium and the extra `browser`",
        find="testbed.engines.live.browser.chromium:find",
        cost=0.5,
        reads_clips=True,
    ),
    "webrtc": Player(
        agent="testbed.engines.live.players.webrtc:run",
        protocols=("webrtc",),
        needs="Chromium and the extra `browser`",
        find="testbed.engines.live.browser.chromium:find",
        cost=0.3,
        draws=True,
        in_browser=True,
    ),
}
# How a command is watched, so that it is scored as a player is.
WATCHERS = {
    "screen": Player(
        agent="testbed.engines.live.players.screen:run",
        protocols=("dash", "hls", "rtsp"),
        live=LIVE_MODES,
        needs="Xvfb",
        find="testbed.engines.live.players.screen:find",
        rebuilt=True,
        draws=True,
        reads_clips=True,
    ),
}


def player_in(client: Any) -> str:
    """From a client's data, before it is checked: the one that it names, or else whose own key it has."""
    if not isinstance(client, dict) or client.get("command"):
        return ""
    return str(client.get("player") or next((name for name in PLAYERS if client.get(name)), "")).lower()


def protocol_in(data: Any) -> str:
    """From a scenario's data, before it is checked. Unless it is set, it is the first that all its players play."""
    server, clients = (data.get(key) if isinstance(data, dict) else None for key in ("server", "clients"))
    if isinstance(server, dict) and server.get("protocol"):
        return name if (name := str(server["protocol"]).lower()) in PROTOCOLS else DEFAULT
    if isinstance(server, dict) and server.get("page"):
        return CALLS[0]
    rows = [PLAYERS[name] for name in map(player_in, clients if isinstance(clients, list) else ()) if name in PLAYERS]
    names = PACKAGED if {*delivery_in(server).values()} - {ON_DEMAND, PLAIN_HTTP} else list(PROTOCOLS)
    return next((name for name in names if all(name in row.protocols for row in rows)), names[0])


def default_player(protocol: str, server: Any) -> str:
    """That of the protocol or, if it cannot play what the server's data asks, the first that can."""
    asked = {"live": ON_DEMAND, "http": PLAIN_HTTP} | delivery_in(server)
    rows = {
        name: PLAYERS[name] for name in (PROTOCOLS[protocol].player, *PLAYERS) if protocol in PLAYERS[name].protocols
    }
    able = (name for name, row in rows.items() if asked["live"] in row.live and asked["http"] in row.http)
    return next(able, PROTOCOLS[protocol].player)


@cache
def foreign_to(name: str) -> set[str]:
    """The keys and channels of other protocols' default players. It lets them pass, so that a file runs over any."""
    words = {own: {*PLAYERS[row.player].keys, *PLAYERS[row.player].feedback} for own, row in PROTOCOLS.items()}
    return set().union(*words.values()).difference(*(words[own] for own in PLAYERS[name].protocols))
