"""The kinds of YAML file that users write, so that one given to the wrong command is named for what it is."""

import shlex
from pathlib import Path
from typing import NamedTuple

from testbed.errors import InputError
from testbed.inputs.document import Document, read_document


class _Kind(NamedTuple):
    called: str
    own_keys: tuple[str, ...]
    command: str


_KINDS = {
    "scenario": _Kind("a scenario", ("duration",), "testbed run"),
    "campaign": _Kind("a campaign", ("scenarios",), "testbed campaign run"),
    "study": _Kind("a study", ("design", "sources", "recordings"), "testbed study serve"),
    "inventory": _Kind("an inventory", ("hosts",), "testbed run SCENARIO --inventory"),
}


def mistaken(name: str | Path, found: str, wanted: str) -> InputError:
    mend = f"use: {_KINDS[found].command} {shlex.quote(str(name))}"
    return InputError(f"this is {_KINDS[found].called}, not {_KINDS[wanted].called}", mend, str(name))


def read_as(path: Path, kind: str) -> tuple[Document, str]:
    document, text = read_document(path)
    found = [name for name, row in _KINDS.items() if any(key in document.data for key in row.own_keys)]
    if len(found) == 1 and found != [kind]:
        raise mistaken(path, found[0], kind)
    return document, text
