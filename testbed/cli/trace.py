"""testbed trace"""

import json
from pathlib import Path

import click

from testbed.cli import options


@click.command(short_help="Describe a bandwidth trace.")
@click.argument("file", type=options.PATH)
@click.option("--json", "as_json", is_flag=True, help="Print {format, duration_s, mean_kbps}.")
def trace(file: Path, as_json: bool) -> None:
    """Describe a bandwidth trace. Its format is found from the content.

    \b
    Example:
      testbed trace scenarios/traces/commute.txt
    """
    from testbed.scenario.trace import mean_bps, rates_by_second
    from testbed.scenario.trace_formats import read_trace

    found = read_trace(file)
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
    if rates := sorted(rate / 1000 for rate in rates_by_second(down)):
        spread = f"lowest {rates[0]:.0f}, median {rates[len(rates) // 2]:.0f}, highest {rates[-1]:.0f} kbit/s"
        click.echo(f"seconds   {spread}; {rates.count(0)} with no capacity")
