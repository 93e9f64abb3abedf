"""testbed init"""

from pathlib import Path

import click

from testbed.cli import options
from testbed.errors import InputError


@click.command(short_help="Copy a starting file for each common question into a folder.")
@click.argument("folder", metavar="DIR", type=options.PATH)
def init(folder: Path) -> None:
    """Copy the shipped scenarios, campaign, studies, schemas and inventory into DIR. Files that are there are kept.

    It ends with the file to start from for each common question.

    \b
    Example:
      testbed init my-experiments
    """
    from testbed.scenario.shipped_files import QUESTIONS, shipped_folder

    shipped = shipped_folder()
    files = {folder / "scenarios" / path.relative_to(shipped): path for path in shipped.rglob("*") if path.is_file()}
    files[folder / "inventory.yaml"] = shipped.with_name("inventory.yaml")
    for target, source in sorted(files.items()):
        try:
            if target.exists():
                click.echo(f"kept  {target}")
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(source.read_bytes())
        except OSError as error:
            raise InputError(f"cannot write here: {error.strerror}", "choose another folder", str(target)) from None
        click.echo(f"wrote {target}")
    click.echo("\nStart from the file for your question:")
    for name, question in QUESTIONS.items():
        click.echo(f"  {question:{max(map(len, QUESTIONS.values()))}}  {folder / 'scenarios' / name}")
