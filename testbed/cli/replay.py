"""testbed replay"""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from testbed.cli import options
from testbed.errors import InputError, nearest, writing

if TYPE_CHECKING:
    from testbed.results.run import RunFolder, RunRecord
    from testbed.scenario.endpoints import Client

_MOST_RUNS = 12


@click.command(short_help="Write what a viewer saw and heard as an MP4, or several side by side.")
@click.argument("runs", metavar="RUN_DIR...", nargs=-1, required=True, type=options.PATH)
@click.option("--client", metavar="NAME", help="The first unless set.")
@click.option(
    "--out",
    type=options.PATH,
    metavar="FILE",
    help="Unless set, seen.mp4 in the client's folder; for several runs, side-by-side.mp4 in the first one's.",
)
@options.source
def replay(runs: tuple[Path, ...], client: str | None, out: Path | None, source: Path | None) -> None:
    """Rebuild what was on a viewer's screen in a stored run, with its freezes, damage and switches, and the sound.

    Up to 12 runs go side by side, with labels, the running score, and the sound of the first.

    \b
    Examples:
      testbed replay out/runs/loss-2pct_r1 --out seen.mp4
      testbed replay out/runs/*_r1 --out all.mp4
    """
    from testbed.assessment.pictures.film import write_film
    from testbed.assessment.pictures.stored import screen_of
    from testbed.media import cache

    if len(runs) > _MOST_RUNS:
        raise InputError(f"{len(runs)} runs do not fit side by side", f"give at most {_MOST_RUNS}")
    viewers = [_viewer(run, client) for run in runs]
    if out and out.exists():
        raise InputError("this file is there already", "name another, or remove it", str(out))
    record, folder, first = viewers[0]
    path = out or (folder.host(first.name).film if len(runs) == 1 else folder.host(first.name).side_by_side)
    with writing("film", path), cache.in_use():
        if len(runs) == 1:
            write_film(screen_of(record, folder, first, source), path.absolute())
        else:
            from testbed.report.side_by_side import write_side_by_side

            write_side_by_side(viewers, source, path.absolute())
    click.echo(path)


def _viewer(run: Path, client: str | None) -> tuple["RunRecord", "RunFolder", "Client"]:
    from testbed.assessment.pictures.stored import settings_of
    from testbed.results.run import RunFolder

    if not (run / "run.json").is_file():
        raise InputError("this is not a run's folder", "give one of those in a result folder's runs/", str(run))
    record = (folder := RunFolder(run)).record()
    if record.status != "done":
        raise InputError("this run failed, so there is nothing to see", "", str(run))
    clients = {found.name: found for found in settings_of(record, folder).clients}
    if (name := client or next(iter(clients))) not in clients:
        raise InputError(f"there is no client '{name}'", nearest(name, clients), str(run))
    return record, folder, clients[name]
