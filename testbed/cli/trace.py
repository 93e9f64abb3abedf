"""testbed trace"""

import json
from pathlib import Path

import click

from testbed.cli import options


@click.command(short_help="Describe a bandwidth trace.")
@click.argument("file", type=options.PATH)
@click.option("--time-column", metavar="NAME", help="Its name, or its place from 1.")
@click.option("--rate-column", metavar="NAME", help="Its name, or its place from 1.")
@click.option("--time-unit", metavar="UNIT", help="s, ms, us, ns, min or h.")
@click.option("--rate-unit", metavar="UNIT", help="Such as kbit/s, kB/s, 'bytes per row' or 'cumulative bytes'.")
@click.option("--interval", metavar="TIME", help="How long each row lasts, for rates without times.")
@click.option("--where", metavar="COLUMN=VALUE", help="Picks the rows of one recording or profile.")
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook.")
@click.option("--gaps", metavar="RULE", help="What an empty rate or a pause in the log means: hold, zero or skip.")
@click.option("--json", "as_json", is_flag=True, help="Print {format, duration_s, mean_kbps}.")
def trace(file: Path, as_json: bool, **hints: str | None) -> None:
    """Describe a bandwidth trace. Its format, columns and units are recognised from the content, unless set.

    How it was read goes to the error stream. In a scenario each flag is a key of the trace, as in `rate_unit`.

    \b
    Example:
      testbed trace scenarios/traces/commute.txt
    """
    from testbed.inputs.document import Document, Key
    from testbed.inputs.fields import validate
    from testbed.scenario.profile import TraceUse
    from testbed.scenario.trace import mean_bps, rates_by_second

    flags: dict[Key, str] = {(key,): f"--{key.replace('_', '-')}" for key in hints}
    found = validate(TraceUse, {"file": str(file), **hints}, Document(None, str(file), flags)).read()
    click.echo(f"read as   {found.reading}", err=True)
    for warning in found.warnings:
        click.secho(f"warning: {file}: {warning}", fg="yellow", err=True)
    down = found.down
    if as_json:
        summary = {"duration_s": round(down.duration_s, 6), "mean_kbps": round(mean_bps(down) / 1000, 3)}
        click.echo(json.dumps({"format": found.format, **summary}))
        return
    click.echo(
        f"format    {found.format}\nduration  {down.duration_s:.3f} s\nmean      {mean_bps(down) / 1000:.2f} kbit/s"
    )
    if found.up is not down and found.up.total_bytes:
        click.echo(f"mean up   {mean_bps(found.up) / 1000:.2f} kbit/s")
    if found.loss:
        click.echo(f"loss      {found.loss * 100:g} %")
    if rates := sorted(rate / 1000 for rate in rates_by_second(down)):
        spread = f"lowest {rates[0]:.0f}, median {rates[len(rates) // 2]:.0f}, highest {rates[-1]:.0f} kbit/s"
        click.echo(f"seconds   {spread}; {rates.count(0)} with no capacity")
