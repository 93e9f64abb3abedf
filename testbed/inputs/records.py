"""JSON as programs write it: one value, or one after another; and its records as a table."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from testbed.errors import InputError
from testbed.inputs.sheet import Sheet, check_size

_START = re.compile(r'(?:\s*+(?://|#).*+)*+\s*(\{|\[\s*([\[{\]/]|"?[-+0-9.eE]+"?\s*(,|\]\s*\Z)))')
_SPACE = re.compile(r"\s*")
_MAX_DEPTH = 4
_SYNTAX_FIX = (
    "check the commas, double quotes and brackets there; JSON has no comments and no comma after the last item"
)
Pairs = list[tuple[str, Any]]


def is_json(text: str) -> bool:
    """Returns whether the text is meant as JSON. After a comment it still is, so that the parser names that line."""
    return bool(_START.match(text))


def json_values(
    text: str, source: str, hook: Callable[[Pairs], Any] | None = None, unlisted: bool = False
) -> Iterator[tuple[int, Any]]:
    """Yields each top-level value with its line. With `unlisted`, the items of a top-level list take its place.

    `hook` builds each object from its pairs. Without one, a key that has two values is refused.
    """
    reader = _Reader(text, json.JSONDecoder(object_pairs_hook=hook or _without_duplicates))
    try:
        while reader.peek():
            if unlisted and reader.take("["):
                yield from reader.items()
            else:
                yield reader.value()
    except json.JSONDecodeError as error:
        cause = f"not valid JSON: {error.msg.removesuffix(' at')} at column {error.colno}"
        if error.pos >= len(text.rstrip()):
            raise InputError(
                "the JSON ends too early", "check that the file is whole", f"{source}:{error.lineno}"
            ) from None
        raise InputError(cause, _SYNTAX_FIX, f"{source}:{error.lineno}") from None
    except (ValueError, RecursionError):
        cause = "the JSON is nested too deeply, or has too long a number"
        raise InputError(cause, "check that it is the right file", f"{source}:{reader.line}") from None
    except InputError as error:
        raise InputError(error.cause, error.mend, f"{source}:{reader.line}") from None


class _Reader:
    """Decodes one value at a time. `line` is that on which the latest value begins."""

    def __init__(self, text: str, decoder: json.JSONDecoder) -> None:
        self.line = 1
        self._text = text
        self._decoder = decoder
        self._position = 0
        self._counted = 0

    def peek(self) -> str:
        """Skips white space, and returns the next character, or nothing at the end."""
        if space := _SPACE.match(self._text, self._position):
            self._position = space.end()
        return self._text[self._position : self._position + 1]

    def take(self, character: str) -> bool:
        if self.peek() != character:
            return False
        self._position += 1
        return True

    def value(self) -> tuple[int, Any]:
        self.peek()
        self.line += self._text.count("\n", self._counted, self._position)
        self._counted = self._position
        value, self._position = self._decoder.raw_decode(self._text, self._position)
        return self.line, value

    def items(self) -> Iterator[tuple[int, Any]]:
        """Yields the values of a list whose opening bracket has been taken."""
        if self.take("]"):
            return
        yield self.value()
        while self.take(","):
            yield self.value()
        if not self.take("]"):
            raise json.JSONDecodeError("Expecting ',' delimiter", self._text, self._position)


def _without_duplicates(pairs: Pairs) -> dict[str, Any]:
    data = dict(pairs)
    if len(data) < len(pairs):
        for key, value in pairs:
            if value is not data[key] and value != data[key]:
                raise InputError(f"`{key[:40]}` is given twice", "keep one of them")
    return data


def sheet_of_json(values: Sequence[Any], source: str) -> Sheet:
    """A row for each record, numbered from 1, and a column for each key. What is nested is named `key.inner`."""
    records = [dict(_flat(record, "", 0)) for record in (_records(values[0], 0) if len(values) == 1 else values)]
    header = list(dict.fromkeys(name for record in records for name in record))
    check_size(len(header), len(records), source)
    rows = [(number, [record.get(name, "") for name in header]) for number, record in enumerate(records, 1)]
    return Sheet(["" if name.isdigit() else name for name in header], rows, source, "record")


def _records(value: Any, depth: int) -> list[Any]:
    """A list; or of an object, its lists as columns, the longest list within it, or else itself."""
    if not isinstance(value, dict) or depth > _MAX_DEPTH:
        return value if isinstance(value, list) else [value]
    lists = {key: item for key, item in value.items() if isinstance(item, list) and item}
    if len(set(map(len, lists.values()))) == 1 and not any(isinstance(item[0], dict | list) for item in lists.values()):
        return [dict(zip(lists, cells, strict=True)) for cells in zip(*lists.values(), strict=True)]
    inner = [found for item in value.values() if isinstance(item, dict) and len(found := _records(item, depth + 1)) > 1]
    return max([*lists.values(), *inner], key=len, default=[value])


def _flat(value: Any, name: str, depth: int) -> Iterator[tuple[str, str]]:
    if not isinstance(value, dict | list):
        yield name, "" if value is None else str(value).strip()
    elif depth < _MAX_DEPTH:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _flat(item, f"{name}.{key}" if name else str(key).strip(), depth + 1)
