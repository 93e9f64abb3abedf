"""Checks that span several keys of a scenario."""

from collections.abc import Iterator
from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import urlsplit

from testbed.inputs.document import Key
from testbed.inputs.fields import MisfitError
from testbed.scenario.endpoints import Client
from testbed.scenario.link_checks import check_links, link_warnings
from testbed.scenario.models import MODELS
from testbed.scenario.pages import check_files
from testbed.scenario.players import PLAYERS
from testbed.scenario.plugins import check_plugin
from testbed.scenario.protocols import HTTP3, PROTOCOLS, QUIC_CONGESTION_CONTROL
from testbed.scenario.schema import BOTTLENECK, MAX_HOSTS, Settings
from testbed.scenario.secrets import names_in
from testbed.scenario.sweep import HOST

# Of a rung whose stamp is to be read from a screen.
LEAST_STAMPED = 128, 72
# A stamp tells a place in the clip, which must outlast the time by which players join a live stream behind.
LEAST_LIVE_LOOP_S = 20
_TAKEN_NAMES = {BOTTLENECK, "server", "router"}
_FILE_ENDINGS = (".csv", ".json", ".pcap", ".log")


def check_coherence(settings: Settings) -> None:
    """Raises MisfitError."""
    _check_hosts(settings)
    _check_ladder(settings)
    _check_players(settings)
    _check_delivery(settings)
    _check_reach(settings)
    _check_watching(settings)
    check_files(("server",), settings.server.page, settings.server.script)
    check_plugin(("server", "policy"), settings.server.policy)
    check_links(settings)


def warnings(settings: Settings) -> Iterator[str]:
    """What is allowed, but is unlikely to be meant."""
    yield from link_warnings(settings)
    if settings.server.http == HTTP3 and settings.congestion_control not in (None, QUIC_CONGESTION_CONTROL):
        yield f"congestion_control does not reach QUIC, which keeps Caddy's own {QUIC_CONGESTION_CONTROL}"
    if settings.server.adaptation != "none" and settings.server.policy == "mos" and not settings.server.row.manifest:
        for client in (client for client in settings.clients if client.command or client.channel == "none"):
            yield f"{client.name} sends no score, so the policy `mos` will never adapt to it"
    for client in settings.clients:
        if client.over_http and client.rung and client.rule != "fixed":
            yield f"{client.name}'s rung has no effect unless abr is fixed"
        if client.latency_s and settings.serves and not (settings.server.is_live or settings.server.folder):
            yield f"{client.name}'s latency has no effect unless server.live is set"
        if settings.server.row.manifest and settings.server.adaptation != "none" and client.channel == "none":
            yield f"{client.name} sends no score, so the server will never cap its rung"
        if not client.command and client.over_rtsp and client.buffer_s < settings.media.vbv_s:
            yield (
                f"{client.name}'s buffer is shorter than media.vbv, so paced key pictures can be late on a clean link; "
                "lower media.vbv or raise server.pacing"
            )


def why_no_pictures(settings: Settings, client: Client) -> str | None:
    if settings.server.row.call:
        return "a browser encodes a call as it goes, so its pictures cannot be rebuilt"
    if not (client.is_scored and client.row.rebuilt):
        who = "a command without `watch`" if client.command else f"the player {client.player}"
        return f"the pictures of {who} cannot be rebuilt, and {client.name} is that"
    return None if settings.needs_media else "pictures can be rebuilt only from media that the testbed encoded"


def why_not_scored(settings: Settings, client: Client, model: str) -> str | None:
    row = MODELS[model]
    if row.codecs and settings.media.codec not in row.codecs:
        return f"the model {model} can score only {' or '.join(row.codecs)}"
    if row.unfitted and not settings.options_of(model)["weights"]:
        return f"the model {model} has no weights of its own; fit some with `testbed fit`"
    if "features" in row.pictures and settings.stamped:
        return f"the model {model} reads how whole pictures were coded, and so would score the stamp that `watch` needs"
    if row.pictures and client.page and not client.opens_url:
        return f"the model {model} needs the testbed's own media, and {client.name}'s page is not given $url"
    return why_no_pictures(settings, client) if row.pictures else None


