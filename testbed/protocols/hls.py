"""HLS playlists (RFC 8216)."""

import codecs
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import m3u8

from testbed.protocols import MalformedError
from testbed.protocols.presentation import (
    MAX_MANIFEST_BYTES,
    MAX_RUNGS,
    MAX_SEGMENTS,
    ROUNDING_S,
    Key,
    Live,
    Locator,
    Period,
    Piece,
    Representation,
    UnsupportedError,
    nearest_first,
    one_ladder,
    only_sound,
    resolved,
    stated,
    unix_s,
    video_codec,
)

# The library reads segments. It is not shown other tags, lest a flaw in one that says nothing to us should stop it.
_OF_SEGMENTS = re.compile(r"#EXTINF|#EXT-X-(BYTERANGE|KEY|MAP|GAP|DISCONTINUITY|ENDLIST|PLAYLIST-TYPE)\b|[^#]")
_ATTRIBUTE = re.compile(r'(?<![A-Z0-9-])([A-Z0-9-]+) ?= ?(?:"([^"]*)"|([^,\s]*))')
_VARIABLE = re.compile(r"\{\$([\w-]+)\}")
_VARIANT = "#EXT-X-STREAM-INF:"
_OTHER_TAGS = {
    "#EXT-X-I-FRAME-STREAM-INF": "video with trick play",
    "#EXT-X-IMAGE-STREAM-INF": "thumbnails",
    "TYPE=SUBTITLES": "subtitles",
}
# A duration that was rounded to 0, or is negative after a splice, must still give each segment a time of its own.
_LEAST_S = 0.01
Attributes = defaultdict[str, str]


def is_playlist(data: bytes) -> bool:
    return data.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"#EXTM3U")


def parse(data: bytes, url: str) -> list[Period]:
    """A multivariant playlist, whose media playlists are still to be read; or a media playlist alone."""
    if _VARIANT.encode() not in data:
        return [Period((with_pieces(Representation(url, 0.0, playlists=(url,)), data, url),))]
    with _reading(data, url, {}) as (lines, variables):
        renditions, variants = _tags(lines, "#EXT-X-MEDIA:"), list(_variants(lines))
        if not 0 < len(variants) <= MAX_RUNGS or len(renditions) > MAX_RUNGS:
            raise MalformedError(f"it has no variant, or more than {MAX_RUNGS} variants or renditions")
        passed_over = [name for tag, name in _OTHER_TAGS.items() if tag.encode() in data]
        sounds = [found for found in renditions if found["TYPE"] == "AUDIO"]
        heard = {found["URI"] for found in sounds}
        # If all seem to be sound alone, the media will tell.
        filmed = [v for v in variants if _size(v)[1] or not (only_sound(v["CODECS"]) or v["URI"] in heard)] or variants
        passed_over += ["a variant without video"] * (len(filmed) < len(variants))
        common = Representation("", 0.0, offset_s=_start_s(lines), variables=tuple(variables.items()))
        sounds.sort(key=lambda found: (found["DEFAULT"] != "YES", found["AUTOSELECT"] != "YES"))
        # The first of each group is played. One without an address is inside the video.
        groups = {
            found["GROUP-ID"]: replace(common, id=uri, playlists=(resolved(url, uri),))
            if (uri := found["URI"])
            else None
            for found in reversed(sounds)
        }
        families = defaultdict[object, list[Representation]](list)
        for copies in _copies(filmed, url):
            rung = _rung(copies, replace(common, sound=groups.get(copies[0]["AUDIO"])), url)
            families[rung.codec, copies[0]["VIDEO-RANGE"] in ("PQ", "HLG")].append(rung)
        # One that does not name its codec may be of any.
        unnamed = families.pop(("", False), [])
        first, *others = list(families.values()) or [[]]
        video, other_ladders = one_ladder([first + unnamed, *others])
        passed_over += ["other sound tracks"] * (len(heard - {"", *(r.sound.id for r in video if r.sound)}) > 0)
        passed_over += ["variants that seem to be backups"] * any(len(rung.playlists) > 1 for rung in video)
        return [Period(video, gross=True, passed_over=(*passed_over, *other_ladders))]


