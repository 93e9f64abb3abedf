"""The `server` and `clients` sections of a scenario."""

from typing import Annotated, Any, Literal, Self
from urllib.parse import quote

from pydantic import BeforeValidator, model_validator

from testbed.inputs import units
from testbed.inputs.fields import (
    Command,
    MisfitError,
    Name,
    Plugin,
    Section,
    Time,
    choice_or_plugin,
    number,
    one_or_many,
    parsed,
    time,
    whole,
    written,
)
from testbed.scenario.pages import Page, Script
from testbed.scenario.pin import HIGHEST, Pin, parse_pin
from testbed.scenario.players import PLAYERS, WATCHERS, Player, foreign_to
from testbed.scenario.profile import MAX_IMPAIRMENTS, Impairment, Link
from testbed.scenario.protocols import (
    CALLS,
    DEFAULT,
    HTTP_PORT,
    HTTP_VERSIONS,
    HTTPS_PORT,
    LIVE_MODES,
    LOW_LATENCY,
    ON_DEMAND,
    PACKAGED,
    PLAIN_HTTP,
    PROTOCOLS,
    Protocol,
    delivery_in,
)

Channel = Literal["xr", "xr-draft", "app", "rtsp", "3gpp", "vsqm", "none"]
_ANY_CLIENT = {"name", "start", "link", "impairments"}
_PACKAGED = " or ".join(PACKAGED)
_RULES = dict.fromkeys(rule for row in PLAYERS.values() for rule in row.rules)


class Server(Section):
    """The built-in server, or a program of your own."""

    protocol: Literal[*PROTOCOLS] = written(  # type: ignore[valid-type]
        DEFAULT, description="Unless set, the first that all the players can play."
    )
    adaptation: Literal["none", "switch", "thin", "transcode"] = written(
        "none", description="How it lowers its rate. Over HTTP, `switch` caps the rung."
    )
    policy: Annotated[str | Plugin, choice_or_plugin("mos-reports", "mos")] = written(
        "mos-reports", description="What decides the rate."
    )
    pacing: Annotated[float, number("1.01", "1000")] = written(
        "1.1", description="RTP leaves at no more than this many times the stream's wire rate."
    )
    live: Literal[*LIVE_MODES] = written(  # type: ignore[valid-type]
        ON_DEMAND, description="Release DASH or HLS as it is due: by the segment, or in chunks and parts."
    )
    http: Literal[*HTTP_VERSIONS] = written(  # type: ignore[valid-type]
        PLAIN_HTTP, description="`2` and `3` come with TLS, from Caddy, to the players in a browser."
    )
    folder: str | None = written(None, description="Serve DASH or HLS that is already packaged here.")
    manifest: str | None = written(None, description="Its path in `folder`, if there are several.")
    command: Command | None = written(None, description="Run this instead. Clients start once it listens.")
    port: Annotated[int, whole("1", "65535")] | None = written(
        None, description="The port to wait for, if the command listens on several."
    )
    url: str | None = written(
        None, description="What players open, and `$url` stands for, if the server is a command or outside."
    )
    page: Page | None = written(None, description="Your own end of a call. It is opened before the clients start.")
    script: Script | None = written(None, description="Works that page, as a client's does.")
    outside: bool = written(
        False, description="The link leads to all that this machine can reach. `$host` is this machine's loopback."
    )

    @model_validator(mode="before")
    @classmethod
    def _however_spelt(cls, data: Any) -> Any:
        return data | delivery_in(data) if isinstance(data, dict) else data

    @model_validator(mode="after")
    def _built_in_or_command(self) -> Self:
        if self.port and not self.command:
            raise MisfitError(("port",), "this is for a server of your own", "add `command`, or remove it")
        if self.url and not (self.command or self.outside):
            mend = "add `command` or `outside: true`, or remove it"
            raise MisfitError(("url",), "this is for a server of your own", mend)
        if self.page and not self.row.call:
            raise MisfitError(("page",), "a page at the server's end makes a call", f"set protocol to {CALLS[0]}")
        if self.script and not self.page:
            raise MisfitError(("script",), "this works the server's page", "add `page`, or remove it")
        if self.is_foreign and self.adaptation != "none":
            raise MisfitError(("adaptation",), "only the built-in server can be told to adapt", "remove it")
        if self.manifest and not self.folder:
            raise MisfitError(("manifest",), "this names a file in `folder`", "add that, or remove it")
        if self.folder and (self.is_foreign or not self.row.manifest):
            mend = f"set protocol to {_PACKAGED}, with no command"
            raise MisfitError(("folder",), "only the built-in origin serves a folder", mend)
        for key in (key for key, is_set in (("live", self.is_live), ("http", self.has_tls)) if is_set):
            if self.is_foreign:
                raise MisfitError((key,), "this sets the built-in origin, and your own is as it is", "remove it")
            if not self.row.manifest:
                raise MisfitError((key,), f"this is for {_PACKAGED}", f"set protocol to {_PACKAGED}, or remove it")
        if self.is_live and self.folder:
            raise MisfitError(("live",), "a folder is served as it is", "give your video as media.source instead")
        if self.row.call and self.adaptation != "none":
            raise MisfitError(("adaptation",), "in a call the browser adapts by its own rules", "remove it")
        if self.adaptation not in self.row.adaptations:
            cause = f"over {self.protocol} a server cannot {self.adaptation}"
            raise MisfitError(("adaptation",), cause, f"use {' or '.join(self.row.adaptations)}")
        return self

    @property
    def row(self) -> Protocol:
        return PROTOCOLS[self.protocol]

    @property
    def is_foreign(self) -> bool:
        return bool(self.command or self.url or self.page)

    @property
    def is_live(self) -> bool:
        return bool(self.live != ON_DEMAND)

    @property
    def is_low_latency(self) -> bool:
        return bool(self.live == LOW_LATENCY)

    @property
    def has_tls(self) -> bool:
        return bool(self.http != PLAIN_HTTP)

    def origin(self, host: str) -> str:
        return f"https://{host}:{HTTPS_PORT}" if self.has_tls else f"http://{host}:{HTTP_PORT}"

    def built_in_url(self, host: str) -> str:
        if self.row.manifest:
            return f"{self.origin(host)}/{quote(self.manifest or self.row.manifest)}"
        return self.row.url.format(host=host)


