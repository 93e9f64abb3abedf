"""The optional libraries, and the one command that installs what is missing."""

import importlib.util
import shlex
import sys
from typing import Literal

from testbed.errors import MachineError

Extra = Literal["browser", "cluster", "study"]
# What each is for, and its modules.
EXTRAS: dict[Extra, tuple[str, tuple[str, ...]]] = {
    "browser": ("a player in a browser", ("playwright",)),
    "cluster": ("a cluster", ("distributed",)),
    "study": ("keeping votes", ("sqlalchemy", "pymysql")),
}


def require(extra: Extra) -> None:
    """The mend names this very Python and the libraries themselves, so it works however the product was installed."""
    purpose, modules = EXTRAS[extra]
    if not all(map(importlib.util.find_spec, modules)):
        from importlib.metadata import requires

        listed = (line.partition(";") for line in requires("qoe-testbed") or ())
        wanted = [name.strip() for name, _, marker in listed if marker.replace('"', "'").endswith(f"== '{extra}'")]
        words = [sys.executable, "-m", "pip", "install", *wanted]
        raise MachineError(f"{purpose} needs the extra `{extra}`", f"run: {shlex.join(words)}")
