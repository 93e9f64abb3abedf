"""On-demand DASH manifests (ISO/IEC 23009-1)."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import count, islice
from urllib.parse import urljoin
from xml.etree.ElementTree import Element, ParseError

from defusedxml import ElementTree

from testbed.protocols import MalformedError
from testbed.protocols.presentation import (
    MAX_SEGMENTS,
    Locator,
    Period,
    Piece,
    Representation,
    UnsupportedError,
    video_codec,
)

_NUMBER = r"([0-9]+(?:\.[0-9]*)?)"
_DURATION = re.compile(rf"P(?:0+Y)?(?:0+M)?(?:{_NUMBER}D)?(?:T(?:{_NUMBER}H)?(?:{_NUMBER}M)?(?:{_NUMBER}S)?)?")
_IDENTIFIER = re.compile(r"\$(\w*)(?:%0([0-9]{1,2})d)?\$")
_ADDRESSING = ("SegmentTemplate", "SegmentList", "SegmentBase")
_MAX_URL = 4000
# Durations in manifests are rounded, and must not give a last segment of almost nothing.
_ROUNDING_S = 0.002


def parse(data: bytes, url: str) -> list[Period]:
    try:
        root: Element = ElementTree.fromstring(data.lstrip(), forbid_dtd=True)
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        if root.tag != "MPD":
            raise MalformedError("it is not an MPD")
        _refuse_unsupported(root)
        budget = [MAX_SEGMENTS]
        periods = [_period(root, period, length_s, url, budget) for period, length_s in _timed(root) if length_s > 0]
    except MalformedError:
        raise
    except (ParseError, ValueError, LookupError, ArithmeticError) as error:
        raise MalformedError(f"it is malformed: {type(error).__name__}: {error}") from None
    if not periods:
        raise MalformedError("it has no period")
    return periods


def _refuse_unsupported(root: Element) -> None:
    if root.get("type") == "dynamic":
        raise UnsupportedError('live streaming (type="dynamic")')
    for element in root.iter():
        if element.tag == "ContentProtection":
            raise UnsupportedError("encryption (ContentProtection)")
        if any(name.endswith("xlink}href") for name in element.attrib):
            raise UnsupportedError("remote elements (xlink:href)")
        if "dependencyId" in element.attrib:
            raise UnsupportedError("layered coding (dependencyId)")


def _timed(root: Element) -> Iterator[tuple[Element, float]]:
    """Each period with its length, which is infinite if nothing states it."""
    periods, start_s = root.findall("Period"), 0.0
    ends = [*(period.get("start") for period in periods[1:]), root.get("mediaPresentationDuration")]
    for period, end in zip(periods, ends, strict=False):
        start_s = _seconds(period.get("start")) if "start" in period.attrib else start_s
        length_s = _seconds(end) - start_s if end else _seconds(period.get("duration"))
        length_s = min(length_s, _seconds(period.get("duration")))
        yield period, length_s
        start_s += length_s


def _seconds(text: str | None) -> float:
    if text is None:
        return math.inf
    if not (found := _DURATION.fullmatch(text.strip())):
        raise MalformedError(f"'{text[:40]}' is not a duration")
    return sum(float(part or 0) * unit for part, unit in zip(found.groups(), (86_400, 3600, 60, 1), strict=True))


def _period(root: Element, period: Element, length_s: float, url: str, budget: list[int]) -> Period:
    """The first set of video and of audio, or the main ones. Sets for trick play and the like are passed over."""
    sets = [found for found in period.findall("AdaptationSet") if found.find("EssentialProperty") is None]
    sets.sort(key=lambda found: found.find("Role[@value='main']") is None)
    chosen = {}
    for kind in ("video", "audio"):
        group = next((found for found in sets if _kind(found) == kind), Element(""))
        chains = [(root, period, group, element) for element in group.findall("Representation")]
        chains.sort(key=lambda chain: float(chain[-1].get("bandwidth", 0)))
        chosen[kind] = [
            _representation(chain, length_s, url, budget) for chain in chains[: None if kind == "video" else 1]
        ]
    if not chosen["video"]:
        raise UnsupportedError("a period without video")
    return Period(tuple(chosen["video"]), next(iter(chosen["audio"]), None))


def _kind(group: Element) -> str:
    elements = group, *group.findall("Representation"), *group.findall("ContentComponent")
    return next((kind for e in elements if (kind := e.get("contentType") or e.get("mimeType"))), "").partition("/")[0]


def _representation(chain: Sequence[Element], length_s: float, url: str, budget: list[int]) -> Representation:
    """`chain` leads from the MPD down to it. Each level may add to what those above say."""
    base = reduce(urljoin, (text.strip() for e in chain if (text := e.findtext("BaseURL"))), url)
    own = chain[-2].attrib | chain[-1].attrib
    kind = next((name for element in reversed(chain) for name in _ADDRESSING if element.find(name) is not None), "")
    if not kind:
        raise UnsupportedError("a representation that is one file without an index")
    levels = [found for element in chain if (found := element.find(kind)) is not None]
    rules = {name: value for level in levels for name, value in level.attrib.items()}

    def inherited(name: str) -> list[Element]:
        return next((found for level in reversed(levels) if (found := level.findall(name))), [])

    names: dict[str, int | str] = {
        "": "$",
        "RepresentationID": own.get("id", ""),
        "Bandwidth": int(own.get("bandwidth", 0)),
    }
    start = next((_locator(base, e.get("sourceURL"), e.get("range")) for e in inherited("Initialization")), None)
    if kind == "SegmentTemplate" and "initialization" in rules:
        start = _locator(base, _filled(rules["initialization"], names))
    pieces: list[Piece] = []
    if kind != "SegmentBase":
        listed = [_locator(base, e.get("media"), e.get("mediaRange")) for e in inherited("SegmentURL")]
        times = list(islice(_times(rules, inherited("SegmentTimeline/S"), length_s, len(listed)), budget[0] + 1))
        budget[0] -= len(times)
        if not times or budget[0] < 0:
            raise MalformedError(f"it lists no segment, or more than {MAX_SEGMENTS}")
        for number, (time, duration_s) in enumerate(times):
            counted = {"Number": int(rules.get("startNumber", 1)) + number, "Time": time}
            pieces.append(
                Piece(
                    listed[number] if listed else _locator(base, _filled(rules["media"], names | counted)), duration_s
                )
            )
    elif "indexRange" not in rules:
        raise UnsupportedError("SegmentBase without an indexRange")
    rate, _, per = own.get("frameRate", "0").partition("/")
    form = (
        int(own.get("width", 0)),
        int(own.get("height", 0)),
        float(rate) / float(per or 1),
        video_codec(own.get("codecs", "")),
    )
    index = None if pieces else _locator(base, None, rules["indexRange"])
    return Representation(own.get("id", ""), float(names["Bandwidth"]), *form, start, tuple(pieces), index)


def _times(rules: dict[str, str], timeline: list[Element], length_s: float, listed: int) -> Iterator[tuple[int, float]]:
    """Each segment's time in ticks, and the seconds of it that lie inside the period."""
    scale, first = int(rules.get("timescale", 1)), int(rules.get("presentationTimeOffset", 0))
    end = first + length_s * scale
    if timeline:
        steps = _timeline(timeline)
    else:
        ticks = float(rules["duration"]) if listed != 1 or "duration" in rules else length_s * scale
        if not 0 < ticks < math.inf or (length_s == math.inf and not listed):
            raise MalformedError("the length of its segments or periods is not stated")
        steps = ((first + round(number * ticks), ticks) for number in count())
    for time, duration in islice(steps, listed or None):
        if time >= end - _ROUNDING_S * scale:
            return
        yield time, max(0.0, min(time + duration, end) - max(time, first)) / scale


def _timeline(entries: list[Element]) -> Iterator[tuple[int, float]]:
    time = 0
    for entry, following in zip(entries, [*entries[1:], Element("")], strict=True):
        time, duration, repeats = int(entry.get("t", time)), int(entry.attrib["d"]), int(entry.get("r", 0))
        if duration <= 0:
            raise MalformedError("a segment of its timeline has no duration")
        until = float(following.get("t", math.inf)) if repeats < 0 else time + duration * (repeats + 1)
        while time < until:
            yield time, duration
            time += duration


def _filled(template: str, values: dict[str, int | str]) -> str:
    if len(template) > _MAX_URL:
        raise MalformedError("a template is too long")
    if unknown := next((found[0] for found in _IDENTIFIER.finditer(template) if found[1] not in values), None):
        raise UnsupportedError(f"{unknown} in a template")
    return _IDENTIFIER.sub(lambda found: str(values[found[1]]).zfill(int(found[2] or 0)), template)


def _locator(base: str, reference: str | None, span: str | None = None) -> Locator:
    first, _, last = (span or "").partition("-")
    if len(url := urljoin(base, reference or "")) > _MAX_URL:
        raise MalformedError("an address is too long")
    return Locator(url, (int(first), int(last)) if span else None)
