"""Users' own classes and functions. Reading a scenario only looks at their files; a run imports them."""

import ast
from pathlib import Path
from typing import Any

from testbed.errors import nearest
from testbed.inputs.document import Key
from testbed.inputs.fields import MisfitError, Plugin

KEYS = ("policy", "abr")


def spell_out(data: Any) -> None:
    """Turn each `mine.py:Name` of a scenario's data into a mapping, so that its file is a path like any other."""
    for key, value in data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ():
        if key in KEYS and isinstance(value, str) and ":" in value:
            place, _, name = map(str.strip, value.rpartition(":"))
            data[key] = {"file" if place.endswith(".py") else "module": place, "class": name}
        else:
            spell_out(value)


def check_plugin(key: Key, plugin: str | Plugin) -> None:
    if isinstance(plugin, str) or not plugin.file:
        return
    nodes = list(ast.walk(parsed_file(key, plugin.file)))
    classes = [node.name for node in nodes if isinstance(node, ast.ClassDef)]
    imported = [node.asname or node.name for node in nodes if isinstance(node, ast.alias)]
    if plugin.name not in classes + imported:
        raise MisfitError(
            key, f"{Path(plugin.file).name} defines no class {plugin.name}", nearest(plugin.name, classes)
        )


def parsed_file(key: Key, path: str) -> ast.Module:
    try:
        return ast.parse(Path(path).read_bytes())
    except (OSError, SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise MisfitError(key, f"{Path(path).name} cannot be read as Python: {error}", "mend it") from None
