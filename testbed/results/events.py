"""What a player saw. Every player writes these, and every model and summary is computed from them."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import get_args

from testbed.redaction import redact

LATENCY_PERIOD_S = 0.5


@dataclass(frozen=True, slots=True)
class Start:
    """The play request: the viewer pressed play, or opened a page that plays by itself."""

    time_s: float
    url: str


@dataclass(frozen=True, slots=True)
class PageLoad:
    """A page's document and scripts had loaded. It was opened at `began_s`."""

    time_s: float
    began_s: float


@dataclass(frozen=True, slots=True)
class Format:
    """Holds for the pictures that follow."""

    time_s: float
    transport: str
    codec: str
    width: int
    height: int


@dataclass(frozen=True, slots=True)
class Picture:
    """A picture went on screen.

    It is `intact` if it and all its references arrived whole. Where part of its own data was lost, `slices` holds
    the first macroblock of each slice that came.
    """

    time_s: float
    media_s: float
    duration_s: float
    bytes: int
    key: bool
    intact: bool
    slices: list[int] | None = None


@dataclass(frozen=True, slots=True)
class Call:
    """What played came over a peer connection, or was to. Its `peer` and `transport` are unknown until it connects."""

    time_s: float
    peer: str | None
    transport: str | None


@dataclass(frozen=True, slots=True)
class Presented:
    """A picture of a call went on screen, this long after its capture."""

    time_s: float
    latency_ms: float | None


@dataclass(frozen=True, slots=True)
class Latency:
    """Twice a second in a live stream: how long ago the picture on screen was captured, and what the player says.

    `latency_ms` is None if the stream does not give its time of capture.
    """

    time_s: float
    latency_ms: float | None
    speed: float | None
    player_latency_ms: float | None = None


@dataclass(frozen=True, slots=True)
class State:
    """The session entered a state: `playing`, `rebuffering` (stalled), `seeking`, `paused`, `ended` or `failed`.

    Play that `skips` goes on at a later place, since the media ran on while the picture stood. A stall's `cause` is
    what an observer saw of it: `empty` if the player lacked media, `buffered` if it had some, or what the page did.
    """

    time_s: float
    state: str
    skips: bool | None = None
    cause: str | None = None


@dataclass(frozen=True, slots=True)
class Segment:
    """A segment began to play. Rungs count from 0, the lowest. The bit rate is that of its own bytes.

    In a live stream, `media_s` is the run's time at which it was captured, and may be below 0. A page may play other
    videos beside its main one, such as adverts. Their segments have a `video` number from 1 on.
    """

    time_s: float
    media_s: float
    duration_s: float
    rung: int
    bitrate_kbps: float
    width: int
    height: int
    fps: float
    codec: str
    video: int | None = None


@dataclass(frozen=True, slots=True)
class Offer:
    """The best rung, as the manifest tells it. What it does not tell is 0."""

    time_s: float
    rung: int
    bitrate_kbps: float
    width: int
    height: int
    fps: float
    codec: str


@dataclass(frozen=True, slots=True)
class Switch:
    """The player chose this rung for the media from `media_s` on. The bit rate is the manifest's."""

    time_s: float
    media_s: float
    rung: int
    bitrate_kbps: float


@dataclass(frozen=True, slots=True)
class Request:
    """An HTTP request ended, or was cut short. Its status is 0 if it broke or was abandoned.

    Only one that broke has an `error`.
    """

    time_s: float
    began_s: float
    first_byte_s: float | None
    track: str
    url: str
    span: tuple[int, int] | None
    status: int
    bytes: int
    error: str | None = None


@dataclass(frozen=True, slots=True)
class Buffer:
    time_s: float
    level_s: float


@dataclass(frozen=True, slots=True)
class Gap:
    """`count` packets from `sequence` on were passed over by one of time `media_s`. Reordering may yet bring them."""

    time_s: float
    track: str
    sequence: int
    count: int
    media_s: float | None = None


@dataclass(frozen=True, slots=True)
class Late:
    """A packet came after its time to be played."""

    time_s: float
    track: str
    sequence: int
    media_s: float | None = None


@dataclass(frozen=True, slots=True)
class Trouble:
    """Something disturbed the session, and is a warning. If it is `refused`, the run cannot be scored and fails."""

    time_s: float
    cause: str
    refused: bool
    kind: str


@dataclass(frozen=True, slots=True)
class Failure:
    """The player failed. Unless frames follow, the viewer sees nothing new until the end, and that is the result.

    `by_network` is True if a bad link can cause such a failure, False if it cannot, and None if that is not known.
    """

    time_s: float
    kind: str
    cause: str
    by_network: bool | None = None


@dataclass(frozen=True, slots=True)
class Diagnosis:
    """What an observer can say of a player that shows no frames at the end, and reported no failure."""

    time_s: float
    kind: str
    cause: str


@dataclass(frozen=True, slots=True)
class Notice:
    """The player guessed, passed over or made good something that the sender did. It becomes a warning of the run."""

    time_s: float
    text: str
    kind: str


@dataclass(frozen=True, slots=True)
class Foreign:
    """What played was not the testbed's own media, though its server offered that."""

    time_s: float


@dataclass(frozen=True, slots=True)
class End:
    """The totals over all tracks. Loss cannot be counted where no packet ever came.

    `dropped_share` is the share of its frames that a watched player dropped as it played, if that was many.
    """

    time_s: float
    packets: int
    packets_lost: int | None
    packets_late: int | None
    dropped_frames: int | None = None
    dropped_share: float | None = None


_Remark = Trouble | Failure | Diagnosis | Notice | Foreign
_Seen = Format | Picture | Call | Presented | Latency | State | Segment
Event = Start | PageLoad | _Seen | Offer | Switch | Request | Buffer | Gap | Late | _Remark | End
_KINDS = {kind.__name__.lower(): kind for kind in get_args(Event)}
_FIELDS = {kind: (name, [field.name for field in fields(kind)]) for name, kind in _KINDS.items()}
_FREE_TEXT: dict[type[Event], tuple[str, ...]] = {
    Start: ("url",),
    Request: ("url", "error"),
    Trouble: ("cause",),
    Failure: ("cause",),
    Diagnosis: ("cause",),
    Notice: ("text",),
}
_encode = json.JSONEncoder(separators=(",", ":")).encode


def event_line(event: Event) -> str:
    """The event as a line of JSON, with its addresses and sentences redacted."""
    kind, names = _FIELDS[type(event)]
    values = {name: value for name in names if (value := getattr(event, name)) is not None}
    if "url" in values:
        # Else its query would seem to end at the space.
        values["url"] = values["url"].replace(" ", "%20")
    for name in _FREE_TEXT.get(type(event), ()):
        if name in values:
            values[name] = redact(values[name])
    return _encode({"event": kind, **values}) + "\n"


def read_events(path: Path) -> Iterator[Event]:
    with path.open(encoding="utf-8") as file:
        for line in file:
            values = json.loads(line)
            if kind := _KINDS.get(values["event"]):
                yield kind(*map(values.get, _FIELDS[kind][1]))
