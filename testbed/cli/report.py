"""testbed report"""

from pathlib import Path

import click

from testbed.cli import options
from testbed.errors import InputError


@click.command(short_help="Make figures and HTML from stored results, or compare several.")
@click.argument("folders", metavar="DIR...", nargs=-1, required=True, type=options.PATH)
@click.option("--out", type=options.PATH, metavar="DIR", help="Where a comparison goes. The last DIR, unless set.")
def report(folders: tuple[Path, ...], out: Path | None) -> None:
    """Make figures and HTML from stored results. Several folders are each compared with the first.

    For results/<name>, the latest results in it are taken.

    \b
    Examples:
      testbed report results/loss-sweep
      testbed report before after
    """
    from testbed.results.outputs import output_folder
    from testbed.results.store import find_results

    if out and len(folders) == 1:
        raise InputError("one folder's report goes into that folder", "leave it out, or give two folders", "--out")
    every = [find_results(folder) for folder in folders]
    from testbed.report.page import write_comparison, write_report

    if len(every) == 1:
        page, parts = every[0].report_file, [(every[0].manifest.name, write_report(every[0]).findings)]
    else:
        page = (out or every[-1].path) / "comparison.html"
        if any(page.parent.resolve() == results.path.resolve() for results in every):
            parts = write_comparison(page, every)
        else:
            with output_folder(page.parent, "report") as folder:
                parts = write_comparison(folder / page.name, every)
        for letter, results in zip("ABCDEFGHIJKLMNOPQRSTUVWXYZ", every, strict=False):
            click.echo(f"{letter}: {results.path}")
    for title, findings in parts:
        click.secho(title, bold=True)
        for finding in findings:
            click.echo(f"  {finding}")
    click.echo(f"report: {page.absolute()}")
