"""What does a viewer see when the network does this?

The names here are the whole Python API, described in docs/python.md. Every module beneath is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from testbed.errors import Error, InputError, MachineError

if TYPE_CHECKING:
    from testbed.api import load_scenario, open_results, run, score_playback

__all__ = ["Error", "InputError", "MachineError", "load_scenario", "open_results", "run", "score_playback"]


def __getattr__(name: str) -> Any:
    """The functions load on first use, which keeps `testbed --help` quick."""
    if name not in __all__:
        raise AttributeError(f"module 'testbed' has no attribute '{name}'")
    return getattr(import_module("testbed.api"), name)


def __dir__() -> list[str]:
    return __all__
