"""The players: a row each. A function is named as `module:function`, and imported when it is needed."""

from functools import cache
from typing import NamedTuple

from testbed.scenario.protocols import PROTOCOLS


class Player(NamedTuple):
    agent: str  # Plays in a live run, and writes the events.
    protocols: tuple[str, ...]
    keys: tuple[str, ...] = ()  # Those of `clients` that it takes, beyond what every player does.
    feedback: tuple[str, ...] = ("none",)  # The default comes first, here and in `rules`.
    rules: tuple[str, ...] = ()
    plugins: bool = False  # Whether `abr` may be a user's class.
    codecs: tuple[str, ...] = ()  # All, if none is named.
    needs: str = ""
    find: str = ""  # Says where that is, or raises MachineError. If told to, it first fetches what it can.
    fetches: str = ""  # What that puts into the cache, under the player's name and a version.
    cost: float | None = None  # Its share of a core. If that is unknown, its run is given a whole one.
    simulated: str = ""  # Makes it for the virtual clock.
    rebuilt: bool = False  # Whether its pictures can be rebuilt from its events.


PLAYERS = {
    "rtp": Player(
        agent="testbed.engines.live.players.rtp:run",
        protocols=("rtsp",),
        keys=("buffer", "on_loss", "transport", "repair", "feedback_score"),
        feedback=("xr", "xr-draft", "app", "rtsp", "3gpp", "none"),
        cost=0.0,
        simulated="testbed.engines.endpoints:make_player",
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
        keys=("buffer", "max_buffer", "abr", "rung"),
        feedback=("vsqm", "none"),
        rules=("bola", "throughput", "buffer", "fixed"),
        plugins=True,
        cost=0.0,
        rebuilt=True,
    ),
    "dashjs": Player(
        agent="testbed.engines.live.players.dashjs:run",
        protocols=("dash",),
        keys=("buffer", "max_buffer", "abr", "rung"),
        feedback=("vsqm", "none"),
        rules=("dynamic", "bola", "fixed"),
        codecs=("h264",),
        needs="Chromium, npm and the extra `browser`",
        find="testbed.engines.live.players.dashjs:find",
        fetches="dash.js",
    ),
}


@cache
def foreign_to(name: str) -> set[str]:
    """The keys and channels of other protocols' default players. It lets them pass, so that a file runs over any."""
    words = {own: {*PLAYERS[row.player].keys, *PLAYERS[row.player].feedback} for own, row in PROTOCOLS.items()}
    return set().union(*words.values()).difference(*(words[own] for own in PLAYERS[name].protocols))
