"""Redacts what a run left, before it joins the results: its record, and what programs wrote as text."""

import os
from dataclasses import replace
from pathlib import Path

from testbed.engines.job import Job
from testbed.network.topology import SERVER
from testbed.redaction import logs
from testbed.results.problems import Problem
from testbed.results.run import RunRecord
from testbed.scenario.secrets import redacted_data

_MOST_NAMED = 10


def redacted(job: Job, record: RunRecord) -> RunRecord:
    """Rewrite the run's files, and return its record without secrets. Events were redacted as they were written."""
    redactor = job.redactor()
    if job.plan.settings.commands:
        redactor.add_environment(os.environ)
    outputs = _outputs(job)
    for path in outputs:
        with path.open("rb") as file:
            logs.learn_from(file, redactor)
    changed = [path for path in outputs if logs.redact_file(path, redactor)]
    # Logs are expected to change. Any other file may be data.
    if names := [str(path.relative_to(job.folder.path)) for path in changed if path.suffix != ".log"]:
        text = f"possible secrets were redacted in {', '.join(sorted(names)[:_MOST_NAMED])}"
        record = record.with_warnings([Problem("output_redacted", text)])
    outcomes = {name: {**one, "cause": redactor.redact(one["cause"])} for name, one in record.outcomes.items()}
    return replace(
        record,
        problems=[redactor.redact(text) for text in record.problems],
        warnings=[redactor.redact(text) for text in record.warnings],
        outcomes=outcomes,
        commands=redacted_data(record.commands, redactor.redact),
    )


def _outputs(job: Job) -> list[Path]:
    """Each program's output and errors, and the text files that a command wrote into `$out`."""
    settings = job.plan.settings
    commands = {client.name: client.command for client in settings.clients}
    commands[SERVER] = settings.server.command
    paths = []
    for name, command in commands.items():
        files = job.folder.host(name)
        streams = (files.stdout, files.stderr)
        for path in files.path.rglob("*") if command else streams:
            is_own_file = path.is_file() and not path.is_symlink() and path != files.events
            if is_own_file and (path in streams or logs.is_text(path)):
                paths.append(path)
    return paths
