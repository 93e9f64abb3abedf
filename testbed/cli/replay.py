"""testbed replay"""

from pathlib import Path

import click

from testbed.cli import options
from testbed.errors import InputError, nearest, unwritable


@click.command(short_help="Write what a viewer saw and heard as an MP4.")
@click.argument("run", metavar="RUN_DIR", type=options.PATH)
@click.option("--client", metavar="NAME", help="The first unless set.")
@click.option("--out", type=options.PATH, metavar="FILE", help="seen.mp4 in the client's folder unless set.")
@options.source
def replay(run: Path, client: str | None, out: Path | None, source: Path | None) -> None:
    """Rebuild what was on a viewer's screen in a stored run, with its freezes, damage and switches, and the sound.

    \b
    Example:
      testbed replay out/runs/loss-2pct_r1 --out seen.mp4
    """
    from testbed.media import cache
    from testbed.results.run import RunFolder
    from testbed.runner.pictures.film import write_film
    from testbed.runner.pictures.stored import screen_of, settings_of

    if not (run / "run.json").is_file():
        raise InputError("this is not a run's folder", "give one of those in a result folder's runs/", str(run))
    record = (folder := RunFolder(run)).record()
    if record.status != "done":
        raise InputError("this run failed, so there is nothing to see", "", str(run))
    clients = {found.name: found for found in settings_of(record, folder).clients}
    if (name := client or next(iter(clients))) not in clients:
        raise InputError(f"there is no client '{name}'", nearest(name, clients), str(run))
    if out and out.exists():
        raise InputError("this file is there already", "name another, or remove it", str(out))
    path = out or folder.host(name).film
    try:
        with cache.in_use():
            write_film(screen_of(record, folder, clients[name], source), path.absolute())
    except OSError as error:
        raise unwritable(error, "film", path) from None
    click.echo(path)
