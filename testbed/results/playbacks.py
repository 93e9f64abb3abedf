"""Playbacks that users hand us."""

import difflib
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from testbed.errors import InputError, nearest
from testbed.inputs import units
from testbed.inputs.records import json_values
from testbed.inputs.table import column_name, could_be_thousands, to_number
from testbed.inputs.text import read_text
from testbed.protocols.presentation import video_codec
from testbed.quality.playback import DEVICES, Playback, Segment, Stall
from testbed.results.ratings import Tell, as_mos

_CODECS = {"hevc": "h265", "x265": "h265", "avc": "h264", "x264": "h264"}
_LARGEST = 1e9
_LONGEST_S = 7 * 86_400
_MAX_FILE_BYTES = 200 * 10**6
# The optional keys, by what holds them.
_OF_PLAYBACK = ("stalls", "device", "screen", "loss_pct", "vmaf_vs_sent")
_OF_SEGMENT = ("codec", "vmaf", "vmaf_vs_sent", "loss_pct", "bars_pct")
_OF_STALL = ("skips", "seek")
_OPTIONAL = (*_OF_PLAYBACK, *_OF_SEGMENT, *_OF_STALL)
_REQUIRED = ("segments", "duration_s", "bitrate_kbps", "width", "height", "fps", "position_s")
_KEYS = {column_name(key): key for key in (*_OPTIONAL, *_REQUIRED)}
_MEND = "see the playback format in docs/results.md"


def read_playbacks(path: Path) -> list[tuple[Playback, Mapping[str, Any]]]:
    """One object, a list, or one to a line; each with all its keys. One without an id is named by its place."""
    found: list[tuple[Playback, Mapping[str, Any]]] = []
    for line, value in json_values(read_text(path, _MAX_FILE_BYTES), str(path), _tidy, unlisted=True):
        wrapped = value.get("playbacks") if isinstance(value, dict) and "segments" not in value else None
        for data in wrapped if isinstance(wrapped, list) else [value]:
            try:
                playback = playback_from(data)
                _check_ignored_keys(data)
            except InputError as error:
                raise InputError(error.cause, error.mend, f"{path}:{line}") from None
            found.append((replace(playback, id=playback.id or str(len(found) + 1)), data))
    if not found:
        raise InputError("the file holds no playback", _MEND, str(path))
    return found


def _check_ignored_keys(data: Mapping[str, Any]) -> None:
    """Refuses a key that would be ignored although it seems meant to change the score."""
    _check_spelling(data, _OF_PLAYBACK, "the playback")
    for number, stall in enumerate(data.get("stalls", ()), 1):
        _check_spelling(stall, _OF_STALL, f"stall {number}")
    for number, segment in enumerate(data["segments"], 1):
        _check_spelling(segment, _OF_SEGMENT, f"segment {number}")
        for key in _OF_PLAYBACK:
            if segment.get(key) and key not in _OF_SEGMENT and key not in data:
                raise InputError(f"`{key}` is not read in segment {number}", "move it up, beside `segments`")
    for key in _OF_SEGMENT:
        if data.get(key) and key not in _OF_PLAYBACK and any(key not in segment for segment in data["segments"]):
            raise InputError(f"`{key}` is not read beside `segments`", "give it in each segment, or remove it")
    for key, value in data.items():
        if "stalls" not in data and key != "segments" and _is_list_of_stalls(value):
            raise _misspelt(key, "stalls", "the playback")


def _check_spelling(item: Mapping[str, Any], optional: tuple[str, ...], name: str) -> None:
    for key, value in item.items():
        if value and (meant := _meant(key, optional)) and meant not in item:
            raise _misspelt(key, meant, name)


def _is_list_of_stalls(value: Any) -> bool:
    return isinstance(value, list) and any(isinstance(item, dict) and "position_s" in item for item in value)


def _misspelt(key: str, meant: str, name: str) -> InputError:
    fix = f"write `{meant}`; if it means something else, give `{meant}` too, or remove it"
    return InputError(f"{name} has `{key[:40]}`, which is not read, and no `{meant}`", fix)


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
    if (damage := _percent(data, "vmaf_vs_sent", "the playback")) is not None:
        segments = tuple(replace(s, vmaf_vs_sent=damage) if s.vmaf_vs_sent is None else s for s in segments)
    loss_pct = _percent(data, "loss_pct", "the playback") or 0.0
    return Playback(str(data.get("id", "")), device, segments, stalls, _screen(data.get("screen")), loss_pct)


