"""Where the segments of a DASH representation are, and when (ISO/IEC 23009-1 §5.3.9)."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count, islice, takewhile
from typing import NamedTuple
from urllib.parse import urlsplit
from xml.etree.ElementTree import Element

from testbed.protocols import MalformedError
from testbed.protocols.presentation import (
    FILE_END,
    MAX_SEGMENTS,
    MAX_URL,
    ROUNDING_S,
    Locator,
    Piece,
    Representation,
    UnsupportedError,
    nearest_first,
    resolved,
    stated,
    unix_s,
    video_codec,
)

_IDENTIFIER = re.compile(r"\$(\w*)(?:%0?([0-9]{0,2})([diuxXo]))?\$")
# Signs that no XML can hold mark the fields of a template while it is resolved.
_OPEN, _COLON, _CLOSE = "\ufffe", "\ud800", "\uffff"
_TO_FORMAT = str.maketrans({"{": "{{", "}": "}}", _OPEN: "{", _COLON: ":", _CLOSE: "}"})
_SCHEMES = ("SegmentTemplate", "SegmentList", "SegmentBase")


class Chain(NamedTuple):
    """From the MPD down to a representation. Each level may add to what those above say."""

    root: Element
    period: Element
    group: Element
    element: Element

    def get(self, name: str) -> str:
        return self.element.get(name) or self.group.get(name, "")

    def properties(self, ending: str) -> list[str]:
        """The values of those, essential or not, whose scheme ends so."""
        found = (
            e for level in self[2:] for name in ("Essential", "Supplemental") for e in level.findall(f"{name}Property")
        )
        return [e.get("value", "") for e in found if e.get("schemeIdUri", "").endswith(ending)]


class _Step(NamedTuple):
    number: int
    time: int
    ticks: float


class _Rules:
    """What holds for one representation, of all that its levels say."""

    def __init__(self, chain: Chain, url: str) -> None:
        schemes = (name for level in reversed(chain) for name in _SCHEMES if level.find(name) is not None)
        self.scheme = next((name for name in schemes if name != "SegmentBase" or _is_index(chain)), "SegmentBase")
        names = dict.fromkeys(("SegmentBase", self.scheme))
        self._levels = [found for level in chain for name in names if (found := level.find(name)) is not None]
        self.said = {name: value for level in self._levels for name, value in level.attrib.items() if value}
        self.scale = stated(self.said.get("timescale")) or 1.0
        self.base = url
        for level in chain:
            if bases := [resolved(self.base, found.text or "") for found in level.findall("BaseURL")[:20]]:
                self.base = nearest_first(bases, url)[0]
        self._query = "&".join(filter(None, (_query(level, url) for level in chain)))

    def all(self, path: str) -> list[Element]:
        return next((found for level in reversed(self._levels) if (found := level.findall(path))), [])

    def locator(self, reference: str | None, span: str | None = None) -> Locator:
        url = resolved(self.base, reference or "")
        first, _, last = (span or "").partition("-")
        url += ("&" if "?" in url else "?") + self._query if self._query else ""
        return Locator(url, (int(first), int(last or FILE_END)) if span else None)

    def pattern(self, template: str, names: dict[str, int | str]) -> str:
        """The address, for `str.format` to put in Number and Time. It is resolved once, since a film has thousands."""

        def fill(found: re.Match[str]) -> str:
            width, base = int(found[2] or 0), found[3] if found[3] in ("x", "X", "o") else "d"
            if found[1] in ("Number", "Time"):
                return f"{_OPEN}{found[1]}{_COLON}0{width}{base}{_CLOSE}"
            if (value := names.get(found[1])) is None:
                raise UnsupportedError(f"{found[0]} in a template")
            return (format(value, base) if isinstance(value, int) else value).zfill(width)

        if len(template) > MAX_URL:
            raise MalformedError("a template is too long")
        return self.locator(_IDENTIFIER.sub(fill, template)).url.translate(_TO_FORMAT)

    def part(self, name: str) -> Locator | None:
        return next((self.locator(found.get("sourceURL"), found.get("range")) for found in self.all(name)), None)


def _produced_s(chain: Chain, rules: _Rules) -> float | None:
    """The Unix time at which the period's start was produced, by a ProducerReferenceTime (ISO/IEC 23009-1 §5.12)."""
    references = [*chain.element.findall("ProducerReferenceTime"), *chain.group.findall("ProducerReferenceTime")]
    references.sort(key=lambda reference: reference.get("type") != "captured")
    for reference in references:
        if reference.get("type") == "application":
            continue
        with suppress(ValueError, OverflowError):
            ticks = int(reference.get("presentationTime", "")) - int(rules.said.get("presentationTimeOffset", 0))
            return unix_s(reference.get("wallClockTime", "")) - ticks / rules.scale
    return None


