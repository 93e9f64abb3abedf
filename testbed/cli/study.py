"""testbed study"""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from testbed import extras
from testbed.cli import completion, options
from testbed.errors import InputError

if TYPE_CHECKING:
    from testbed.study.loading import StudyFile

_out = click.option("--out", type=options.PATH, metavar="DIR", help="The study's folder; results/<name> unless set.")
_which = click.option("--study", "name", metavar="NAME", help="Which one, if the database holds several.")
_rehearsal = click.option("--synthetic", is_flag=True, help="Take a rehearsal's votes, even if there are real ones.")
_DATABASE = "TESTBED_DATABASE"
_MAX_LINES = 100


@click.group(short_help="Subjective tests: plan, make stimuli, collect votes, analyse.")
def study() -> None:
    """Subjective tests. A bare name means a shipped study.

    \b
    Example:
      testbed study serve pause-position
    """


def _open(file: str, overrides: tuple[str, ...], out: Path | None) -> tuple["StudyFile", Path]:
    from testbed.runner.experiment import DEFAULT_ROOT
    from testbed.study.loading import load_study

    loaded = load_study(file, overrides)
    return loaded, (out or DEFAULT_ROOT / loaded.settings.name).absolute()


def _tell(text: str) -> None:
    click.echo(text, err=True)


@study.command()
@click.argument("file", shell_complete=completion.file_or_shipped("study"))
@options.overrides
def plan(file: str, overrides: tuple[str, ...]) -> None:
    """Print each subject's trials as CSV, and on the error stream how the counts work out.

    \b
    Example:
      testbed study plan immersive --set subjects=24 > plan.csv
    """
    from testbed.results.files import csv_text
    from testbed.study.plan import explain, steps_of

    loaded, _ = _open(file, overrides, None)
    click.echo("subject,trial,stimulus,source,condition")
    for subject in range(1, loaded.settings.subjects + 1):
        trials = [step.stimulus for step in steps_of(loaded, subject) if step.part == "main"]
        click.echo(
            csv_text((subject, n, s.name, s.source.name, s.condition.name) for n, s in enumerate(trials, 1)), nl=False
        )
    _tell("\n".join(explain(loaded)))


@study.command()
@click.argument("file", shell_complete=completion.file_or_shipped("study"))
@options.overrides
@_out
@click.option(
    "--jobs", "-j", type=click.IntRange(1, 1000), metavar="N", help="Stimuli at once; one to a core unless set."
)
def stimuli(file: str, overrides: tuple[str, ...], out: Path | None, jobs: int | None) -> None:
    """Make the stimuli that are not yet there, and their manifest.

    \b
    Example:
      testbed study stimuli pause-position --set media.size=320x180
    """
    from testbed.study.stimuli import are_made, make_stimuli

    loaded, folder = _open(file, overrides, out)
    seen: dict[str, str] = {}
    if any((folder / name).exists() for name in ("links.csv", "votes.db")) and not are_made(loaded, folder):
        extras.require("study")
        from testbed.study.enrolment import check_free

        loaded, seen = check_free(loaded, folder, os.environ.get(_DATABASE))
    made = make_stimuli(loaded, folder, jobs, _tell, seen)
    click.echo(f"{len(made)} stimuli: {folder / 'stimuli' / 'manifest.csv'}")


@study.command()
@click.argument("file", shell_complete=completion.file_or_shipped("study"))
@options.overrides
@_out
@click.option("--host", default="127.0.0.1", show_default=True, help="0.0.0.0 lets other devices in.")
@click.option("--port", type=click.IntRange(0, 65535), default=8000, show_default=True, help="0 takes any free one.")
@click.option(
    "--database", metavar="URL", envvar=_DATABASE, show_envvar=True, help="votes.db in the folder unless set."
)
@click.option(
    "--engine",
    type=click.Choice(["auto", "netem", "userspace"], case_sensitive=False),
    default="auto",
    help="For live trials.",
)
@click.option("--synthetic", is_flag=True, help="A rehearsal: its votes are marked, and kept apart.")
def serve(
    file: str,
    overrides: tuple[str, ...],
    out: Path | None,
    host: str,
    port: int,
    database: str | None,
    engine: str,
    synthetic: bool,
) -> None:
    """Serve the rating pages until stopped. Stimuli that are missing are made first.

    \b
    Example:
      testbed study serve study.yaml --host 0.0.0.0
    """
    loaded, folder = _open(file, overrides, out)
    extras.require("study")
    from testbed.study import serving

    serving.serve(loaded, folder, (host, port), database, engine, synthetic, _tell)