def playback_json(playback: Playback) -> dict[str, Any]:
    """What `playback_from` reads."""
    return {
        "id": playback.id,
        "device": playback.device,
        "screen": units.size_text(playback.screen),
        "loss_pct": playback.loss_pct,
        "segments": [{k: v for k, v in asdict(s).items() if v is not None} for s in playback.segments],
        "stalls": [_stall_json(stall) for stall in playback.stalls],
    }


def _stall_json(stall: Stall) -> dict[str, Any]:
    return {key: value for key, value in asdict(stall).items() if key != "seek" or value}


def _segment(item: Any, name: str) -> Segment:
    duration_s, kbps, width, height, fps = (
        _number(item, key, name) for key in ("duration_s", "bitrate_kbps", "width", "height", "fps")
    )
    given = str(item.get("codec") or "h264")
    codec = video_codec(given) or column_name(given)
    measured = {key: _percent(item, key, name) for key in ("vmaf", "loss_pct", "vmaf_vs_sent", "bars_pct")}
    return Segment(duration_s, kbps, round(width), round(height), fps, _CODECS.get(codec, codec), **measured)


def _stall(item: Any, name: str) -> Stall:
    position_s, duration_s = _number(item, "position_s", name), _number(item, "duration_s", name)
    return Stall(position_s, duration_s, _flag(item, "skips", name), _flag(item, "seek", name))


def _flag(item: Mapping[str, Any], key: str, name: str) -> bool:
    value = item.get(key)
    if isinstance(value, str):
        value = {"true": True, "false": False}.get(value.strip().lower(), value)
    if not isinstance(value, bool | None):
        raise InputError(f"`{key}` of {name} is {repr(value)[:40]}", "write true or false")
    return bool(value)


def _screen(given: Any) -> tuple[int, int]:
    try:
        return units.screen("full" if given is None else given)
    except ValueError as error:
        raise InputError(f"`screen`: {error.args[0]}", error.args[1]) from None


def _percent(item: Mapping[str, Any], key: str, name: str) -> float | None:
    if (given := item.get(key)) is None:
        return None
    if (value := _numeric(given, f"`{key}` of {name}")) is None or not 0 <= value <= 100:
        raise InputError(f"`{key}` of {name} is {repr(given)[:40]}", "write a plain number from 0 to 100")
    return value


def _tidy(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Other keys are ignored, so `Stalls` or `lossPct` must not pass for one of them."""
    data: dict[str, Any] = {}
    for key, value in ((_spelt(key), value) for key, value in pairs if value not in (None, "")):
        if key in _KEYS.values() and data.get(key, value) is not value and data[key] != value:
            raise InputError(f"`{key}` is given twice", "keep one of them")
        data[key] = value
    return data


@lru_cache(maxsize=1024)
def _spelt(key: str) -> str:
    return _KEYS.get(column_name(key), key.strip().lower())


@lru_cache(maxsize=1024)
def _meant(key: str, optional: tuple[str, ...]) -> str | None:
    """Returns the optional key that this one nearly is. Without a required one there is an error anyway."""
    if f"{key}_pct" in optional:
        return f"{key}_pct"
    return next(iter(difflib.get_close_matches(key[:40], optional, 1, 0.8)), None)


def _numeric(value: Any, what: str) -> float | None:
    """A number, which a spreadsheet's export may have put in quotes."""
    if isinstance(value, str):
        if "," in value and could_be_thousands(value.strip()):
            raise InputError(
                f"{what} is '{value}', whose comma could mark thousands or decimals", "write a plain number"
            )
        value = to_number(value.strip())
    return (
        float(value)
        if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < _LARGEST
        else None
    )


def _number(item: Any, key: str, name: str) -> float:
    given = item.get(key) if isinstance(item, Mapping) else None
    if (value := _numeric(given, f"`{key}` of {name}")) is None or value < 0:
        found = "" if given is None else f": {repr(given)[:40]} is not a plain number in range"
        raise InputError(f"{name} has no {key} of 0 or more{found}", _MEND)
    return value


def read_rated(
    path: Path, scale: str | None = None, tell: Tell = lambda _: None
) -> tuple[list[Playback], list[float], list[str]]:
    """The playbacks, their ratings as MOS, and their sources."""
    found, ratings = read_playbacks(path), []
    for playback, data in found:
        if (rating := _numeric(data.get("rating", data.get("mos")), f"the rating of playback {playback.id}")) is None:
            raise InputError(f"playback {playback.id} has no `rating`", "add one, as a number", str(path))
        if not playback.length_s:
            raise InputError(f"nothing played in playback {playback.id}", "leave it out", str(path))
        ratings.append(rating)
    sources = [str(data.get("content", data.get("source", ""))) for _, data in found]
    return [playback for playback, _ in found], as_mos(ratings, scale, path, tell), sources