class Addressing:
    """For the representations of one manifest, which share the limit on segments.

    In a live one, only the pieces within `span_s` of their period are wanted, and there may be none.
    """

    def __init__(self, url: str) -> None:
        self._url, self._left = url, MAX_SEGMENTS
        self.span_s: tuple[float, float] | None = None

    def representation(self, chain: Chain, length_s: float) -> Representation:
        rules, bandwidth = _Rules(chain, self._url), stated(chain.get("bandwidth"))
        names: dict[str, int | str] = {"": "$", "RepresentationID": chain.element.get("id", "")}
        names["Bandwidth"] = int(bandwidth)
        template = rules.said.get("initialization")
        known = Representation(
            chain.element.get("id", ""),
            bandwidth,
            int(stated(chain.get("width"))),
            int(stated(chain.get("height"))),
            stated(chain.get("frameRate")),
            video_codec(chain.get("codecs")),
            Locator(rules.pattern(template, names).format()) if template else rules.part("Initialization"),
        )
        if rules.scheme != "SegmentBase":
            pieces = tuple(self._pieces(chain, rules, names, length_s))
            if self.span_s and (zero_s := _produced_s(chain, rules)) is not None:
                pieces = tuple(piece._replace(date_s=zero_s + piece.start_s) for piece in pieces)
            return replace(known, pieces=pieces)
        if self.span_s:
            raise UnsupportedError("one file for a live stream (SegmentBase)")
        if rules.base == self._url:
            raise MalformedError("a representation has neither segments nor a BaseURL")
        span = rules.said.get("indexRange")
        return replace(
            known,
            file=rules.locator(None).url,
            index=rules.locator(None, span) if span else rules.part("RepresentationIndex"),
            offset_s=int(rules.said.get("presentationTimeOffset", 0)) / rules.scale,
        )

    def _pieces(self, chain: Chain, rules: _Rules, names: dict[str, int | str], length_s: float) -> Iterator[Piece]:
        listed = rules.all("SegmentURL")
        last = min(
            map(int, filter(None, [rules.said.get("endNumber"), *chain.properties("last-segment-number")])),
            default=math.inf,
        )
        if self.span_s:
            zero, steps = _live_steps(rules, length_s, bool(listed), *self.span_s)
        else:
            zero, steps = _steps(rules, length_s, len(listed), last)
        kept = list(
            islice(takewhile(lambda step: step.number <= last, steps), min(len(listed) or FILE_END, self._left + 1))
        )
        self._left -= len(kept)
        if self._left < 0:
            raise MalformedError(f"it lists more than {MAX_SEGMENTS} segments")
        inside = [
            (place, step) for place, step in enumerate(kept) if step.time + step.ticks > zero + ROUNDING_S * rules.scale
        ]
        if not (inside or self.span_s):
            raise MalformedError("it lists no segment within its period")
        pattern = "" if listed else rules.pattern(rules.said["media"], names)
        for place, (number, time, ticks) in inside:
            if listed:
                locator = rules.locator(listed[place].get("media"), listed[place].get("mediaRange"))
            else:
                locator = Locator(pattern.format(Number=number, Time=time))
            yield Piece(locator, ticks / rules.scale, (time - zero) / rules.scale)


def _is_index(chain: Chain) -> bool:
    """A SegmentBase may also just lend its timescale or Initialization to a list or template."""
    return any(level.find("SegmentBase[@indexRange]") is not None for level in chain)


