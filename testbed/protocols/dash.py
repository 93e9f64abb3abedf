"""DASH manifests (ISO/IEC 23009-1): the periods, and what a player takes from each."""

import codecs
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from xml.etree.ElementTree import Element, ParseError

from defusedxml import ElementTree

from testbed.protocols import MalformedError
from testbed.protocols.dash_addressing import Addressing, Chain
from testbed.protocols.presentation import (
    MAX_RUNGS,
    Live,
    Period,
    Representation,
    UnsupportedError,
    one_ladder,
    only_sound,
    stated,
    unix_s,
    video_codec,
)

_NUMBER = r"([0-9]+(?:[.,][0-9]*)?)"
_DURATION = re.compile("(-?)P(?:{0}Y)?(?:{0}M)?(?:{0}W)?(?:{0}D)?(?:T(?:{0}H)?(?:{0}M)?(?:{0}S)?)?".format(_NUMBER))  # noqa: UP032
_UNITS_S = (365 * 86_400, 30 * 86_400, 7 * 86_400, 86_400, 3600, 60, 1)
_BARE_AMPERSAND = re.compile(rb"&(?!#?\w{1,20};)")
_NOTHING = "urn:mpeg:dash:resolve-to-zero:2013"
# Essential properties that ask nothing of a player which decodes nothing, or that are followed.
_UNDERSTOOD = re.compile("cicp:|adaptation-set-switching|period-con|urlparam|last-segment-number|hdr|lowlatency", re.I)
_LOOK_BACK_S, _LOOK_AHEAD_S = 1200.0, 10.0
_HDR_TRANSFERS = ("16", "18")
_OTHER_KINDS = {"image": "thumbnails", "text": "subtitles", "application": "subtitles"}


def parse(data: bytes, url: str, now_unix_s: float = 0.0, since: Live | None = None) -> list[Period]:
    """Of a live one, the periods and pieces that lie about this time. It stays so if it was, `since` it began."""
    try:
        root, addressing = _tree(data), Addressing(url)
        if since or root.get("type") == "dynamic":
            periods = list(_live_periods(root, addressing, now_unix_s, since))
        else:
            periods = [_period(root, found, length_s, addressing) for found, _, length_s in _timed(root)]
    except MalformedError:
        raise
    except (ParseError, ValueError, LookupError, ArithmeticError) as error:
        raise MalformedError(f"it is malformed: {type(error).__name__}: {error}") from None
    if not periods:
        raise MalformedError("it has no period")
    if not (filmed := [period for period in periods if period.video]):
        raise UnsupportedError("a period without video")
    if len(filmed) < len(periods):
        filmed[0] = replace(filmed[0], passed_over=(*filmed[0].passed_over, "a period without video"))
    return filmed


def _tree(data: bytes) -> Element:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = re.sub(r"^\s*<\?xml[^>]*>", "", data.decode("utf-16")).encode()
    # Addresses with a query are often pasted in unescaped, and players bear it.
    if b"<![CDATA[" not in data:
        data = _BARE_AMPERSAND.sub(b"&amp;", data)
    root: Element = ElementTree.fromstring(data.removeprefix(codecs.BOM_UTF8).lstrip(), forbid_dtd=True)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element[:] = [child for child in element if _link(child) != _NOTHING]
    if root.tag != "MPD":
        raise MalformedError("it is not an MPD")
    if any(map(_link, root.iter())):
        raise UnsupportedError("remote elements (xlink:href)")
    if len(root.findall("Period/AdaptationSet/Representation")) > 20 * MAX_RUNGS:
        raise MalformedError(f"it has more than {20 * MAX_RUNGS} representations")
    return root


def _link(element: Element) -> str:
    return element.get("{http://www.w3.org/1999/xlink}href", "")


def _timed(root: Element) -> Iterator[tuple[Element, float, float]]:
    """Each period with its start and its length, which is infinite if nothing states it."""
    periods, start_s = root.findall("Period"), 0.0
    whole_s = _seconds(root.get("mediaPresentationDuration")) or math.inf
    for period, following in zip(periods, [*periods[1:], Element("")], strict=False):
        start_s = _seconds(period.get("start")) if period.get("start") else start_s
        left_s = min(whole_s, _seconds(following.get("start"))) - start_s
        # One that follows a period of unknown length has only its own word.
        length_s = min(left_s if start_s < math.inf else math.inf, _seconds(period.get("duration")))
        if period.find("AdaptationSet") is not None and length_s > 0:
            yield period, start_s, length_s
        start_s += length_s


