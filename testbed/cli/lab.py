"""testbed lab"""

from pathlib import Path

import click

from testbed.cli import options
from testbed.errors import Error, InputError, nearest

_inventory = click.option(
    "--inventory",
    type=options.PATH,
    metavar="FILE",
    default="inventory.yaml",
    show_default=True,
    help="The lab's hosts.",
)


@click.group(short_help="Check the lab's hosts, or install the agent on them.")
def lab() -> None:
    """The hosts of an inventory.

    \b
    Example:
      testbed lab check --inventory inventory.yaml
    """


@lab.command()
@_inventory
def check(inventory: Path) -> None:
    """Test each host's login, version and clock, the router, and that traffic really crosses it.

    \b
    Example:
      testbed lab check
    """
    from testbed.cli.terminal import print_finding
    from testbed.lab.checkup import check_lab
    from testbed.lab.inventory import load_inventory

    worst = 0
    for finding, status in check_lab(load_inventory(inventory)):
        print_finding(finding)
        worst = worst or status
    raise SystemExit(worst)


@lab.command()
@click.argument("hosts", metavar="[HOST]...", nargs=-1)
@_inventory
def setup(hosts: tuple[str, ...], inventory: Path) -> None:
    """Install this very version of the agent on these hosts, or on all that are reached over SSH.

    \b
    Example:
      testbed lab setup router
    """
    from testbed.lab.install import install
    from testbed.lab.inventory import load_inventory

    loaded, worst = load_inventory(inventory), 0
    if unknown := next((name for name in hosts if name not in loaded.hosts), None):
        raise InputError(f"there is no host '{unknown}'", nearest(unknown, loaded.hosts), str(inventory))
    for name in hosts or loaded.hosts:
        if not loaded.hosts[name].ssh:
            click.echo(f"{name}: this machine, which has it")
            continue
        click.echo(f"{name}: installing")
        try:
            install(loaded, name)
            click.echo(f"{name}: done")
        except Error as error:
            click.echo(f"error: {name}: {error}", err=True)
            worst = error.exit_status
    raise SystemExit(worst)