def _check_hosts(settings: Settings) -> None:
    if len(settings.clients) + len(settings.cross_traffic) > MAX_HOSTS:
        raise MisfitError(("clients",), f"more than {MAX_HOSTS} clients and flows", "use fewer")
    hosts = [("clients", n, client.name, client.start_s) for n, client in enumerate(settings.clients)]
    hosts += [
        ("cross_traffic", n, flow.name or f"{flow.protocol}-{n + 1}", flow.start_s)
        for n, flow in enumerate(settings.cross_traffic)
    ]
    taken = set(_TAKEN_NAMES)
    for section, index, name, start_s in hosts:
        if name.lower() in taken or name.lower().endswith(_FILE_ENDINGS):
            raise MisfitError((section, index, "name"), f"the name '{name}' is taken", "give each its own `name`")
        taken.add(name.lower())
        if start_s >= settings.duration_s:
            raise MisfitError((section, index), "it starts when the run is over", "start it sooner, or run for longer")
    server = settings.server
    if server.is_foreign and not server.url:
        keys: list[Key] = [("clients", index) for index, client in enumerate(settings.clients) if client.opens_url]
        keys += [("server", "page")] * bool(server.page and "url" in names_in([server.page.text]))
        for key in keys:
            like = server.built_in_url("$server") if server.row.call else "rtsp://$server:8554/stream"
            mend = (
                f"add server.url, such as {like}" if server.command else "give each client its own `page`, without $url"
            )
            raise MisfitError(key, "the address of your server's stream is not known", mend)
    if server.row.call and server.url and not server.url.lower().startswith(("http://", "https://", "$")):
        raise MisfitError(("server", "url"), "a WHEP address begins with http:// or https://", "give your server's")


def _check_reach(settings: Settings) -> None:
    """A run has no way out unless it asks, and a client's loopback is its own."""
    server = settings.server
    texts: list[tuple[Key, tuple[str, ...]]] = [(("server", "url"), (server.url or "",))]
    texts += [(("server", "command"), server.command or ())]
    texts += [(("server", "page"), (server.page.text if server.page else "",))]
    texts += [(("clients", n, "page" if c.page else "command"), c.words) for n, c in enumerate(settings.clients)]
    for key, words in texts:
        if HOST in names_in(words) and not server.outside:
            raise MisfitError(key, "$host lies outside the run", "add server: {outside: true}")
        if key[-1] == "command" or not (host := _host_of(words[0])) or "$" in host:
            continue
        if host == "localhost" or host.startswith("127.") or host == "::1":
            mend = "for this machine's, write $host and add server: {outside: true}"
            if key[0] == "clients" or not server.command:
                raise MisfitError(key, f"{host} would be the client's own, behind the link", mend)
        elif key[-1] == "page" and not server.outside and not _is_private(host):
            raise MisfitError(key, f"{host} lies outside the run", "add server: {outside: true}")


def _host_of(address: str) -> str:
    with suppress(ValueError):
        return urlsplit(address).hostname or ""
    return ""


def _is_private(host: str) -> bool:
    """As the run's own server is, here or in a lab."""
    with suppress(ValueError):
        return ip_address(host).is_private
    return False


def _check_watching(settings: Settings) -> None:
    for key in (("clients", index, "watch") for index, client in enumerate(settings.clients) if client.watch):
        if settings.server.row.call:
            raise MisfitError(key, "a call's pictures carry no stamp to read the screen by", "use a player or a page")
        if not settings.needs_media:
            cause = "the screen is read by a stamp, which only the testbed's own media carries"
            raise MisfitError(key, cause, "give your video as media.source, and let the built-in server stream it")
        if settings.server.adaptation not in ("none", "switch"):
            cause = f"the stamp cannot tell what a server does to {settings.server.adaptation} the stream"
            raise MisfitError(key, cause, "use adaptation: switch")
        if settings.server.is_live and settings.duration_s < LEAST_LIVE_LOOP_S:
            cause = "the clip would loop too soon for its stamp to tell how far behind live the screen is"
            raise MisfitError(key, cause, f"use a duration of at least {LEAST_LIVE_LOOP_S} s")
        for width, height in filter(None, (rung.size for rung in settings.ladder)):
            if width < LEAST_STAMPED[0] or height < LEAST_STAMPED[1]:
                mend = "use at least {}x{}".format(*LEAST_STAMPED)
                raise MisfitError(key, f"a picture of {width}x{height} is too small for the stamp", mend)


