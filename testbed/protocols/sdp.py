"""Session descriptions (RFC 8866), as far as RTSP needs them."""

from dataclasses import dataclass, field

from testbed.protocols import MalformedError
from testbed.protocols.rtp import STATIC_CLOCKS_HZ

# Ours: a key picture may need other parameter sets than the last, so it cannot be decoded without its own.
SETS_VARY = "x-parameter-sets-vary"
# How a=rtcp-fb names each kind of repair (RFC 4585 §4.2).
REPAIR_SIGNALS = {"nack": "nack", "pli": "nack pli"}


@dataclass(frozen=True)
class MediaDescription:
    """One m= section, with its first payload format. Parameter names are in lower case.

    `feedback` holds what a=rtcp-fb allows for it (RFC 4585 §4.2).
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
    """Read a description. Sections that are not RTP are left out."""
    sections: list[list[str]] = [[]]
    for line in map(str.strip, data.decode(errors="replace").splitlines()):
        if line.startswith("m="):
            sections.append([])
        sections[-1].append(line)
    if not any(line.startswith("v=") for line in sections[0]):
        raise MalformedError("the session description has no v= line")
    try:
        media = tuple(_media(lines) for lines in sections[1:] if "RTP/" in lines[0])
    except (ValueError, IndexError):
        raise MalformedError("a media section of the session description is malformed") from None
    return SessionDescription(media, _attributes(sections[0]))


def _attribute_lines(attributes: dict[str, str]) -> list[str]:
    return [f"a={name}:{value}" if value else f"a={name}" for name, value in attributes.items()]


def _attributes(lines: list[str]) -> dict[str, str]:
    pairs = (line[2:].partition(":") for line in lines if line.startswith("a="))
    return {name: value.strip() for name, _, value in pairs if name not in ("rtpmap", "fmtp", "rtcp-fb")}


def _media(lines: list[str]) -> MediaDescription:
    kind, _, profile, payload_type, *_ = lines[0][2:].split()

    def after(prefix: str) -> str:
        return next((line[len(prefix) :].strip() for line in lines if line.startswith(prefix)), "")

    known = f"/{STATIC_CLOCKS_HZ.get(int(payload_type), 0)}"
    encoding, clock, *channels = (after(f"a=rtpmap:{payload_type} ") or known).split("/")
    signals = f"a=rtcp-fb:{payload_type} ", "a=rtcp-fb:* "
    pairs = (part.partition("=") for part in after(f"a=fmtp:{payload_type} ").split(";") if part.strip())
    bandwidth = after("b=AS:")
    return MediaDescription(
        kind,
        int(payload_type),
        encoding,
        int(clock),
        int(channels[0]) if channels else None,
        {name.strip().lower(): value.strip() for name, _, value in pairs},
        _attributes(lines),
        int(bandwidth) if bandwidth else None,
        profile,
        tuple(line.partition(" ")[2].strip() for line in lines if line.startswith(signals)),
    )
