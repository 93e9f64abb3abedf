"""testbed cache"""

import click

from testbed.errors import InputError


@click.group(short_help="Show or prune the cache of encoded media.", invoke_without_command=True)
@click.pass_context
def cache(context: click.Context) -> None:
    """Show what the cache holds. It is $TESTBED_CACHE, or else ~/.cache/qoe-testbed.

    \b
    Example:
      testbed cache
    """
    if context.invoked_subcommand:
        return
    from testbed.cli.tables import print_table
    from testbed.inputs.units import show_bytes
    from testbed.media.cache import cache_folder
    from testbed.media.pruning import entries

    if found := entries():
        rows = [[entry.what, show_bytes(entry.bytes), f"{entry.idle_s / 86_400:.1f}"] for entry in found]
        print_table(["entry", "size", "days unused"], rows)
    click.echo(f"{show_bytes(sum(entry.bytes for entry in found))} in {cache_folder()}")


@cache.command()
@click.option("--older-than", "age", metavar="TIME", default="30d", show_default=True, help="0s removes everything.")
def prune(age: str) -> None:
    """Remove what has not been used for this long. It is made again when it is needed.

    \b
    Example:
      testbed cache prune --older-than 7d
    """
    from testbed.inputs import units
    from testbed.media import pruning

    try:
        idle_s = units.time_s(age)
    except ValueError as error:
        raise InputError(error.args[0], "write a time such as 12h or 30d", "--older-than") from None
    removed = pruning.prune(idle_s)
    click.echo(f"entries removed: {len(removed)}, {units.show_bytes(sum(entry.bytes for entry in removed))}")
