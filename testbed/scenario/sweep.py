"""Fills swept values into a scenario, once for each combination."""

import hashlib
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from itertools import product
from typing import Any

from testbed.errors import nearest
from testbed.inputs import units
from testbed.inputs.document import Document, Key, as_written
from testbed.scenario.file_set import FileSet, SweptFile

MAX_CONDITIONS = 100_000
MAX_RUNS = 1_000_000
# Of all conditions together, written out.
MAX_CHARACTERS = 50_000_000
# Filled in when a command starts.
LATE_NAMES = ("server", "url", "out")
# So is this, unless a swept value has its name.
HOST = "host"
VARIABLE = re.compile(r"\$(?:(\$)|([^\W\d]\w*)|\{((?:env:)?\w+)\})")
# So begins the name of a variable that holds a secret.
ENV = "env:"
_DOLLAR = re.compile(rf"{VARIABLE.pattern}|\$")
_MAX_NESTING = 3
_MAX_FILE_LABEL = 48
_UNSWEPT = ("name", "repeat", "expect", "models")


@dataclass
class Point:
    """One combination. `origins` maps each place that took a whole swept value to where that value was typed.

    `files` has the values that come from a set of files.
    """

    values: dict[str, str]
    files: dict[str, SweptFile]
    data: dict[str, Any] = field(default_factory=dict)
    origins: dict[Key, Key] = field(default_factory=dict)

    def origin(self, key: Key) -> Key:
        for length in range(len(key), 0, -1):
            if key[:length] in self.origins:
                return self.origins[key[:length]] + key[length:]
        return key

    @property
    def label(self) -> str:
        """The swept values in a form that is safe in a file name on any system."""
        return "_".join(
            f"{name}-{_safe_file(value) if name in self.files else _safe(value)}" for name, value in self.values.items()
        )


def expand(document: Document, sets: Mapping[str, FileSet]) -> Iterator[Point]:
    axes = _axes(document, sets)
    body = {key: value for key, value in document.data.items() if key != "sweep"}
    _check_size(document, axes, body, sets)
    for choice in product(*(enumerate(values) for values in axes.values())):
        chosen = dict(zip(axes, choice, strict=True))
        files = {name: found.files[chosen[name][0]] for name, found in sets.items()}
        values = {name: as_written(value) for name, (_, value) in chosen.items()}
        point = Point(values | {name: file.label for name, file in files.items()}, files)
        used: set[str] = set()
        point.data = _fill(body, (), chosen, point, used, document)
        if unused := [name for name in axes if name not in used]:
            raise document.error(
                ("sweep", unused[0]), "nothing uses this value", f"write ${unused[0]} where it belongs"
            )
        yield point


def _axes(document: Document, sets: Mapping[str, FileSet]) -> dict[str, list[Any]]:
    sweep = document.data.get("sweep") or {}
    if not isinstance(sweep, dict):
        raise document.error(("sweep",), "expected names with lists of values", "write rate: [400kbit, 800kbit]")
    axes = {name: values if isinstance(values, list) else [values] for name, values in sweep.items()}
    axes |= {name: [file.path for file in found.files] for name, found in sets.items()}
    for name, values in axes.items():
        key = ("sweep", name)
        if not re.fullmatch(r"[^\W\d]\w{0,39}", name) or name in LATE_NAMES:
            mend = "use letters, digits and _, and not " + ", ".join(LATE_NAMES)
            raise document.error(key, "this cannot be the name of a swept value", mend)
        if not values or None in values:
            raise document.error(key, "a value is missing", "list them, such as [400kbit, 800kbit]")
        seen = set()
        for index, written in enumerate(map(as_written, values)):
            if written in seen:
                raise document.error((*key, index), f"'{written}' is listed twice", "for repeats, use `repeat`")
            seen.add(written)
    return axes


