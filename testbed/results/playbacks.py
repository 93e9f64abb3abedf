"""Playbacks that users hand us."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from testbed.errors import InputError, nearest
from testbed.inputs import units
from testbed.inputs.table import column_name
from testbed.inputs.text import read_text
from testbed.protocols.presentation import video_codec
from testbed.quality.playback import DEVICES, Playback, Segment, Stall
from testbed.results.ratings import as_mos

_CODECS = {"hevc": "h265", "x265": "h265", "avc": "h264", "x264": "h264"}
_LARGEST = 1e9
_LONGEST_S = 7 * 86_400
_MAX_FILE_BYTES = 200 * 10**6
_BETWEEN = re.compile(r"[\s,\[\]]*")
_MEND = "see the playback format in docs/results.md"


def read_playbacks(path: Path) -> list[tuple[Playback, Mapping[str, Any]]]:
    """One object, a list, or one to a line; each with all its keys. One without an id is named by its place."""
    text, decoder, at = read_text(path, _MAX_FILE_BYTES), json.JSONDecoder(object_hook=_tidy), 0
    found: list[tuple[Playback, Mapping[str, Any]]] = []
    while (at := _BETWEEN.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        try:
            data, end = decoder.raw_decode(text, at)
            playback = playback_from(data)
        except json.JSONDecodeError as error:
            raise InputError(f"not JSON: {error.msg}", _MEND, f"{path}:{error.lineno}") from None
        except (InputError, ValueError, RecursionError, OverflowError) as error:
            cause, mend = (error.cause, error.mend) if isinstance(error, InputError) else (str(error), _MEND)
            raise InputError(cause, mend, f"{path}:{text.count(chr(10), 0, at) + 1}") from None
        found.append((replace(playback, id=playback.id or str(len(found) + 1)), data))
        at = end
    if not found:
        raise InputError("the file holds no playback", _MEND, str(path))
    return found


def playback_from(data: Any) -> Playback:
    """Keys that are not part of the format are ignored. Raises InputError."""
    if not isinstance(data, Mapping) or not isinstance(data.get("segments"), list | tuple):
        raise InputError("a playback needs a list of `segments`", _MEND)
    if not isinstance(data.get("stalls", []), list | tuple):
        raise InputError("`stalls` is not a list", _MEND)
    device = str(data.get("device") or "pc").strip().lower()
    if device not in DEVICES:
        raise InputError(f"there is no device '{device}'", nearest(device, DEVICES))
    segments = tuple(_segment(item, f"segment {n}") for n, item in enumerate(data["segments"], 1))
    stalls = tuple(_stall(item, f"stall {n}") for n, item in enumerate(data.get("stalls", []), 1))
    length_s = sum(segment.duration_s for segment in segments)
    if late := next((stall for stall in stalls if stall.position_s > length_s + 0.001), None):
        cause = f"a stall at {late.position_s:g} s is past the end of the segments, at {length_s:g} s"
        raise InputError(cause, "a position is in media time, without the stalls before it")
    if length_s + sum(stall.duration_s for stall in stalls) > _LONGEST_S:
        raise InputError("the playback is longer than a week", "check that its times are in seconds")
    screen, loss_pct = _screen(data.get("screen"), segments), _percent(data, "loss_pct", "the playback")
    return Playback(str(data.get("id", "")), device, segments, stalls, screen, loss_pct or 0.0)


def playback_json(playback: Playback) -> dict[str, Any]:
    """What `playback_from` reads."""
    return {
        "id": playback.id,
        "device": playback.device,
        "screen": "{}x{}".format(*playback.screen) if playback.screen else "full",
        "loss_pct": playback.loss_pct,
        "segments": [{k: v for k, v in asdict(s).items() if v is not None} for s in playback.segments],
        "stalls": [asdict(stall) for stall in playback.stalls],
    }


def _segment(item: Any, name: str) -> Segment:
    duration_s, kbps, width, height, fps = (
        _number(item, key, name) for key in ("duration_s", "bitrate_kbps", "width", "height", "fps")
    )
    given = str(item.get("codec") or "h264")
    codec = video_codec(given) or column_name(given)
    vmaf, loss_pct = _percent(item, "vmaf", name), _percent(item, "loss_pct", name)
    return Segment(duration_s, kbps, round(width), round(height), fps, _CODECS.get(codec, codec), vmaf, loss_pct)


def _stall(item: Any, name: str) -> Stall:
    position_s, duration_s = _number(item, "position_s", name), _number(item, "duration_s", name)
    if not isinstance(skips := item.get("skips"), bool | None):
        raise InputError(f"`skips` of {name} is {repr(skips)[:40]}", "write true or false, without quotes")
    return Stall(position_s, duration_s, bool(skips))


def _screen(given: Any, segments: Sequence[Segment]) -> tuple[int, int] | None:
    """A playback does not tell what else was on offer, so `native` is the size of its largest segment."""
    try:
        screen = units.screen("full" if given is None else given)
    except ValueError as error:
        raise InputError(f"`screen`: {error.args[0]}", error.args[1]) from None
    if screen == "native":
        return max(((s.width, s.height) for s in segments if s.width * s.height), key=math.prod, default=None)
    return None if isinstance(screen, str) else screen


def _percent(item: Mapping[str, Any], key: str, name: str) -> float | None:
    if (value := item.get(key)) is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 100:
        raise InputError(f"`{key}` of {name} is {repr(value)[:40]}", "write a plain number from 0 to 100")
    return float(value)


def _tidy(data: dict[str, Any]) -> dict[str, Any]:
    """Other keys are ignored, so `Stalls` must not pass for one of them."""
    return {key.strip().lower(): value for key, value in data.items() if value is not None}


def _number(item: Any, key: str, name: str) -> float:
    value = item.get(key) if isinstance(item, Mapping) else None
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < _LARGEST:
        found = "" if value is None else f": {repr(value)[:40]} is not a plain number in range"
        raise InputError(f"{name} has no {key} of 0 or more{found}", _MEND)
    return float(value)


def read_rated(path: Path, scale: str | None = None) -> tuple[list[Playback], list[float], list[str]]:
    """The playbacks, their ratings as MOS, and their sources."""
    found, ratings = read_playbacks(path), []
    for playback, data in found:
        rating = data.get("rating", data.get("mos"))
        if isinstance(rating, bool) or not isinstance(rating, int | float) or not abs(rating) < 1e9:
            raise InputError(f"playback {playback.id} has no `rating`", "add one, on 1–5 or 0–100", str(path))
        if not playback.length_s:
            raise InputError(f"nothing played in playback {playback.id}", "leave it out", str(path))
        ratings.append(float(rating))
    sources = [str(data.get("content", data.get("source", ""))) for _, data in found]
    return [playback for playback, _ in found], as_mos(ratings, scale, path), sources