def _check_ladder(settings: Settings) -> None:
    ladder, interval_s = settings.ladder, settings.media.keyframe_interval_s
    if len({rung.bitrate_bps for rung in ladder}) < len(ladder):
        raise MisfitError(("media", "ladder"), "two rungs have the same bit rate", "give each its own")
    rates = {rung.fps or 1 for rung in ladder}
    if len({round(max(1, round(interval_s * fps)) / fps, 4) for fps in rates}) > 1:
        mend = "choose a keyframe_interval that is a whole number of pictures at every rung's fps"
        raise MisfitError(("media", "ladder"), "the rungs' key pictures would not fall together", mend)
    if settings.server.adaptation == "thin" and not settings.b_frames:
        raise MisfitError(("media", "b_frames"), "a server thins by leaving B-frames out", "remove this key")


def _check_players(settings: Settings) -> None:
    protocol, media = settings.server.protocol, settings.media
    if len(set(settings.models)) < len(settings.models):
        raise MisfitError(("models",), "a model is listed twice", "remove one")
    if media.codec not in (own := settings.server.row.codecs) and (settings.needs_media or settings.has_camera):
        able = " or ".join(name for name, row in PROTOCOLS.items() if media.codec in row.codecs)
        mend = f"use {', '.join(own[:-1])} or {own[-1]}; or set server.protocol to {able}"
        raise MisfitError(("media", "codec"), f"over {protocol} there is no {media.codec}", mend)
    for index, client in enumerate(settings.clients):
        key, cannot, codecs = ("clients", index, "player"), f"the player {client.player} cannot play", client.row.codecs
        if not client.command and protocol not in client.row.protocols:
            raise MisfitError(key, f"{cannot} {protocol}", "change it, or server.protocol")
        if codecs and media.codec not in codecs and settings.needs_media:
            raise MisfitError(key, f"{cannot} {media.codec}", f"use {' or '.join(codecs)}, or another player")
        check_plugin(("clients", index, "abr"), client.rule)
        check_files(("clients", index), client.page, client.script)
        causes = (why_not_scored(settings, client, model) for model in settings.models if client.is_scored)
        if cause := next(filter(None, causes), None):
            raise MisfitError(("models",), cause, "leave that model out")
        built_in_policy = settings.server.adaptation != "none" and isinstance(settings.server.policy, str)
        if client.feedback_score != "fluidity" and built_in_policy and not client.over_http:
            cause = "the built-in policies read the score as fluidity"
            raise MisfitError(("clients", index, "feedback_score"), cause, "name a policy of your own")
    fps = settings.ladder[0].fps or 1
    groups = media.segment_s * fps / max(1, round(media.keyframe_interval_s * fps))
    if settings.server.row.manifest and settings.needs_media and abs(groups / max(1, round(groups)) - 1) > 0.002:
        cause = "this is not a whole number of key picture intervals"
        raise MisfitError(("media", "segment"), cause, "change one of the two")


def _check_delivery(settings: Settings) -> None:
    server = settings.server
    for client in settings.clients:
        who = f"the player {client.player}" if not client.command else "a command"
        if client.is_scored and server.live not in client.row.live:
            able = " or ".join(name for name, row in PLAYERS.items() if server.live in row.live)
            raise MisfitError(("server", "live"), f"{who} cannot play this", f"use the player {able}")
        if server.has_tls and (server.http not in client.row.http if client.is_scored else client.opens_url):
            able = " or ".join(name for name, row in PLAYERS.items() if server.http in row.http)
            raise MisfitError(("server", "http"), f"{who} cannot use HTTP/{server.http}", f"use the player {able}")
    for key in (key for key, is_set in (("live", server.is_live), ("http", server.has_tls)) if is_set):
        if not settings.serves:
            raise MisfitError(("server", key), "no client is given the built-in origin's stream", "give one $url")