@study.command()
@click.argument("votes", metavar="DATABASE", envvar=_DATABASE)
@_which
@_rehearsal
@click.option(
    "--as",
    "form",
    type=click.Choice(["long", "wide", "playbacks", "videos"], case_sensitive=False),
    default="long",
    show_default=True,
    help="The form.",
)
def export(votes: str, name: str | None, synthetic: bool, form: str) -> None:
    """Print the votes of a study's folder, an SQLite file or a URL. `playbacks` and `videos` are for `testbed fit`.

    TESTBED_DATABASE stands for DATABASE, and for the database of a folder that was served from another.

    \b
    Example:
      testbed study export results/pause-position --as playbacks > rated.jsonl
    """
    from testbed.study.export import exported, is_database, stored_votes

    if not is_database(votes):
        raise InputError("this is not a database", "give a study's folder, its votes.db, or a URL", votes)
    extras.require("study")
    folder = (
        None if "://" in votes else (Path(votes) if Path(votes).is_dir() else Path(votes).parent).absolute() / "stimuli"
    )
    click.echo(exported(stored_votes(votes, name, synthetic), form, folder).encode(), nl=False)


@study.command()
@click.argument("file")
@_which
@_rehearsal
@click.option(
    "--column",
    "columns",
    multiple=True,
    metavar="ROLE=NAME",
    help="ROLE is subject, stimulus, vote, source, condition, reference or ignore. "
    "NAME may be a place from 1, or hold *. May be repeated.",
)
@click.option(
    "--rows",
    type=click.Choice(["stimuli", "subjects", "counts"], case_sensitive=False),
    help="What a wide table's rows are; `counts` are stimuli with a column for each grade.",
)
@click.option("--sheet", metavar="NAME", help="Which sheet, if several in a workbook hold a table.")
@click.option("--where", metavar="COLUMN=VALUE", help="Take only these rows.")
@click.option("--scale", metavar="LOW-HIGH", help="Such as 1-9; needed where the votes do not settle it.")
@click.option("--exact-names", is_flag=True, help="Take names as written: S1 is not S01, and Mean is no summary.")
@click.option("--keep-invalid", is_flag=True, help="Include the votes that are marked as invalid.")
@click.option("--screen", is_flag=True, help="Leave out the subjects that BT.500 rejects.")
@click.option(
    "--json", "as_json", is_flag=True, help="Print {stimuli, conditions, subjects, models, cronbach_alpha, …}."
)
@click.option("--out", type=options.PATH, metavar="DIR", help="Write a report, its figures and its tables.")
def analyze(
    file: str, name: str | None, synthetic: bool, screen: bool, as_json: bool, out: Path | None, **hints: Any
) -> None:
    """Analyse the votes of a table or workbook, long or wide, or of a study's folder or database.

    Columns are found by their names. How they were read goes to the error stream. Invalid votes are left out.

    \b
    Example:
      testbed study analyze votes.csv --out analysis
    """
    from testbed.cli.tables import print_table
    from testbed.report.groups import with_interval
    from testbed.study.analysis import analyse
    from testbed.study.export import is_database
    from testbed.study.report import findings_of, invalid_findings, write_report
    from testbed.study.vote_layout import Hints
    from testbed.study.votes import read_votes

    if is_database(file):
        extras.require("study")
    votes = read_votes(file, name, Hints(**hints), synthetic)
    _tell(f"read as {votes.reading}")
    found = analyse(votes, screen)
    if as_json:
        click.echo(json.dumps(found))
        for finding in invalid_findings(found["invalid_votes"]):
            _tell(finding)
    else:
        kind, mean = ("condition", "mqs") if found["conditions"] else ("stimulus", "mos")
        rows: list[dict[str, Any]] = found["conditions"] or found["stimuli"]
        shown = {mean: "ci95"} | {key: f"{key}_ci95" for key in ("mcs", "dmos") if any(key in row for row in rows)}
        lines = [
            [
                row[kind],
                str(row["n"]),
                *(with_interval(row[key], row[half], 2) if key in row else "-" for key, half in shown.items()),
            ]
            for row in rows[:_MAX_LINES]
        ]
        print_table([kind, "subjects", *map(str.upper, shown)], lines)
        click.echo(
            "\n".join([f"and {len(rows) - _MAX_LINES} more"] * (len(rows) > _MAX_LINES) + ["", *findings_of(found)])
        )
    if out:
        _tell(f"report: {write_report(found, out, votes.reading)}")
