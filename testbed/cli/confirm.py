"""testbed confirm"""

from contextlib import closing
from pathlib import Path

import click

from testbed.cli import options
from testbed.scenario.players import PLAYERS


@click.command(short_help="Run the worst conditions of a virtual result live, and compare.")
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.option(
    "--worst", type=click.IntRange(1), default=3, show_default=True, metavar="N", help="How many conditions, by MOS."
)
@click.option("--player", type=click.Choice(list(PLAYERS), case_sensitive=False), help="Plays in every client's place.")
@click.option("--out", type=options.PATH, metavar="DIR", help="The result folder of the live runs.")
@options.live_engine
@options.jobs
@options.retries
@options.overrides
@options.inventory
@options.cluster
@click.option("--resume", is_flag=True, help="Do only the runs that --out, or the latest confirmation, still lacks.")
def confirm(
    folder: Path,
    worst: int,
    player: str | None,
    out: Path | None,
    engine: str,
    jobs: int | None,
    retries: int,
    overrides: tuple[str, ...],
    inventory: Path | None,
    cluster: str | None,
    resume: bool,
) -> None:
    """Run the worst conditions of a virtual result again on a live engine, and set the two side by side.

    They get the same seeds: the first three, unless --set repeat=N. --set changes only the live runs.

    \b
    Examples:
      testbed confirm results/loss-sweep
      testbed confirm results/abr-rules --worst 5 --set repeat=1
    """
    from testbed.assessment.gates import checks_of
    from testbed.cli.tables import print_table
    from testbed.cli.terminal import watching
    from testbed.cli.verdicts import print_misses, print_outcomes
    from testbed.lab.sites import open_site
    from testbed.results.store import find_results
    from testbed.runner.confirmation import plan_confirmation
    from testbed.runner.experiment import run_scenarios

    virtual = find_results(folder)
    plan = plan_confirmation(virtual, worst, player, overrides)
    with watching() as observer, closing(open_site(inventory, cluster, engine)) as site:
        [live] = run_scenarios([plan.scenario], out, engine, jobs, resume, observer, site, live=True, retries=retries)
    from testbed.report.confirmation import write_confirmation

    outcome = write_confirmation(virtual, live, plan.pairs, plan.scenario.warnings)
    rows = live.rows()
    click.echo()
    print_outcomes(rows)
    print_table(outcome.table[0], outcome.table[1:], left=2)
    click.echo("\n" + "\n".join(outcome.findings))
    checks = checks_of(live, rows)
    print_misses(checks)
    click.echo(f"\nresults: {live.path}\nreport: {outcome.page}")
    if any(check.outcome != "passed" for check in checks) or not outcome.complete:
        raise SystemExit(1)
