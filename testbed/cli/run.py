"""testbed run"""

from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from testbed.cli import completion, options
from testbed.cli.tables import print_table
from testbed.cli.verdicts import print_misses, print_outcomes
from testbed.errors import writing
from testbed.scenario.metrics import METRICS, metric

if TYPE_CHECKING:
    from testbed.assessment.gates import Check
    from testbed.report.groups import Group
    from testbed.report.page import Section
    from testbed.report.trace_set import TraceSet
    from testbed.results.store import Results, Row

_MAX_LINES = 60


@click.command(short_help="Run scenarios, then report on them.")
@click.argument(
    "scenarios", metavar="SCENARIO...", nargs=-1, required=True, shell_complete=completion.file_or_shipped("scenario")
)
@click.option("--out", type=options.PATH, metavar="DIR", help="The result folder; with several scenarios, DIR/<name>.")
@options.for_runs
@click.option("--resume", is_flag=True, help="Do only the runs that --out, or the latest results, still lack.")
@click.option("--junit", type=options.PATH, metavar="FILE", help="Write each run and expectation as a test case.")
@options.no_report
def run(
    scenarios: tuple[str, ...],
    out: Path | None,
    engine: str,
    jobs: int | None,
    retries: int,
    overrides: tuple[str, ...],
    inventory: Path | None,
    cluster: str | None,
    resume: bool,
    junit: Path | None,
    no_report: bool,
) -> None:
    """Run scenarios, then report on them. A bare name means a shipped scenario.

    \b
    Examples:
      testbed run bandwidth-sweep loss-sweep
      testbed run loss-sweep --engine virtual --set repeat=30
    """
    from testbed.assessment import gates
    from testbed.cli.terminal import watching
    from testbed.lab.sites import open_site
    from testbed.results import outputs
    from testbed.runner.experiment import DEFAULT_ROOT, run_scenarios
    from testbed.scenario.loading import load_scenario

    loaded = [load_scenario(name, overrides) for name in scenarios]
    if junit:
        outputs.check_replaceable(junit, outputs.JUNIT, "--junit")
    if len(loaded) > 1 and not no_report:
        outputs.check_replaceable((out or DEFAULT_ROOT) / "report.html", outputs.JOINT_REPORT)
    with watching() as observer, closing(open_site(inventory, cluster, engine)) as site:
        every = run_scenarios(loaded, out, engine, jobs, resume, observer, site, retries=retries)
    suites = {}
    for results in every:
        rows = results.rows()
        suites[results.manifest.name] = gates.checks_of(results, rows)
        _print_summary(results, rows, suites[results.manifest.name])
        click.echo(f"summary: {results.summary_file}")
    if junit:
        # The runs may have written a file of that name.
        outputs.check_replaceable(junit, outputs.JUNIT, "--junit")
        with writing("file", junit):
            gates.write_junit(junit, suites)
    if not no_report:
        click.echo(f"\nreport: {_report(every, (out or DEFAULT_ROOT).absolute())}")
    if any(check.outcome != "passed" for checks in suites.values() for check in checks):
        raise SystemExit(1)


def _report(every: Sequence["Results"], root: Path) -> Path:
    """Of several, a second process writes half. It starts first, so that both do their imports at once."""
    from testbed.report.background import meanwhile

    half = (len(every) + 1) // 2
    with meanwhile(partial(_sections, every[half:], False), len(every) > 1) as later:
        sections = [*_sections(every[:half], len(every) == 1), *later()]
    if len(every) == 1:
        return every[0].report_file
    from testbed.report.page import write_page

    write_page(page := root / every[0].report_file.name, sections)
    return page


def _sections(every: Sequence["Results"], both_cores: bool) -> list["Section"]:
    from testbed.report.page import write_report

    return [write_report(results, both_cores=both_cores) for results in every]


def _print_summary(results: "Results", rows: list["Row"], checks: list["Check"]) -> None:
    from testbed.assessment.gates import RUNS
    from testbed.report import http_errors
    from testbed.report.groups import groups_of
    from testbed.report.screens import screen_limits
    from testbed.report.trace_set import trace_set_of

    groups = groups_of(rows)
    click.echo()
    print_outcomes(rows)
    for line in http_errors.findings_of(results, rows):
        click.secho(line, fg="yellow")
    if traces := trace_set_of(results.manifest, groups):
        _print_traces(results.manifest.name, traces)
    else:
        _print_means(results.manifest.name, groups)
    for line in screen_limits(results.records()):
        click.echo(line)
    print_misses(checks)
    for rule in dict.fromkeys(check.rule for check in checks if check.rule != RUNS):
        if all(check.outcome == "passed" for check in checks if check.rule == rule):
            click.secho(f"met {rule}", fg="green")


def _print_means(name: str, groups: Sequence["Group"]) -> None:
    from testbed.report.groups import measured, name_of

    measures = measured(groups, [row.name for row in METRICS.values() if row.heading])
    lines = [
        [name_of(group, groups), f"{len(group.rows)}/{group.runs}", *(group.shown(m) or "-" for m in measures)]
        for group in groups[:_MAX_LINES]
    ]
    _print_cases([name, "valid", *(metric(measure).heading for measure in measures)], lines, groups)


def _print_traces(name: str, traces: "TraceSet") -> None:
    from testbed.report.trace_set_findings import basis_of, findings_of

    shown = [metric(measure) for measure in traces.measures]
    header = [name, "traces"]
    for row in shown:
        header += [row.heading, "median", f"p{row.worst_percentile}"]
    lines = []
    for one in traces.contenders[:_MAX_LINES]:
        cells = []
        for row in shown:
            cells += [one.shown(row.name), one.percentile(row.name, 50), one.percentile(row.name, row.worst_percentile)]
        lines.append([traces.name_of(one), f"{one.size}/{len(traces.labels)}", *(cell or "-" for cell in cells)])
    _print_cases(header, lines, traces.contenders)
    for finding in (basis_of(traces), *findings_of(traces)):
        click.echo(finding)


def _print_cases(header: list[str], lines: list[list[str]], cases: Sequence["Group"]) -> None:
    """`lines` are those of the first cases. The outcome follows a case's name, unless every session played."""
    text_columns = 1
    if any(case.failures for case in cases):
        text_columns = 2
        header.insert(1, "outcome")
        for line, case in zip(lines, cases, strict=False):
            line.insert(1, case.outcomes_shown or "-")
    print_table(header, lines, text_columns)
    if len(cases) > len(lines):
        click.echo(f"and {len(cases) - len(lines)} more")
