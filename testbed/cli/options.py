"""The flags that several commands share."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import click

from testbed.errors import InputError
from testbed.scenario.retries import DEFAULT_RETRIES, MAX_RETRIES

PATH = click.Path(path_type=Path, readable=False)
_LIVE_ENGINES = ("auto", "netem", "userspace")

overrides = click.option(
    "--set", "overrides", multiple=True, metavar="KEY.PATH=VALUE", help="Change one value of the file. May be repeated."
)
_engine = partial(
    click.option,
    "--engine",
    default="auto",
    show_default=True,
    help="auto takes the first that this machine and the scenario allow.",
)
engine = _engine(type=click.Choice([*_LIVE_ENGINES, "virtual"], case_sensitive=False))
live_engine = _engine(type=click.Choice(_LIVE_ENGINES, case_sensitive=False))
jobs = click.option(
    "--jobs",
    "-j",
    type=click.IntRange(1, 1000),
    metavar="N",
    help="Runs at once. As many as the machine bears, unless set.",
)
_retries = partial(click.option, "--retries", type=click.IntRange(0, MAX_RETRIES), metavar="N")
retries = _retries(default=DEFAULT_RETRIES, show_default=True, help="Further attempts at an invalid run.")
campaign_retries = _retries(help="Further attempts at an invalid run. The campaign's `invalid_retries`, unless set.")
inventory = click.option(
    "--inventory", type=PATH, metavar="FILE", help="Run on these hosts: across their router, or else on their workers."
)
cluster = click.option("--cluster", metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")
source = click.option(
    "--source", type=PATH, metavar="VIDEO", help="Where the run's source video is now, if it has moved."
)
no_report = click.option("--no-report", is_flag=True, help="Leave the figures and HTML to `testbed report`.")


def for_runs(command: Callable[..., None]) -> Callable[..., None]:
    return engine(jobs(retries(overrides(inventory(cluster(command))))))


def check_outside_runs(out: Path | None) -> None:
    """Refuses a client's folder in a stored run, whose tables have the same names as those of an analysis."""
    from testbed.results.run import HostFolder

    if out and HostFolder(out).events.exists():
        raise InputError("this folder holds a run's results, which would be overwritten", "name another", str(out))