def _check_size(
    document: Document, axes: dict[str, list[Any]], body: dict[str, Any], sets: Mapping[str, FileSet]
) -> None:
    """By arithmetic, before anything is written out."""
    if (conditions := math.prod(map(len, axes.values()))) > MAX_CONDITIONS:
        raise document.error(("sweep",), f"more than {MAX_CONDITIONS} combinations", "sweep fewer values")
    with suppress(ValueError):
        if conditions > 1 and conditions * units.integer(body.get("repeat") or "1") > MAX_RUNS:
            raise document.error(("repeat",), f"more than {MAX_RUNS} runs", "lower `repeat`, or sweep fewer values")

    def size(value: Any, outer: frozenset[str]) -> int:
        text = as_written(value)
        names = Counter(found[2] or found[3] for found in VARIABLE.finditer(text))
        return len(text) + sum(count * largest(name, outer) for name, count in names.items() if name in axes)

    @cache
    def largest(name: str, outer: frozenset[str]) -> int:
        if len(outer) > _MAX_NESTING:
            raise document.error(
                ("sweep", name), f"swept values hold one another over {_MAX_NESTING} deep", "use fewer"
            )
        if name in outer:
            return 0
        return max(len(value) if name in sets else size(value, outer | {name}) for value in axes[name])

    if conditions * size(body, frozenset()) > MAX_CHARACTERS:
        cause = f"written out, the conditions come to more than {MAX_CHARACTERS // 10**6} MB"
        raise document.error(("sweep",), cause, "sweep fewer values, or split the scenario")


def _fill(
    value: Any, key: Key, chosen: dict[str, tuple[int, Any]], point: Point, used: set[str], document: Document
) -> Any:
    if isinstance(value, dict):
        return {name: _fill(item, (*key, name), chosen, point, used, document) for name, item in value.items()}
    if isinstance(value, list):
        return [_fill(item, (*key, index), chosen, point, used, document) for index, item in enumerate(value)]
    if value is None or "$" not in value:
        return value
    # Such a setting is filled in a second time when the run starts, so its dollar signs stay doubled until then.
    late = _is_filled_at_run_time(key)

    def swept_value(name: str, target: Point) -> Any:
        """Returns the value as if it had been typed in this place."""
        if name.startswith(ENV):
            cause = "only server.url, pages and commands take values from the environment"
            raise document.error(point.origin(key), cause, "use --set")
        if name not in chosen:
            names = [*chosen, *LATE_NAMES, HOST] if late else list(chosen)
            mend = nearest(name, names) if names else "add it under `sweep`"
            cause = f"${name} is not a swept value"
            if re.search(rf"://[^\s/]*\${re.escape(name)}[^\s/]*@", value):
                cause = "the login has a $ that begins no swept value"
            raise document.error(point.origin(key), cause, f"{mend} (a dollar sign is written $$)")
        if key[0] in _UNSWEPT:
            raise document.error(key, "this cannot be swept", "it is the same for all runs of a scenario")
        used.add(name)
        _, swept = chosen[name]
        if name in point.files:
            return swept.replace("$", "$$") if late else swept
        others = {other: choice for other, choice in chosen.items() if other != name}
        return _fill(swept, key, others, target, used, document)

    def replace(match: re.Match[str]) -> str:
        name = match[2] or match[3]
        if match[1]:
            return "$$" if late else "$"
        if late and name not in chosen and (name in (*LATE_NAMES, HOST) or name.startswith(ENV)):
            return _delimited(match) if value.startswith("$", match.end()) else match[0]
        # Only a whole value has the origin of a swept one, so this one's origins are not kept.
        text = as_written(swept_value(name, Point(point.values, point.files)))
        return _DOLLAR.sub(_delimited, text) if late else text

    whole = VARIABLE.fullmatch(value)
    if whole and (name := whole[2] or whole[3]) in chosen:
        point.origins[key] = ("sweep", name, chosen[name][0])
        return swept_value(name, point)
    return VARIABLE.sub(replace, value)


def _is_filled_at_run_time(key: Key) -> bool:
    if key[0] == "server":
        setting = key[1:2]
    elif key[0] == "clients":
        setting = key[2:3]
    else:
        return False
    return setting in (("url",), ("command",)) or (setting == ("page",) and key[-1] != "file")


def _delimited(match: re.Match[str]) -> str:
    """Returns a variable, or a dollar sign, in the form that cannot merge with the text after it."""
    name = match[2] or match[3]
    return f"${{{name}}}" if name else "$$"


def _safe_file(label: str) -> str:
    """Its end, where the names of a set differ. Two that come out alike are told apart later."""
    return re.sub(r"[^\w.]+", "-", unicodedata.normalize("NFC", label))[-_MAX_FILE_LABEL:].strip("-.")


def _safe(value: str) -> str:
    plain = value.replace("%", "pct")
    if re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9.-]{0,23}", plain) and "pct" not in value:
        return plain
    stem = re.sub(r"[^A-Za-z0-9.]+", "-", plain.rpartition("/")[2] or plain).strip("-.")[:16]
    return f"{stem}-{hashlib.sha256(value.encode()).hexdigest()[:8]}"