def _variants(lines: list[str]) -> Iterator[Attributes]:
    variant = None
    for line in lines:
        if line.startswith(_VARIANT):
            variant = _attributes(line)
        elif variant is not None and not line.startswith("#"):
            variant["URI"] = line
            yield variant
            variant = None


def _copies(variants: list[Attributes], url: str) -> list[list[Attributes]]:
    """Each rung's variants. It may be listed again for each group of sound, and as a backup at another address."""
    by_address: dict[str, Attributes] = {}
    for variant in sorted(variants, key=lambda variant: variant["AUDIO"] != variants[0]["AUDIO"]):
        by_address.setdefault(resolved(url, variant["URI"]), variant)
    rungs = defaultdict[object, list[Attributes]](list)
    for address in nearest_first(list(by_address), url):
        variant = by_address[address]
        told = stated(variant["FRAME-RATE"]), video_codec(variant["CODECS"]), variant["VIDEO-RANGE"]
        rungs[stated(variant["BANDWIDTH"]) or address, _size(variant), told].append(variant)
    return list(rungs.values())


def _rung(copies: list[Attributes], common: Representation, url: str) -> Representation:
    told, (width, height) = copies[0], _size(copies[0])
    return replace(
        common,
        id=told["URI"],
        bandwidth_bps=stated(told["BANDWIDTH"]) or stated(told["AVERAGE-BANDWIDTH"]),
        width=width,
        height=height,
        fps=stated(told["FRAME-RATE"]),
        codec=video_codec(told["CODECS"]),
        playlists=tuple(resolved(url, copy["URI"]) for copy in copies),
    )


def _size(variant: Attributes) -> tuple[int, int]:
    width, _, height = variant["RESOLUTION"].lower().partition("x")
    return int(stated(width)), int(stated(height))


def with_pieces(representation: Representation, data: bytes, url: str) -> Representation:
    """From its media playlist. Those that are marked as a gap are left out, and their time stays empty."""
    if data.count(b"#EXTINF") > MAX_SEGMENTS:
        raise MalformedError(f"it lists more than {MAX_SEGMENTS} segments")
    with _reading(data, url, dict(representation.variables)) as (lines, _):
        if any(line.startswith(_VARIANT) for line in lines):
            raise MalformedError("a variant is itself a list of variants")
        playlist = m3u8.parse("\n".join(filter(_OF_SEGMENTS.match, lines)))
        is_live = not playlist["is_endlist"] and playlist["playlist_type"] != "vod"
        segments = [segment for segment in playlist["segments"] if "uri" in segment]
        if not all(abs(segment["duration"]) < 1e9 for segment in segments):
            raise MalformedError("a segment's duration is impossible")
        offset_s, whole_s = representation.offset_s or _start_s(lines), sum(max(0, s["duration"]) for s in segments)
        start_s = -offset_s % -whole_s if abs(offset_s) < whole_s and not is_live else 0.0
        first = next((int(line.partition(":")[2]) for line in lines if line.startswith("#EXT-X-MEDIA-SEQUENCE:")), 0)
        lengths_s = [max(_LEAST_S, segment["duration"]) for segment in segments]
        dates_s = _dates_s(lines, lengths_s)
        pieces, after = [], 0
        for number, segment in enumerate(segments, first):
            locator, start = _locator(url, segment["uri"], segment.get("byterange"), after), segment.get("init_section")
            initialization = start and _locator(url, start["uri"], start.get("byterange"), 0)
            piece = Piece(
                locator,
                max(_LEAST_S, segment["duration"]),
                start_s,
                initialization,
                _key(segment.get("key"), number, url),
                number=number,
                discontinuous=segment["discontinuity"],
                date_s=dates_s[number - first],
            )
            if not segment["gap_tag"] and piece.end_s > ROUNDING_S:
                pieces.append(piece)
            after, start_s = locator.span[1] + 1 if locator.span else 0, piece.end_s
        if not (pieces or is_live):
            raise MalformedError("it lists no segment")
        live = _live(lines, lengths_s, offset_s) if is_live else None
        initialization = pieces[0].initialization if pieces else None
        return replace(representation, initialization=initialization, pieces=tuple(pieces), live=live, end_s=start_s)


