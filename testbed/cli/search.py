"""testbed search"""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import click

from testbed.cli import completion, options
from testbed.errors import InputError, writing

if TYPE_CHECKING:
    from testbed.results.store import Results
    from testbed.scenario.plan import Scenario


@click.command(short_help="Find the value at which a condition stops holding.")
@click.argument("scenario", shell_complete=completion.file_or_shipped("scenario"))
@click.option(
    "--holds",
    metavar="CONDITION",
    help="As in `expect`; a plain column is judged on its mean. The scenario's `expect`, or mos >= 3.5.",
)
@click.option("--vary", metavar="NAME", help="The swept value to search along, if there are several.")
@click.option("--from", "easy", metavar="VALUE", help="The easy end of the range. The sweep's own ends, unless set.")
@click.option("--to", "hard", metavar="VALUE", help="The hard end of the range.")
@click.option("--out", type=options.PATH, metavar="DIR", help="The folder for the answer and for each round's results.")
@options.for_runs
@click.option("--resume", is_flag=True, help="Use the runs that --out already holds.")
def search(
    scenario: str,
    holds: str | None,
    vary: str | None,
    easy: str | None,
    hard: str | None,
    out: Path | None,
    engine: str,
    jobs: int | None,
    retries: int,
    overrides: tuple[str, ...],
    inventory: Path | None,
    cluster: str | None,
    resume: bool,
) -> None:
    """Find the lowest rate, or the highest loss or delay, at which a condition still holds.

    It tries up to 15 values, each 10 times unless the scenario sets `repeat`. The exit status is 1 if the condition
    does not hold even at the easy end, or if a player failed by no fault of the link.

    \b
    Examples:
      testbed search bandwidth-sweep --holds "mos >= 4" --engine virtual
      testbed search loss-sweep --holds "frozen_s <= 2" --from 0.01% --to 1% --engine virtual
    """
    from testbed.cli.tables import print_table
    from testbed.cli.terminal import watching
    from testbed.cli.verdicts import print_outcomes
    from testbed.lab.sites import open_site
    from testbed.report.groups import with_interval
    from testbed.report.screens import screen_limits
    from testbed.report.search import draw_search, sentences_of
    from testbed.results import outputs
    from testbed.results.search import FILE, figure_name
    from testbed.results.writer import new_folder
    from testbed.runner import search as searching
    from testbed.runner.experiment import DEFAULT_ROOT, run_scenarios
    from testbed.scenario.loading import load_scenario
    from testbed.scenario.metrics import metric

    question = searching.pose(load_scenario(scenario, overrides), vary, holds, easy, hard)
    if resume and not out:
        raise InputError("a search cannot tell which folder to resume", "add --out DIR", "--resume")
    if out:
        outputs.check_replaceable(out / FILE, outputs.SEARCH_ANSWER)
        figures = sorted(out.glob("figures/search.*"))
        if figures and not (out / FILE).exists():
            raise outputs.not_ours(figures[0])
    rounds: list[Results] = []
    with writing("results"):
        folder = out or new_folder(DEFAULT_ROOT / f"{question.scenario.name}-search")
        with watching() as observer, closing(open_site(inventory, cluster, engine)) as site:

            def run_round(part: "Scenario", place: Path) -> "Results":
                rounds.extend(run_scenarios([part], place, engine, jobs, resume, observer, site, retries=retries))
                return rounds[-1]

            answer = searching.search(question, folder, run_round)
        draw_search(answer, folder)
    decimals = {figure_name(one): metric(one.column).decimals for one in question.condition.comparisons}
    rows = [
        [
            probe.value,
            *(
                "-" if mean is None else with_interval(mean, probe.ci95[name], decimals.get(name, 2))
                for name, mean in probe.means.items()
            ),
            f"{probe.met}/{probe.runs}",
            "holds" if probe.holds else "no",
        ]
        for probe in answer.probes
    ]
    click.echo()
    print_outcomes([row for results in rounds for row in results.rows()])
    print_table([answer.name, *answer.probes[0].means, "runs that meet it", "verdict"], rows)
    sentences = [*sentences_of(answer), *screen_limits(rounds[0].records())]
    click.echo("\n" + "\n".join(sentences) + f"\nresults: {folder.absolute()}")
    if answer.last_holding is None or answer.runs_left_out or answer.unexplained_failures:
        raise SystemExit(1)
