"""The client's side of an RTSP session."""

import math
import re
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from random import Random
from urllib.parse import unquote, urljoin, urlsplit

from testbed.protocols import authentication, qoe, rtsp, sdp
from testbed.protocols.codecs import BY_ENCODING
from testbed.protocols.rtsp import Interleaved, Request, Response
from testbed.protocols.udp import Address
from testbed.results.events import Failure
from testbed.results.problems import Problem
from testbed.streaming.endpoint import PLAYER_PORTS
from testbed.streaming.player.addresses import base_of, readings_of

_Steps = Generator[Request, Response, Response]
_REDIRECTS, _MOST_REDIRECTS = (301, 302, 303, 307), 5


class RefusedError(Exception):
    """The server said no, or offers nothing that can be played. `kind` and `by_network` are those of `Failure`."""

    def __init__(self, cause: str, kind: str, by_network: bool | None = False) -> None:
        super().__init__(cause)
        self.kind = kind
        self.by_network = by_network

    def failure(self, time_s: float) -> Failure:
        return Failure(round(time_s, 6), self.kind, str(self), self.by_network)


@dataclass(frozen=True, slots=True)
class Offer:
    """A track that was set up. `port` is the local RTP port, which over TCP stands for `channels`.

    Servers need not give the first numbers.
    """

    description: sdp.MediaDescription
    url: str
    port: int
    rtcp_target: Address | None
    channels: tuple[int, int] | None
    first_sequence: int | None = None
    first_timestamp: int | None = None


def without_login(url: str) -> str:
    parts = urlsplit(url)
    return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()


class _StatusError(RefusedError):
    """Another address might have done."""


class _MovedError(Exception):
    """Carries the new address."""