def _dates_s(lines: list[str], lengths_s: list[float]) -> list[float | None]:
    """The Unix time of each segment's start.

    One without a date follows the one before (RFC 8216 §6.3.3). Those before the first date lead up to it.
    """
    stated_s: dict[int, float] = {}
    count = 0
    for line in lines:
        tag, _, value = line.partition(":")
        if not line.startswith("#"):
            count += 1
        elif tag == "#EXT-X-PROGRAM-DATE-TIME":
            with suppress(ValueError):
                stated_s[count] = unix_s(value)
    if not stated_s:
        return [None] * len(lengths_s)
    first = min(stated_s)
    date_s = stated_s[first] - sum(lengths_s[:first])
    dates_s: list[float | None] = []
    for place, length_s in enumerate(lengths_s):
        date_s = stated_s.get(place, date_s)
        dates_s.append(date_s)
        date_s += length_s
    return dates_s


def _live(lines: list[str], lengths_s: list[float], offset_s: float) -> Live:
    target_s = 0.0
    for line in lines:
        if line.startswith("#EXT-X-TARGETDURATION:"):
            target_s = stated(line.partition(":")[2])
    target_s = target_s or max(lengths_s, default=1.0)
    held_s = next((stated(found["HOLD-BACK"]) for found in _tags(lines, "#EXT-X-SERVER-CONTROL:")), 0.0)
    behind_s = -offset_s if offset_s < 0 else held_s or 3 * target_s
    return Live(None, behind_s, update_s=target_s, in_parts=bool(_tags(lines, "#EXT-X-PART-INF:")))


def _key(told: dict[str, str] | None, number: int, url: str) -> Key | None:
    if not told or told["method"] == "NONE":
        return None
    if told["method"] != "AES-128" or told.get("keyformat", "identity") != "identity":
        raise UnsupportedError(f"encryption other than plain AES-128 (EXT-X-KEY with {told['method'][:20]})")
    return Key(resolved(url, told["uri"]), (int(told["iv"], 16) if "iv" in told else number).to_bytes(16))


def _start_s(lines: list[str]) -> float:
    """Below 0, it counts from the end."""
    return next((float(found["TIME-OFFSET"]) for found in _tags(lines, "#EXT-X-START:")), 0.0)


@contextmanager
def _reading(data: bytes, url: str, imported: Mapping[str, str]) -> Iterator[tuple[list[str], dict[str, str]]]:
    """Its lines, with the values of EXT-X-DEFINE put in; and those."""
    if not is_playlist(data):
        raise MalformedError("it does not begin with #EXTM3U")
    try:
        text = data.decode("utf-8-sig", "replace")
        variables, query = {}, dict(parse_qsl(urlsplit(url).query))
        for found in _tags(_lines(text), "#EXT-X-DEFINE:"):
            name = found["NAME"] or found["IMPORT"] or found["QUERYPARAM"]
            variables[name] = (
                imported[name] if found["IMPORT"] else query[name] if found["QUERYPARAM"] else found["VALUE"]
            )
        if sum(len(variables.get(name, "")) for name in _VARIABLE.findall(text)) > MAX_MANIFEST_BYTES:
            raise MalformedError("its variables make it too long")
        yield _lines(_VARIABLE.sub(lambda found: variables.get(found[1], found[0]), text)), variables
    except MalformedError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        raise MalformedError(f"it is malformed: {type(error).__name__}: {error}") from None


def _lines(text: str) -> list[str]:
    return [bare for line in re.split("[\r\n]", text) if (bare := " ".join(line.strip().splitlines()))]


def _tags(lines: list[str], tag: str) -> list[Attributes]:
    return [_attributes(line) for line in lines if line.startswith(tag)]


def _attributes(line: str) -> Attributes:
    return defaultdict(str, {name: quoted or bare for name, quoted, bare in _ATTRIBUTE.findall(line.partition(":")[2])})


def _locator(base: str, reference: str, span: Any, after: int) -> Locator:
    length, _, offset = (span or "").strip('"').partition("@")
    first = int(offset or after)
    return Locator(resolved(base, reference), (first, first + int(length) - 1) if span else None)
