"""JSON as programs write it: one value, or one after another; and its records as a table."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from testbed.errors import InputError
from testbed.inputs.sheet import Sheet, check_size

_START = re.compile(r'(?:\s*+(?://|#).*+)*+\s*(\{|\[\s*([\[{\]/]|"?[-+0-9.eE]+"?\s*(,|\]\s*\Z)))')
_BETWEEN = re.compile(r"[\s,]*")
_BETWEEN_ITEMS = re.compile(r"[\s,\[\]]*")
# A text; or what people add to JSON: a comment, or a comma after the last item.
_TEXT_OR_SPARE = re.compile(r'("(?:[^"\\\n]|\\.)*+"?)|(?://|#).*|,(?=\s*+[\]}])')
_MAX_DEPTH = 4
# What the text holds where the parser stops, the cause, and the mend.
_SLIPS = (
    (r"/\*", "it holds a comment", "remove it, or begin its lines with //"),
    (r"['‘’“”„]", "a text is not in plain double quotes", 'write "text"'),
    (r"(True|False|None)\b", "it holds a word of Python's", "write true, false or null"),
    (r"[0-9]+\s*[,}]", "a number has a decimal comma or a leading zero", "write it as 2.5"),
    (r"\s*\Z", "it ends too early", "check that the file is whole, and its brackets closed"),
)


def is_json(text: str) -> bool:
    return bool(_START.match(text))


def json_values(
    text: str, source: str, hook: Callable[[list[tuple[str, Any]]], Any] | None = None, unlisted: bool = False
) -> Iterator[tuple[int, Any]]:
    """Each value at the top, with its line. With `unlisted`, the items of lists there take their place."""
    decoder, between = json.JSONDecoder(object_pairs_hook=hook), _BETWEEN_ITEMS if unlisted else _BETWEEN
    at, counted, line = 0, 0, 1
    if re.search(r"//|#|,\s*+[\]}]", text):
        text = _TEXT_OR_SPARE.sub(r"\1", _TEXT_OR_SPARE.sub(r"\1", text))
    while (at := between.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        line, counted = line + text.count("\n", counted, at), at
        try:
            value, at = decoder.raw_decode(text, at)
        except json.JSONDecodeError as error:
            slips = (slip[1:] for slip in _SLIPS if re.compile(slip[0]).match(text, error.pos))
            cause, mend = next(slips, (error.msg.lower(), "check the commas, quotes and brackets there"))
            raise InputError(f"not JSON: {cause}", mend, f"{source}:{error.lineno}") from None
        except (ValueError, RecursionError):
            cause = "the JSON is nested too deeply, or has too long a number"
            raise InputError(cause, "check that it is the right file", f"{source}:{line}") from None
        except InputError as error:
            raise InputError(error.cause, error.mend, f"{source}:{line}") from None
        yield line, value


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
