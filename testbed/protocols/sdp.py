"""Session descriptions (RFC 8866), as far as RTSP needs them."""

import re
from dataclasses import dataclass, field

from testbed.protocols import MalformedError
from testbed.protocols.codecs import BY_ENCODING
from testbed.protocols.nal import CLOCK_HZ
from testbed.protocols.rtp import STATIC_CLOCKS_HZ

# Ours: a key picture may need other parameter sets than the last, so it cannot be decoded without its own.
SETS_VARY = "x-parameter-sets-vary"
# How a=rtcp-fb names each kind of repair (RFC 4585 §4.2).
REPAIR_SIGNALS = {"nack": "nack", "pli": "nack pli"}
_MEDIA = re.compile(r"m=(\w+)\s+\S+\s+(\S*RTP/\S+)((?:\s+[0-9]{1,3}\b)+)")
_RTPMAP = re.compile(r"a=rtpmap:\s*([0-9]{1,3})\s+([^/\s]+)\s*(?:/\s*([0-9]{1,9})\s*(?:/([0-9]{1,3}))?)?")


@dataclass(frozen=True)
class MediaDescription:
    """One m= section, with its first payload format, or the first that is one of our video codecs.

    Parameter names are in lower case. `feedback` holds what a=rtcp-fb allows for it (RFC 4585 §4.2).
    """

    kind: str
    payload_type: int
    encoding: str
    clock_hz: int
    channels: int | None = None
    parameters: dict[str, str] = field(default_factory=dict)
    attributes: dict[str, str] = field(default_factory=dict)
    bandwidth_kbps: int | None = None
    profile: str = "RTP/AVP"
    feedback: tuple[str, ...] = ()

    def lines(self) -> list[str]:
        channels = f"/{self.channels}" if self.channels else ""
        lines = [f"m={self.kind} 0 {self.profile} {self.payload_type}"]
        if self.bandwidth_kbps is not None:
            lines.append(f"b=AS:{self.bandwidth_kbps}")
        lines.append(f"a=rtpmap:{self.payload_type} {self.encoding}/{self.clock_hz}{channels}")
        if self.parameters:
            lines.append(f"a=fmtp:{self.payload_type} " + ";".join(f"{k}={v}" for k, v in self.parameters.items()))
        lines += [f"a=rtcp-fb:{self.payload_type} {kind}" for kind in self.feedback]
        return lines + _attribute_lines(self.attributes)


@dataclass(frozen=True)
class SessionDescription:
    media: tuple[MediaDescription, ...]
    attributes: dict[str, str] = field(default_factory=dict)

    def pack(self, origin: str) -> bytes:
        lines = ["v=0", f"o=- 0 0 IN IP4 {origin}", "s=qoe-testbed", "c=IN IP4 0.0.0.0", "t=0 0"]
        lines += _attribute_lines(self.attributes)
        lines += [line for media in self.media for line in media.lines()]
        return "".join(line + "\r\n" for line in lines).encode()


def parse(data: bytes) -> SessionDescription:
    """Read a description. Sections that are not RTP, or have no payload type, are left out."""
    sections: list[list[str]] = [[]]
    for line in map(str.strip, data.decode(errors="replace").splitlines()):
        if line.startswith("m="):
            sections.append([])
        sections[-1].append(line)
    if not any(line.startswith("v=") for line in sections[0]):
        raise MalformedError("the session description has no v= line")
    media = tuple(filter(None, map(_media, sections[1:])))
    return SessionDescription(media, _attributes(sections[0]))


def _attribute_lines(attributes: dict[str, str]) -> list[str]:
    return [f"a={name}:{value}" if value else f"a={name}" for name, value in attributes.items()]


def _attributes(lines: list[str]) -> dict[str, str]:
    pairs = (line[2:].partition(":") for line in lines if line.startswith("a="))
    return {name: value.strip() for name, _, value in pairs if name not in ("rtpmap", "fmtp", "rtcp-fb")}


def _media(lines: list[str]) -> MediaDescription | None:
    if not (first := _MEDIA.match(lines[0])):
        return None
    kind, profile, types = first[1].lower(), first[2], list(map(int, first[3].split()))
    maps = {int(found[1]): found for found in map(_RTPMAP.match, lines) if found}
    playable = [number for number in (*types, *maps) if number in maps and maps[number][2].upper() in BY_ENCODING]
    payload_type = (playable or types)[0]
    encoding, clock, channels = maps[payload_type].groups()[1:] if payload_type in maps else ("", None, None)

    def after(prefix: str) -> str:
        return next((line[len(prefix) :].strip() for line in lines if line.startswith(prefix)), "")

    signals = f"a=rtcp-fb:{payload_type} ", "a=rtcp-fb:* "
    pairs = (part.partition("=") for part in after(f"a=fmtp:{payload_type} ").split(";") if part.strip())
    bandwidth = re.match(r"[0-9]{1,9}", after("b=AS:"))
    return MediaDescription(
        kind,
        payload_type,
        encoding,
        int(clock or 0) or STATIC_CLOCKS_HZ.get(payload_type, CLOCK_HZ * (kind == "video")),
        int(channels) if channels else None,
        {name.strip().lower(): value.strip() for name, _, value in pairs},
        _attributes(lines),
        int(bandwidth[0]) if bandwidth else None,
        profile,
        tuple(line.partition(" ")[2].strip() for line in lines if line.startswith(signals)),
    )
