"""`--set key.path=value`."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.inputs.document import Document, Key, parse_document
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import default_flow_name

_DEFAULT_CLIENT = Client.model_fields["name"].default


@dataclass(frozen=True, slots=True)
class Override:
    """`text` is key.path=value, typed at `origin`. A path in it is relative to `folder`."""

    text: str
    origin: str
    folder: Path

    @classmethod
    def typed(cls, text: str) -> "Override":
        return cls(text, f"--set {text}", Path.cwd())

    @classmethod
    def of(cls, path: str, value: Any, origin: str, folder: Path) -> "Override":
        return cls(f"{path}={json.dumps(value, ensure_ascii=False)}", origin, folder)


def apply_override(document: Document, override: Override) -> None:
    """Set one value. An item of a list is named by its position, from 0, or by its name, given or default."""
    origin = override.origin
    path, equals, text = override.text.partition("=")
    parts = path.strip().split(".")
    if not equals or not all(parts):
        raise InputError("an override needs a key and a value", "write key.path=value, such as duration=30s", origin)
    value = parse_document(text, origin, numbered=False).data
    if parts[0] == "clients" and len(parts) > 1 and not document.data.get("clients"):
        document.data["clients"] = [{"name": _DEFAULT_CLIENT}]
    key: Key = ()
    holder = document.data
    for depth, part in enumerate(parts):
        step = _step(holder, part, key, origin)
        key = (*key, step)
        if depth == len(parts) - 1:
            holder[step] = value
        elif isinstance(holder, dict) and holder.get(step) is None:
            holder[step] = {}
            document.copy_origins(key, origin)
        holder = holder[step]
    document.copy_origins(key, origin)


def _step(holder: Any, part: str, key: Key, origin: str) -> str | int:
    path = ".".join(map(str, key))
    if isinstance(holder, dict):
        return part
    if not isinstance(holder, list):
        raise InputError(f"{path} is one value, so it has no '{part}'", f"set {path} itself", origin)
    names = [_name_of(item, position, key) for position, item in enumerate(holder)]
    if part in names:
        return names.index(part)
    if part.isdecimal() and int(part) < len(holder):
        return int(part)
    fix = f"name one by its position, such as {path}.0"
    if known := [name for name in names if name]:
        fix += f", or by its name: {', '.join(known)}"
    raise InputError(f"{path} has no item '{part}'", fix, origin)


def _name_of(item: Any, position: int, list_key: Key) -> str | None:
    """Returns the name that an item of a list has in the results."""
    if not isinstance(item, dict):
        return None
    if item.get("name"):
        return str(item["name"])
    if list_key == ("clients",):
        return str(_DEFAULT_CLIENT)
    if list_key == ("cross_traffic",):
        return default_flow_name(str(item.get("protocol")).lower(), position + 1)
    return None