class RtspSession:
    """Asks for one transport, and takes no other. `offers` is filled once the server has agreed to play.

    `length_s` is that of a stream which has an end. `metrics` is what the server's 3GPP-QoE-Metrics asks for.
    When `moved` is set, the driver connects anew to `url`, and calls `connected` again. `remarks` are for the user.
    """

    def __init__(self, url: str, transport: str, random: Random, reports_metrics: bool = False) -> None:
        self.outgoing: list[bytes] = []
        self.offers: list[Offer] = []
        self.deadline_s = self.length_s = self.rtt_s = math.inf
        self.url, self.metrics = without_login(url), ""
        address = urlsplit(url)
        self._login = (unquote(address.username), unquote(address.password or "")) if address.username else None
        self._transport, self._random, self._reports_metrics = transport, random, reports_metrics
        self._challenge: authentication.Challenge | None = None
        self._reader = rtsp.Reader()
        self._number = self._answered = 0
        self._name = ""
        self._keep_alive = "OPTIONS"
        self._keep_alive_s = 30.0
        self.asked_s = 0.0
        self.moved, self._redirects = False, 0
        self.remarks: list[Problem] = []
        self._steps = self._set_up()

    def connected(self, now_s: float) -> None:
        self.asked_s, self.moved = now_s, False
        self._send(next(self._steps))

    def feed(self, now_s: float, data: bytes) -> Iterator[Interleaved]:
        """Gives the packets among these bytes. Raises RefusedError."""
        try:
            for message in self._reader.feed(data):
                if isinstance(message, Interleaved):
                    yield message
                elif isinstance(message, Response) and not self.moved:
                    self._on_response(now_s, message)
        except ValueError as error:
            raise RefusedError(f"the server's reply cannot be read: {error}", "unreadable_reply") from None

    def on_timer(self) -> None:
        self._send(Request(self._keep_alive, self.url))
        self.deadline_s += self._keep_alive_s

    def set_parameter(self, headers: dict[str, str], body: bytes) -> None:
        self._send(Request("SET_PARAMETER", self.url, headers=headers, body=body))

    def tear_down(self) -> None:
        if self._name:
            self._send(Request("TEARDOWN", self.url))

    def _on_response(self, now_s: float, response: Response) -> None:
        if not self.offers:
            self.rtt_s = min(self.rtt_s, now_s - self.asked_s)
            try:
                self._send(self._steps.send(response))
                self.asked_s = now_s
            except _MovedError as moved:
                self._move(moved.args[0])
            except StopIteration:
                self.deadline_s = now_s + self._keep_alive_s
        elif response.status == 401 and self._challenged(response):
            # The nonce has run out, and the session must still be kept alive.
            self._send(Request(self._keep_alive, self.url))

    def _move(self, location: str) -> None:
        """Another host is not behind the link, and must not be given the login."""
        url, self._redirects = without_login(urljoin(self.url, location)), self._redirects + 1
        old, new = urlsplit(self.url), urlsplit(url)
        if (new.scheme, new.hostname) != (old.scheme, old.hostname) or new.port == 0:
            where = f"{new.scheme}://{new.netloc}"
            raise RefusedError(
                f"the server redirects to {where}; only a redirect to the same host is followed", "other_host"
            )
        if self._redirects > _MOST_REDIRECTS:
            raise RefusedError(f"the server redirects more than {_MOST_REDIRECTS} times", "bad_redirect")
        self.url, self.moved, self._name, self._challenge = url, True, "", None
        self.remarks = [Problem("redirected", f"the server redirected the player to {new._replace(query='').geturl()}")]
        self._reader, self._steps = rtsp.Reader(), self._set_up()

    def _challenged(self, response: Response) -> bool:
        """Whether there is a new challenge to answer."""
        if not self._login:
            return False
        old, self._challenge = self._challenge, authentication.strongest(response.header("WWW-Authenticate"))
        self._answered *= old == self._challenge
        return old is None or self._challenge.parameters.get("stale", "").lower() == "true"

    def _send(self, request: Request) -> None:
        self._number += 1
        headers = {"CSeq": str(self._number), "User-Agent": "qoe-testbed", **request.headers}
        if self._name:
            headers["Session"] = self._name
        if self._challenge and self._login:
            self._answered += 1
            counted = self._answered, f"{self._random.getrandbits(64):016x}"
            headers["Authorization"] = self._challenge.answer(*self._login, request.method, request.url, *counted)
        self.outgoing.append(replace(request, headers=headers).pack())

    def _ask(self, method: str, url: str, headers: dict[str, str]) -> _Steps:
        response = yield (request := Request(method, url, headers=headers))
        if response.status == 401 and self._login:
            self._challenged(response)
            response = yield request
        if response.status == 401:
            cause = "refused the name and password" if self._login else "needs a login: rtsp://NAME:PASSWORD@$server/…"
            raise RefusedError(f"the server {cause}", "login_refused")
        if response.status in _REDIRECTS and response.header("Location"):
            raise _MovedError(response.header("Location"))
        if response.status == 461:
            raise RefusedError(
                f"the server will not send over {self._transport.upper()}, which was asked for", "transport_refused"
            )
        if response.status != 200 and method != "OPTIONS":
            raise _StatusError(f"the server answered {method} with status {response.status}", "rtsp_error")
        return response

    def _set_up(self) -> Generator[Request, Response, None]:
        if "GET_PARAMETER" in (yield from self._ask("OPTIONS", self.url, {})).header("Public"):
            self._keep_alive = "GET_PARAMETER"
        described = yield from self._ask("DESCRIBE", self.url, {"Accept": "application/sdp"})
        base = base_of(self.url, described.header("Content-Base") or described.header("Content-Location"))
        description = sdp.parse(described.body)
        video, audio = _playable(description)
        offers = [(yield from self._set_up_track(video, base, 0))]
        if audio:
            with suppress(_StatusError):
                offers.append((yield from self._set_up_track(audio, base, 1)))
        if others := [_name(media) for media in description.media if all(media is not o.description for o in offers)]:
            self.remarks.append(
                Problem("skipped_tracks", f"the player did not set up these tracks: {', '.join(others[:10])}")
            )
        self.url = without_login(readings_of(self.url, base, description.attributes.get("control", "*"))[0])
        asked = description.attributes.get(qoe.METRICS) or video.attributes.get(qoe.METRICS, "")
        self.metrics = asked if asked.isprintable() else ""
        if span := re.fullmatch(r"npt=[0.]+-([0-9]{1,9}(\.[0-9]*)?)", description.attributes.get("range", "")):
            self.length_s = float(span[1]) or math.inf
        accepted = {qoe.METRICS: f'url="{self.url}";{self.metrics if self._reports_metrics else "Off"}'}
        playing = yield from self._ask("PLAY", self.url, {"Range": "npt=0-", **(accepted if self.metrics else {})})
        entries = rtsp.parameter_lists(playing.header("RTP-Info"))
        self.offers = [_with_first_numbers(offer, entries) for offer in offers]

    def _set_up_track(self, media: sdp.MediaDescription, base: str, index: int) -> Generator[Request, Response, Offer]:
        port, profile = PLAYER_PORTS[2 * index], "RTP/AVPF" if media.profile == "RTP/AVPF" else "RTP/AVP"
        over_tcp = f"{profile}/TCP;unicast;interleaved={2 * index}-{2 * index + 1}"
        wanted = over_tcp if self._transport == "tcp" else f"{profile};unicast;client_port={port}-{port + 1}"
        for url in (urls := readings_of(self.url, base, media.attributes.get("control", "*"))):
            try:
                agreed = yield from self._ask("SETUP", url, {"Transport": wanted})
                break
            except _StatusError:
                if url == urls[-1]:
                    raise
        self._name = agreed.header("Session").partition(";")[0].strip() or self._name
        if timeout := re.search(r"timeout\s*=\s*([0-9]{1,6})", agreed.header("Session")):
            self._keep_alive_s = max(1, int(timeout[1])) / 2
        given = rtsp.parameter_lists(agreed.header("Transport") or wanted)[0]
        found = "tcp" if "interleaved" in given or next(iter(given)).endswith("/tcp") else "udp"
        if (found := "multicast" if "multicast" in given else found) != self._transport:
            raise RefusedError(
                f"the server would send over {found.upper()}, and {self._transport.upper()} was asked for",
                "transport_refused",
            )
        if found == "tcp":
            return Offer(
                media, url, port, None, rtsp.port_pair(given.get("interleaved") or str(2 * index), rtsp.CHANNELS)
            )
        ports = rtsp.port_pair(given["server_port"]) if given.get("server_port", "").strip("0-") else None
        return Offer(media, url, port, (urlsplit(self.url).hostname or "", ports[1]) if ports else None, None)