class Client(Section):
    """A player, or a program of your own, in a namespace to itself."""

    name: Name = written("viewer", description="Names its folder and its rows.")
    start_s: Time = written("0s", alias="start", description="When it joins.")
    link: Link | None = written(None, description="Its own access link, behind the shared one.")
    impairments: tuple[Impairment, ...] = written(
        (), max_length=MAX_IMPAIRMENTS, description="Laid over its access link."
    )
    player: Literal[*PLAYERS] = written(  # type: ignore[valid-type]
        PROTOCOLS[DEFAULT].player,
        description="Unless set, that of the protocol, or the first that can play the stream.",
    )
    device: Literal["pc", "tv", "phone"] = written("pc", description="For the export to P.1203.")
    screen: Annotated[tuple[int, int], parsed(units.screen, "full or width x height")] = written(
        "full", description="The viewer's screen or window, on which `mos` is scored. `full` is 1920x1080."
    )
    buffer_s: Annotated[float, time("0s", "10min")] = written(
        "2s",
        alias="buffer",
        description="From the first packet to the first picture; over HTTP, what it loads to start.",
    )
    max_buffer_s: Annotated[float, time("500ms", "10min")] = written(
        "25s",
        alias="max_buffer",
        description="How far ahead an HTTP player loads. One in a browser keeps its own unless set.",
    )
    latency_s: Annotated[float, time("200ms", "10min")] | None = written(
        None, alias="latency", description="How far behind a live stream it aims to play. Unless set, as that says."
    )
    abr: Annotated[str | Plugin, choice_or_plugin(*_RULES)] | None = written(
        None, description="Unless set, the player's first rule, or `fixed` if there is a `rung`."
    )
    rung: Annotated[Pin, parsed(parse_pin, "rung", "string", "integer")] | None = written(
        None, description="For `fixed`: `lowest`, `highest`, the nearest to `500kbit` or `360p`, or its place from 0."
    )
    on_loss: Literal["freeze", "conceal"] = written(
        "freeze", description="Hold the last good picture until an intact one comes, or show the damage."
    )
    transport: Literal["udp", "tcp"] = written("udp", description="`tcp` is RTP inside the RTSP connection.")
    repair: Annotated[tuple[Literal["nack", "pli", "none"], ...], BeforeValidator(one_or_many)] = written(
        (), description="Ask for lost packets again, or for a key picture."
    )
    feedback: Channel | None = written(None, description="How the score goes back; the player's first way unless set.")
    feedback_score: Literal["fluidity", "blockiness"] = written(
        "fluidity", description="What the RTP player sends back."
    )
    page: Page | None = written(None, description="What the player `page` opens.")
    selector: str | None = written(
        None, max_length=1000, description="In CSS: the page's video, or what holds it. Else the largest that plays."
    )
    script: Script | None = written(
        None, description="Clicks or logs in, once the page's document and scripts have loaded."
    )
    command: Command | None = written(None, description="Run this instead of a player.")
    watch: Literal[*WATCHERS] | None = written(  # type: ignore[valid-type]
        None, description="Give the command a screen of its own, and score what it draws."
    )
    exit_ok: Annotated[tuple[Annotated[int, whole("0", "255")], ...], BeforeValidator(one_or_many)] = written(
        ["0"], description="Exit statuses of the command that do not fail the run."
    )

    @model_validator(mode="after")
    def _keys_of_its_kind(self) -> Self:
        given = {Client.model_fields[name].alias or name for name in self.model_fields_set} - _ANY_CLIENT
        if self.command:
            if extra := given - {"command", "exit_ok", "watch", *(("device", "screen") if self.watch else ())}:
                raise MisfitError((min(extra),), "this is a player's setting, and the client is a command", "remove it")
            return self
        if self.watch:
            raise MisfitError(("watch",), "only a command is watched; a player is scored anyway", "remove it")
        row, who = self.row, f"the player {self.player}"
        if self.player in row.keys and not getattr(self, self.player):
            raise MisfitError((), f"{who} needs the key `{self.player}`", "add it, with a file or an address")
        idle = foreign_to(self.player) | ({"repair"} if not self.repairs else set())
        if extra := given - {"player", "device", "screen", "feedback", *row.keys} - idle:
            raise MisfitError((min(extra),), f"{who} has no such setting", "remove it")
        if self.channel not in row.feedback:
            raise MisfitError(("feedback",), f"{who} cannot send this", f"use {' or '.join(row.feedback)}")
        if row.rules and not (self.rule in row.rules if isinstance(self.rule, str) else row.plugins):
            raise MisfitError(("abr",), f"{who} has no such rule", f"use {', '.join(row.rules)}")
        if {"buffer", "max_buffer"} <= {*row.keys} and self.buffer_s > self.max_buffer_s:
            raise MisfitError(("buffer",), "this is more than max_buffer", "lower it, or raise that")
        return self

    @property
    def row(self) -> Player:
        return WATCHERS[self.watch] if self.watch else PLAYERS[self.player]

    @property
    def is_scored(self) -> bool:
        return bool(self.watch or not self.command)

    @property
    def words(self) -> tuple[str, ...]:
        """What is filled in when it starts."""
        return self.command or (self.page.text if self.page else "$url",)

    @property
    def opens_url(self) -> bool:
        return any("$url" in word or "${url}" in word for word in self.words)

    @property
    def over_http(self) -> bool:
        """Whether its events tell of segments and stalls. A watched command's do so over any protocol."""
        return bool(PROTOCOLS[self.row.protocols[0]].manifest)

    @property
    def only_calls(self) -> bool:
        """A page may take a call too, which only its events tell."""
        return PROTOCOLS[self.row.protocols[0]].call

    @property
    def over_rtsp(self) -> bool:
        """Whether its events tell of each packet and picture."""
        return not (self.over_http or self.only_calls)

    @property
    def carrier(self) -> str:
        return self.transport if self.over_rtsp else "udp" if self.only_calls else "tcp"

    @property
    def rule(self) -> str | Plugin:
        return self.abr or ("fixed" if self.rung else next(iter(self.row.rules), ""))

    @property
    def pinned(self) -> Pin:
        return self.rung or HIGHEST

    @property
    def channel(self) -> str:
        return self.feedback if self.feedback and self.feedback not in foreign_to(self.player) else self.row.feedback[0]

    @property
    def repairs(self) -> set[str]:
        return {kind for kind in self.repair if kind != "none" and self.over_rtsp}

    @property
    def has_access_link(self) -> bool:
        return bool(self.link or self.impairments)