def _live_periods(root: Element, addressing: Addressing, now_unix_s: float, since: Live | None) -> Iterator[Period]:
    """Their pieces all count from the stream's start. One that has become static has ended, and has no `live`."""
    if not (since or root.get("availabilityStartTime")):
        raise MalformedError("it is live, and has no availabilityStartTime")
    zero_unix_s = (since.zero_unix_s or 0.0) if since else unix_s(root.attrib["availabilityStartTime"])
    now_s, depth_s = now_unix_s - zero_unix_s, _seconds(root.get("timeShiftBufferDepth"))
    is_over, timed = root.get("type") != "dynamic", [entry for entry in _timed(root) if entry[1] < math.inf]
    live = Live(
        zero_unix_s,
        _seconds(root.get("suggestedPresentationDelay", "PT0S")),
        min(depth_s, _LOOK_BACK_S),
        _seconds(root.get("minimumUpdatePeriod")),
        listed=root.find(".//SegmentTimeline") is not None or root.find(".//SegmentList") is not None,
        in_parts=root.find(".//*[@availabilityTimeComplete='false']") is not None,
    )

    def placed(told: Representation, start_s: float, ends: bool) -> Representation:
        start = told.initialization
        pieces = tuple(p._replace(start_s=p.start_s + start_s, initialization=start) for p in told.pieces)
        sound = told.sound and placed(told.sound, start_s, ends)
        return replace(told, pieces=pieces, sound=sound, live=None if ends else live)

    for element, start_s, length_s in timed:
        is_last = element is timed[-1][0]
        if is_last or start_s + length_s > now_s - live.window_s:
            addressing.span_s = now_s - live.window_s - start_s, max(0.0, now_s - start_s) + _LOOK_AHEAD_S
            period = _period(root, element, length_s, addressing)
            ends = is_over or (is_last and live.update_s == math.inf and start_s + length_s < now_s)
            video = tuple(placed(told, start_s, ends and bool(since)) for told in period.video)
            yield replace(period, video=video, length_s=math.inf)


def _seconds(text: str | None) -> float:
    if not text:
        return math.inf
    if not (found := _DURATION.fullmatch(text.strip())):
        raise MalformedError(f"'{text[:40]}' is not a duration")
    sign, *parts = found.groups("0")
    return sum(float(sign + part.replace(",", ".")) * unit for part, unit in zip(parts, _UNITS_S, strict=True))


def _period(root: Element, period: Element, length_s: float, addressing: Addressing) -> Period:
    """Its video is empty if it has none."""
    kinds, passed_over, obstacles = defaultdict[str, list[Chain]](list), list[str](), list[str]()
    for group in sorted(period.findall("AdaptationSet"), key=_preference):
        for element in group.findall("Representation"):
            chain = Chain(root, period, group, element)
            if (kind := _kind(chain)) not in ("video", "audio"):
                passed_over.append(_OTHER_KINDS.get(kind, "a track that is neither picture nor sound"))
            elif obstacle := _obstacle(chain):
                passed_over.append(f"{kind} with {obstacle}")
                obstacles += [obstacle] * (kind == "video")
            else:
                kinds[kind].append(chain)
    if not kinds["video"]:
        if obstacles:
            raise UnsupportedError(obstacles[0])
        return Period(())
    sound = None
    if sounds := kinds["audio"]:
        least = min((c for c in sounds if c.group is sounds[0].group), key=lambda c: stated(c.get("bandwidth")))
        sound = addressing.representation(least, length_s)
        passed_over += ["other sound tracks"] * (len(sounds) > 1)
    # Sets that show the same are one ladder: FFmpeg, unless told otherwise, gives each rung a set.
    families, view = defaultdict[object, list[Representation]](list), _view(kinds["video"][0].group)
    for chain in kinds["video"]:
        if _view(chain.group) == view:
            families[_family(chain)].append(replace(addressing.representation(chain, length_s), sound=sound))
        else:
            passed_over.append("video of another role, viewpoint or language")
    video, others = one_ladder(list(families.values()))
    return Period(video, length_s, False, (*passed_over, *others))


def _preference(group: Element) -> tuple[bool, float, bool]:
    roles = _values(group, "Role")
    return bool(roles) and "main" not in roles, -stated(group.get("selectionPriority", 1)), not roles


def _view(group: Element) -> object:
    roles = _values(group, "Role") or {"main"}
    return "main" in roles or roles, _values(group, "Viewpoint"), group.get("lang", "und")


def _values(element: Element, name: str) -> set[str]:
    return {found.get("value", "") for found in element.findall(name)}


def _family(chain: Chain) -> tuple[str, bool]:
    hdr = any(value in _HDR_TRANSFERS for value in chain.properties("TransferCharacteristics"))
    return video_codec(chain.get("codecs")), hdr


def _kind(chain: Chain) -> str:
    named = chain.get("codecs")
    if video_codec(named) or chain.group.find("ContentComponent[@contentType='video']") is not None:
        return "video"
    if only_sound(named) and not chain.get("width"):
        return "audio"
    kind = (chain.get("contentType") or chain.get("mimeType")).partition("/")[0].lower()
    return kind or ("video" if chain.get("width") else "")


def _obstacle(chain: Chain) -> str:
    """What keeps a player from taking it for plain play, if anything does."""
    if chain.properties("trickmode"):
        return "trick play"
    if chain.get("dependencyId"):
        return "layered coding (dependencyId)"
    for element in (chain.group, chain.element):
        if element.find("ContentProtection") is not None:
            return "encryption (ContentProtection)"
        for found in element.findall("EssentialProperty"):
            if not _UNDERSTOOD.search(scheme := found.get("schemeIdUri", "")):
                return f"the essential property {scheme[:100]}"
    return ""
