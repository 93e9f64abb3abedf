"""What the shell offers for an argument."""

from collections.abc import Callable
from typing import Literal

import click
from click.shell_completion import CompletionItem

from testbed.scenario.models import MODELS

Complete = Callable[[click.Context, click.Parameter, str], list[CompletionItem]]


def file_or_shipped(kind: Literal["scenario", "campaign", "study"]) -> Complete:
    """The shell lists files by itself, and then drops all else. So files are offered where no shipped name fits."""

    def complete(_context: click.Context, _parameter: click.Parameter, typed: str) -> list[CompletionItem]:
        from pathlib import Path

        from testbed.scenario.shipped_files import shipped

        if not (names := [name for name in shipped(kind) if name.startswith(typed)]):
            return [CompletionItem(typed, type="file")]
        here = [path.name for path in Path().iterdir() if path.name.startswith(typed)]
        return [CompletionItem(name) for name in (*names, *sorted(n for n in here if n.endswith((".yaml", ".yml"))))]

    return complete


def model(_context: click.Context, _parameter: click.Parameter, typed: str) -> list[CompletionItem]:
    return [CompletionItem(name) for name in MODELS if name.startswith(typed)]
