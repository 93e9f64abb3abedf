"""The schema of a scenario, once its swept values are filled in. It also gives the reference page."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, create_model, model_validator

from testbed.inputs.fields import MisfitError, Name, Rate, Section, one_or_many, parsed, time, whole, written
from testbed.protocols.nal import MAX_PAYLOAD_BYTES
from testbed.scenario.endpoints import Client, Server
from testbed.scenario.expectation import Expectation, parse_expectation
from testbed.scenario.media import Media, Rung
from testbed.scenario.models import FITTED_MODELS, MODELS
from testbed.scenario.pages import Page
from testbed.scenario.players import default_player, player_in, protocol_in
from testbed.scenario.profile import DIRECTIONS, MAX_IMPAIRMENTS, Direction, Impairment, Link, Profile, Span
from testbed.scenario.protocols import DEFAULT, DEFAULT_CONGESTION_CONTROL, PROTOCOLS
from testbed.scenario.timeline import Timeline

BOTTLENECK = "bottleneck"
MAX_HOSTS = 200
_ADAPTING_SHARES = (1.0, 0.7, 0.45, 0.3, 0.15)
_SOUND_PACKETS_PER_S = 32
_THINNING_B_FRAMES = 3


def default_flow_name(protocol: str, number: int) -> str:
    return f"{protocol}-{number}"


class Flow(Span):
    """Cross traffic through the shared link."""

    protocol: Literal["udp", "tcp"] = Field(description="UDP sends at `rate`; TCP takes all it can get.")
    rate_bps: Rate | None = written(None, alias="rate", description="For UDP, with headers.")
    direction: Direction = "down"
    name: Name | None = written(None, description="`udp-1`, `tcp-2` and so on unless set.")

    @model_validator(mode="after")
    def _rate_for_udp(self) -> Self:
        if self.protocol == "udp" and not self.rate_bps:
            raise MisfitError((), "UDP cross traffic needs a rate", "add one, such as rate: 500kbit")
        if self.protocol == "tcp" and self.rate_bps:
            raise MisfitError(("rate",), "a TCP flow finds its own rate", "remove it, or use udp")
        return self


class Fluidity(Section):
    """The settings of the `fluidity` model."""

    threshold_s: Annotated[float, time("1ms", "1min")] = written(
        "200ms", alias="threshold", description="A longer gap between pictures is a freeze."
    )
    window_s: Annotated[float, time("100ms", "1h")] = written(
        "10s", alias="window", description="How far back to look."
    )
    period_s: Annotated[float, time("10ms", "1min")] = written("400ms", alias="period", description="Between scores.")


class Vsqm(Section):
    """The settings of the `vsqm` model."""

    period_s: Annotated[float, time("100ms", "1h")] = written("30s", alias="period", description="Between scores.")
    weights: str | None = written(None, description="A file from `testbed fit`.")


class Fitted(Section):
    """The settings of a model that has only weights."""

    weights: str | None = written(None, description="A file from `testbed fit`.")


class Settings(Section):
    """One condition of a scenario."""

    name: Name = Field(description="Names the result folder.")
    duration_s: Annotated[float, time("100ms", "24h")] = Field(alias="duration", description="Of each run.")
    seed: Annotated[int, whole("0", "1e18")] = written("1", description="Every random draw follows from it.")
    repeat: Annotated[int, whole("1", "1000000")] = written("1", description="Runs of each condition.")
    media: Media = written({})
    server: Server = written({})
    clients: tuple[Client, ...] = written([{}], min_length=1)
    link: Link = written({}, description="The link that all clients share.")
    impairments: tuple[Impairment, ...] = written((), max_length=MAX_IMPAIRMENTS)
    cross_traffic: tuple[Flow, ...] = ()
    congestion_control: Name | None = written(
        None, description="For all TCP in the run. Unless set, `cubic`; in a lab, the hosts' own."
    )
    rtcp_interval: Literal["standard", "reduced"] | None = written(
        None, description="RFC 3550's 5 s, or its reduced minimum. Reduced if the server adapts, unless set."
    )
    capture: Literal["rtcp", "headers", "full"] = written(
        "rtcp", description="`headers` and `full` add a capture of every frame on each side of the router."
    )
    models: Annotated[tuple[Literal[*MODELS], ...], BeforeValidator(one_or_many)] = written(  # type: ignore[valid-type]
        PROTOCOLS[DEFAULT].models,
        description="Further models, each under its own name. Unless set, those of the protocol.",
    )
    fluidity: Fluidity = written({})
    vsqm: Vsqm = written({})
    expect: Annotated[
        tuple[Annotated[Expectation, parsed(parse_expectation, "condition")], ...], BeforeValidator(one_or_many)
    ] = written((), description="Conditions on the summary that decide the exit status.")

    @model_validator(mode="before")
    @classmethod
    def _defaults_follow_the_protocol(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        protocol, server, clients = protocol_in(data), data.get("server") or {}, data.get("clients") or [{}]
        row, player = PROTOCOLS[protocol], default_player(protocol, server)
        if isinstance(clients, list) and (protocol != DEFAULT or any(map(player_in, clients))):
            clients = [
                c | {"player": player_in(c) or player} if isinstance(c, dict) and not c.get("command") else c
                for c in clients
            ]
            data = data | {"clients": clients}
        if protocol == DEFAULT:
            return data
        if isinstance(server, dict) and not server.get("protocol"):
            data = data | {"server": server | {"protocol": protocol}}
        return data | {"models": data.get("models", list(row.models))}

    @property
    def tcp_algorithm(self) -> str:
        """The congestion control of a run, unless it is in a lab."""
        return self.congestion_control or DEFAULT_CONGESTION_CONTROL

    @property
    def flows(self) -> dict[str, Flow]:
        return {flow.name or default_flow_name(flow.protocol, n): flow for n, flow in enumerate(self.cross_traffic, 1)}

    @property
    def commands(self) -> list[tuple[str, ...]]:
        return list(filter(None, (self.server.command, *(client.command for client in self.clients))))

    @property
    def screens(self) -> set[tuple[int, int]]:
        return {client.screen for client in self.clients if client.is_scored}

    @property
    def ecn(self) -> bool:
        """Whether all TCP in the run asks for ECN."""
        return any(profile.ecn for profiles in self.profiles.values() for profile in profiles)

    @property
    def profiles(self) -> dict[str, list[Profile]]:
        """All that each link has, at any time."""
        return {
            name: [profile for layer in (link, *impairments) for profile in layer.profiles().values()]
            for name, (link, impairments) in self._links().items()
        }

    @property
    def reduced_rtcp(self) -> bool:
        return self.rtcp_interval == "reduced" if self.rtcp_interval else self.server.adaptation != "none"

    @property
    def b_frames(self) -> int:
        thinning = self.server.adaptation == "thin"
        return _THINNING_B_FRAMES * thinning if self.media.b_frames is None else self.media.b_frames

    @property
    def ladder(self) -> list[Rung]:
        """From the top down, with every key filled in."""
        several = self.server.adaptation in ("switch", "transcode") or self.server.row.manifest
        return self.media.rungs(_ADAPTING_SHARES if several else (1.0,))

    @property
    def rates_bps(self) -> list[float]:
        return [float(round(rung.bitrate_bps)) for rung in self.ladder]

    @property
    def packets_per_s(self) -> float:
        """About the most that the built-in server sends to one player over RTP."""
        top = self.ladder[0]
        return top.bitrate_bps / 8 / MAX_PAYLOAD_BYTES + (top.fps or 0) + _SOUND_PACKETS_PER_S

    @property
    def repairs(self) -> set[str]:
        return {kind for client in self.clients for kind in client.repairs}

    @property
    def needs_media(self) -> bool:
        """Whether the testbed encodes it."""
        return self.serves and not self.server.folder and not self.server.row.call

    @property
    def has_camera(self) -> bool:
        """Whether the run's browsers have the media as their camera and microphone."""
        return self.server.row.call and bool(self.serves or self.pages)

    @property
    def call_end(self) -> bool:
        """Whether a browser stands at the server's end."""
        return self.server.row.call and bool(self.serves or self.server.page)

    @property
    def pages(self) -> dict[str, Page]:
        """Users' own, by the name of their host."""
        every = {"server": self.server.page} | {client.name: client.page for client in self.clients}
        return {name: page for name, page in every.items() if page}

    @property
    def script_files(self) -> list[str]:
        """The Python files that work the pages."""
        scripts = [self.server.script, *(client.script for client in self.clients)]
        return [script.file for script in scripts if script]

    @property
    def has_third_party_content(self) -> bool:
        """Whether a page or a stream of the run is not of the testbed's own making."""
        return bool(self.pages or self.server.is_foreign or self.server.folder)

    @property
    def serves(self) -> bool:
        """Whether the built-in server runs: for a player, or for a command that could be playing from it."""
        if self.server.is_foreign:
            return False
        if self.server.row.call:
            return any(client.opens_url for client in self.clients)
        if self.stamped or any(client.opens_url for client in self.clients) or "media" in self.model_fields_set:
            return True
        if self.server.outside or any(client.page for client in self.clients):
            return bool(self.server.folder)
        return "server" in self.model_fields_set or any("rtsp://" in word for c in self.clients for word in c.words)

    @property
    def stamped(self) -> bool:
        """Whether each picture of the media tells its number and rung."""
        return any(client.watch for client in self.clients)

    def is_counted(self, client: Client) -> bool:
        """Whether both ends of its stream count their packets, so that a loss outside the link shows."""
        return self.serves and not client.command and bool(client.row.simulated) and client.carrier == "udp"

    def options_of(self, model: str) -> dict[str, Any]:
        return dict(getattr(self, model, ()))

    def timelines(self) -> dict[str, dict[Direction, Timeline]]:
        """Both directions of the shared link, then of each access link under its client's name."""
        return {
            name: {direction: Timeline(link, impairments, direction, self.duration_s) for direction in DIRECTIONS}
            for name, (link, impairments) in self._links().items()
        }

    def _links(self) -> dict[str, tuple[Link, tuple[Impairment, ...]]]:
        own = {c.name: (c.link or Link(), c.impairments) for c in self.clients if c.has_access_link}
        return {BOTTLENECK: (self.link, self.impairments), **own}


if not TYPE_CHECKING:
    # A model that can be fitted has a key for its weights.
    _keys = {name: (Fitted, written({})) for name in FITTED_MODELS if name not in Settings.model_fields}
    Settings = create_model("Settings", __base__=Settings, __doc__=Settings.__doc__, **_keys)
