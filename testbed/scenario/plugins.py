"""Users' own classes and functions. Reading a scenario only looks at their files; a run imports them."""

import ast
import importlib
import os
import random
import sys
import zlib
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from testbed.errors import InputError, nearest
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
    classes = [node.name for node in ast.walk(parsed_file(key, plugin.file)) if isinstance(node, ast.ClassDef)]
    if plugin.name not in classes:
        raise MisfitError(
            key, f"{Path(plugin.file).name} defines no class {plugin.name}", nearest(plugin.name, classes)
        )


def parsed_file(key: Key, path: str) -> ast.Module:
    try:
        return ast.parse(Path(path).read_bytes())
    except (OSError, SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise MisfitError(key, f"{Path(path).name} cannot be read as Python: {error}", "mend it") from None


def load_function(path: str, name: str) -> Any:
    try:
        return getattr(_from_file(path), name)
    except Exception as error:
        raise InputError(f"cannot use the function {name}: {type(error).__name__}: {error}", "mend it", path) from None


def load_class(plugin: Plugin, method: str) -> Any:
    try:
        module = _from_file(plugin.file) if plugin.file else importlib.import_module(plugin.module or "")
        getattr(found := getattr(module, plugin.name), method)
    except Exception as error:
        cause = f"cannot use the class {plugin.name}: {type(error).__name__}: {error}"
        raise InputError(cause, f"it needs a method `{method}`", plugin.file or plugin.module or "") from None
    return found


def start_afresh(seed: int) -> None:
    """For a process that makes one run after another: nothing that a user's file keeps or draws reaches the next."""
    import numpy as np

    _executed.cache_clear()
    random.seed(seed)
    np.random.seed(seed % 2**32)


def _from_file(path: str) -> ModuleType:
    return _executed(path, Path(path).read_bytes())


@cache
def _executed(path: str, source: bytes) -> ModuleType:
    """Dataclasses look their module up by name."""
    name = f"_testbed_plugin_{zlib.crc32(os.fsencode(path))}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = path
    exec(compile(source, path, "exec"), vars(module))
    return module
