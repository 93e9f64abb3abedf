"""What a DASH or HLS manifest offers, in one form for both."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple
from urllib.parse import urljoin, urlsplit

from testbed.protocols import MalformedError

MAX_MANIFEST_BYTES = 20 * 10**6
MAX_SEGMENTS = 500_000
MAX_RUNGS = 1000
MAX_URL = 4000
# The last byte of a range that is open.
FILE_END = 2**53 - 1
# Times in manifests are rounded, and must not give a segment of almost nothing.
ROUNDING_S = 0.002
# A time of capture that is further than this from when its media came goes by another clock.
MOST_BEHIND_S = 600.0
_CODECS = {
    **dict.fromkeys(("avc1", "avc3", "dva1", "dvav"), "h264"),
    **dict.fromkeys(("hvc1", "hev1", "dvh1", "dvhe"), "h265"),
    **{"vp08": "vp8", "vp8": "vp8", "vp09": "vp9", "vp9": "vp9", "av01": "av1", "vvc1": "vvc", "vvi1": "vvc"},
}
_SOUND_CODECS = {"mp4a", "ac-3", "ec-3", "ac-4", "opus", "vorbis", "flac", "alac", "mp3", "dtsc", "mhm1", "mha1"}


class UnsupportedError(MalformedError):
    """A sound manifest that needs the feature named."""

    def __init__(self, feature: str) -> None:
        super().__init__(f"it uses {feature}, which the built-in player does not support")


class Locator(NamedTuple):
    """`span` is the first and the last byte."""

    url: str
    span: tuple[int, int] | None = None


class Key(NamedTuple):
    """For AES-128 over a whole segment (RFC 8216 §4.3.2.4)."""

    url: str
    iv: bytes


class Piece(NamedTuple):
    """A media segment as it is stated, which may reach over either end of its period. Time 0 is the period's start.

    One that is `nested` stands for those that an index at its first byte lists. HLS gives each a `number`, and
    marks it as `discontinuous` if its timestamps need not follow those before. `date_s` is the
    Unix time at which its start was captured, if the manifest gives one.
    """

    locator: Locator
    duration_s: float
    start_s: float
    initialization: Locator | None = None
    key: Key | None = None
    nested: bool = False
    number: int = 0
    discontinuous: bool = False
    date_s: float | None = None

    @property
    def end_s(self) -> float:
        return self.start_s + self.duration_s


class Form(NamedTuple):
    """What is not known is 0, or empty."""

    width: int = 0
    height: int = 0
    fps: float = 0.0
    codec: str = ""

    def filled(self, other: "Form") -> "Form":
        return Form(
            self.width or other.width, self.height or other.height, self.fps or other.fps, self.codec or other.codec
        )


class Content(NamedTuple):
    """What a segment holds: its video or, if the form has no codec, its sound. `start_s` is by its own stamps."""

    form: Form
    duration_s: float
    video_bytes: int
    sound_bps: float = 0.0
    start_s: float | None = None
    is_damaged: bool = False

    @property
    def kbps(self) -> float:
        return round(self.video_bytes / 125 / self.duration_s, 3)


class Live(NamedTuple):
    """What a live manifest tells. `zero_unix_s` is the time from which an MPD's pieces count, and `behind_s` where
    to play.

    The pieces are `listed` as they come, or else found by the clock.
    """

    zero_unix_s: float | None = None
    behind_s: float = 0.0
    window_s: float = math.inf
    update_s: float = math.inf
    listed: bool = True
    in_parts: bool = False


@dataclass(frozen=True, slots=True)
class Representation:
    """As the manifest tells it; 0 is not known.

    Without `pieces`, they are listed in the first of `playlists` that is there, or else `file` holds them all, and
    `index` or the file itself says where. `offset_s` is the time in that list at which the period starts.
    `end_s` is where a playlist ends, with its gaps.
    """

    id: str
    bandwidth_bps: float
    width: int = 0
    height: int = 0
    fps: float = 0.0
    codec: str = ""
    initialization: Locator | None = None
    pieces: tuple[Piece, ...] = ()
    index: Locator | None = None
    file: str = ""
    playlists: tuple[str, ...] = ()
    offset_s: float = 0.0
    variables: tuple[tuple[str, str], ...] = ()
    sound: "Representation | None" = None
    live: Live | None = None
    end_s: float = math.inf

    @property
    def form(self) -> Form:
        return Form(self.width, self.height, self.fps, self.codec)

    @property
    def rank(self) -> tuple[float, int]:
        return self.bandwidth_bps, self.width * self.height


@dataclass(frozen=True, slots=True)
class Period:
    """`video` is by rising bandwidth, and `passed_over` names what else the manifest has.

    A rung has no `sound` where there is none, or it holds its own. With `gross`, bandwidths include the sound.
    """

    video: tuple[Representation, ...]
    length_s: float = math.inf
    gross: bool = False
    passed_over: tuple[str, ...] = ()


def video_codec(codecs: str) -> str:
    """From a list by RFC 6381; empty if it names no video codec that is known here."""
    return next((_CODECS[kind] for kind in _kinds(codecs) if kind in _CODECS), "")


def only_sound(codecs: str) -> bool:
    return _kinds(codecs)[0] in _SOUND_CODECS and _SOUND_CODECS.issuperset(set(_kinds(codecs)) - {"wvtt", "stpp"})


def _kinds(codecs: str) -> list[str]:
    return [part.strip().partition(".")[0].lower() for part in codecs.split(",")]


def stated(text: object) -> float:
    """A size or a rate, perhaps as a fraction. What is not one counts as not stated, since the media will tell."""
    above, _, below = str(text).partition("/")
    try:
        number = float(above) / float(below or 1)
    except (ValueError, ZeroDivisionError):
        return 0.0
    return number if 0 < number < 1e12 else 0.0


def unix_s(text: str) -> float:
    """From ISO 8601, in UTC unless it says otherwise. Raises ValueError."""
    date = datetime.fromisoformat(text.strip().upper())
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()


def resolved(base: str, reference: str) -> str:
    """As a browser does it, for which a backslash in the path is a slash."""
    path, mark, query = reference.strip().partition("?")
    if len(url := urljoin(base, path.replace("\\", "/") + mark + query)) > MAX_URL:
        raise MalformedError("an address is too long")
    return url


def nearest_first(urls: Sequence[str], home: str) -> list[str]:
    """Of copies on several hosts, a run can reach only those on its own server."""
    return sorted(urls, key=lambda url: urlsplit(url).hostname != urlsplit(home).hostname)


def one_ladder(families: Sequence[Sequence[Representation]]) -> tuple[tuple[Representation, ...], list[str]]:
    """The rungs, and what was passed over. A family is of one codec and dynamic range, and the first is preferred.

    Another that repeats a size is the same film for other devices. One that only adds sizes goes on with the ladder.
    """
    rungs, passed_over = list(families[0]), []
    for family in families[1:]:
        if {rung.height for rung in family} & {0, *(rung.height for rung in rungs)}:
            passed_over.append(f"a second ladder, in {family[0].codec or 'another codec'}")
        else:
            rungs += family
    return tuple(sorted(rungs, key=lambda rung: rung.rank)), passed_over