def _query(level: Element, url: str) -> str:
    """What Annex I has a player add to each request."""
    if (found := level.find("*[@schemeIdUri]/UrlQueryInfo")) is None:
        return ""
    parts = urlsplit(url).query * (found.get("useMPDUrlQuery") == "true"), found.get("queryString", "")
    query = "&".join(filter(None, parts))[:MAX_URL]
    values = {f"query:{name}": value for name, _, value in (part.partition("=") for part in query.split("&"))}
    values["querypart"] = query
    template = found.get("queryTemplate", "$querypart$")[:200]
    return re.sub(r"\$([^$]*)\$", lambda name: values.get(name[1], ""), template)[:MAX_URL]


def _steps(rules: _Rules, length_s: float, listed: int, last: float) -> tuple[int, Iterator[_Step]]:
    """The time in ticks at which the period starts, and the segments up to its end."""
    first, zero = int(rules.said.get("startNumber", 1)), int(rules.said.get("presentationTimeOffset", 0))
    if timeline := rules.all("SegmentTimeline/S"):
        start, open_ended = int(timeline[0].get("t", 0)), int(timeline[-1].get("r", 0)) < 0
        # A recording of a live stream keeps its times, and often lacks the offset that goes with them.
        unsure = "presentationTimeOffset" not in rules.said and not open_ended
        if not zero and start > 0 and (unsure or start >= length_s * rules.scale):
            zero = start
        steps = _timeline(timeline, first)
    else:
        ticks = stated(rules.said.get("duration")) or length_s * rules.scale / max(1, listed)
        if ticks == math.inf or (length_s == last == math.inf and not listed):
            raise MalformedError("the length of its segments or periods is not stated")
        steps = (_Step(first + place, zero + round(place * ticks), ticks) for place in count())
        if listed:
            # Their duration is only nominal, so the media must tell which of them the period has room for.
            return zero, steps
    return zero, takewhile(lambda step: (step.time - zero) / rules.scale < length_s - ROUNDING_S, steps)


def _live_steps(
    rules: _Rules, length_s: float, is_list: bool, from_s: float, until_s: float
) -> tuple[int, Iterator[_Step]]:
    first, zero = int(rules.said.get("startNumber", 1)), int(rules.said.get("presentationTimeOffset", 0))
    # A list's steps must stay beside its addresses.
    since = zero + from_s * rules.scale if not is_list else -math.inf
    if rules.all("SegmentTimeline"):
        entries = rules.all("SegmentTimeline/S")
        steps = _timeline(entries, first, since) if entries else iter(())
    elif ticks := stated(rules.said.get("duration")):
        # A list that slides tells by its first number how many segments have left it.
        gone = max(0, first - 1) * is_list
        places = count(0 if is_list else max(0, int((since - zero) // ticks)))
        steps = (_Step(first + place, zero + round((gone + place) * ticks), ticks) for place in places)
    else:
        raise MalformedError("the length of its segments is not stated")
    end = zero + min(length_s - ROUNDING_S, until_s) * rules.scale
    return zero, takewhile(lambda step: step.time < end, steps)


def _timeline(entries: list[Element], number: int, since: float = -math.inf) -> Iterator[_Step]:
    time = 0
    for entry, following in zip(entries, [*entries[1:], Element("")], strict=True):
        time, ticks, repeats = int(entry.get("t", time)), int(entry.attrib["d"]), int(entry.get("r", 0))
        number = int(entry.get("n", number))
        if ticks < 0 or (not ticks and repeats):
            raise MalformedError("a segment of its timeline has no duration")
        until = time + ticks * (repeats + 1) if repeats >= 0 else int(t) if (t := following.get("t")) else math.inf
        # FFmpeg can end a track with a segment of no length.
        number += not ticks
        if ticks and since > time:
            passed = max(0, int((min(since, until) - time) // ticks))
            time, number = time + passed * ticks, number + passed
        while time < until:
            yield _Step(number, time, ticks)
            time, number = time + ticks, number + 1
