"""Takes a scenario's secrets out of what its run left: the record, the events, and what programs wrote as text."""

import json
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from testbed.engines.job import Job
from testbed.hiding import hide
from testbed.network.topology import SERVER
from testbed.results.run import RunRecord
from testbed.scenario.secrets import hidden_in

_SNIFFED_BYTES = 8192


def redacted(job: Job, record: RunRecord) -> RunRecord:
    if not (known := job.secrets):
        return record
    settings = job.plan.settings
    for name, command in ((SERVER, settings.server.command), *((c.name, c.command) for c in settings.clients)):
        files = job.folder.host(name)
        for path in {files.stdout, files.stderr, *(files.path.rglob("*") if command else ())} - {files.events}:
            if path.is_file() and not path.is_symlink() and (path in (files.stdout, files.stderr) or _is_text(path)):
                _rewrite(path, known, False)
        if files.events.exists():
            _rewrite(files.events, known, True)
    problems, warnings = ([hide(text, known) for text in texts] for texts in (record.problems, record.warnings))
    outcomes = {name: outcome | {"cause": hide(outcome["cause"], known)} for name, outcome in record.outcomes.items()}
    commands = hidden_in(record.commands, known)
    return replace(record, problems=problems, warnings=warnings, outcomes=outcomes, commands=commands)


def _is_text(path: Path) -> bool:
    with path.open("rb") as file:
        return b"\0" not in file.read(_SNIFFED_BYTES)


def _rewrite(path: Path, known: Collection[str], events: bool) -> None:
    unfinished, how = path.with_name(f".{path.name}.part"), {"encoding": "utf-8", "errors": "surrogateescape"}
    with path.open(newline="", **how) as old, unfinished.open("w", newline="", **how) as new:  # type: ignore[call-overload]
        new.writelines(_event(line, known) if events else hide(line, known) for line in old)
    unfinished.replace(path)


def _event(line: str, known: Collection[str]) -> str:
    """Only addresses and sentences change, so that a password such as `video` leaves the events readable."""
    try:
        event: dict[str, Any] = json.loads(line)
    except ValueError:
        return hide(line, known)
    free = {key: hide(text, known) for key, text in event.items() if isinstance(text, str) and {*text} & {*" /?"}}
    return line if free.items() <= event.items() else json.dumps(event | free) + "\n"