def _playable(description: sdp.SessionDescription) -> tuple[sdp.MediaDescription, sdp.MediaDescription | None]:
    """The video, and the sound that the server sends. ONVIF marks the sound that it takes in as `sendonly`."""
    usable = [media for media in description.media if media.clock_hz > 0 and "SAVP" not in media.profile]
    video = [media for media in usable if media.kind == "video" and media.encoding.upper() in BY_ENCODING]
    if not video:
        offered = ", ".join(map(_name, description.media[:10])) or "nothing over RTP"
        raise RefusedError(
            f"the server offers no H.264 or H.265 video that can be played; it offers {offered}", "unsupported_stream"
        )
    audio = [media for media in usable if media.kind == "audio"]
    return video[0], min(audio, key=lambda media: "sendonly" in media.attributes, default=None)


def _name(media: sdp.MediaDescription) -> str:
    encoding = media.encoding if media.encoding.isprintable() else ""
    return f"{'encrypted ' * ('SAVP' in media.profile)}{media.kind} ({encoding[:40] or f'type {media.payload_type}'})"


def _with_first_numbers(offer: Offer, entries: list[dict[str, str]]) -> Offer:
    last_part = offer.url.rpartition("/")[2]
    entry = next((entry for entry in entries if entry.get("url", "").rpartition("/")[2] == last_part), {})
    texts = (entry.get(name, "").strip() for name in ("seq", "rtptime"))
    sequence, timestamp = (int(text) if re.fullmatch(r"-?[0-9]{1,20}", text) else None for text in texts)
    return replace(offer, first_sequence=sequence, first_timestamp=timestamp)
