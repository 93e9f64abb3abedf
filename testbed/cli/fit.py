"""testbed fit"""

from pathlib import Path

import click

from testbed.cli import options
from testbed.errors import writing
from testbed.scenario.models import FITTED_MODELS


@click.command(short_help="Fit a model's weights to ratings.")
@click.argument("file", type=options.PATH)
@click.option("--model", type=click.Choice(FITTED_MODELS, case_sensitive=False), required=True, help="The one to fit.")
@click.option("--scale", metavar="LOW-HIGH", help="Of the ratings. Needed unless they are plainly on 1-5 or 0-100.")
@click.option("--out", type=options.PATH, metavar="FILE", help="Write the weights, for a scenario or `testbed score`.")
def fit(file: Path, model: str, scale: str | None, out: Path | None) -> None:
    """Fit a model to ratings, and print its error on ratings that it has not seen.

    FILE holds playbacks that each have a `rating`; or, for features, a table or workbook with columns video and rating.

    \b
    Example:
      testbed fit rated.jsonl --model qoe --out weights.json
    """
    from dataclasses import asdict

    from testbed.assessment.fitting import learn
    from testbed.cli.tables import print_table
    from testbed.results import outputs
    from testbed.results.weights import write_weights

    if out:
        outputs.check_replaceable(out, outputs.WEIGHTS)
    found = learn(model, file, scale, lambda reading: click.echo(f"read: {reading}", err=True))
    print_table(["weight", "value"], [[name, f"{value:g}"] for name, value in found.weights.items()])
    click.echo()
    rows = [
        [name, str(a.n), *("-" if x is None else f"{x:.3f}" for x in (a.pearson, a.spearman, a.rmse))]
        for name, a in found.errors.items()
    ]
    print_table(["against the ratings", "n", "Pearson", "Spearman", "RMSE in MOS"], rows)
    for note in found.notes:
        click.secho(f"warning: {note}", fg="yellow", err=True)
    if out:
        with writing("weights", out):
            write_weights(out, model, found.weights, errors={name: asdict(a) for name, a in found.errors.items()})
