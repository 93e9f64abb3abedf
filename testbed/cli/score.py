"""testbed score"""

import json
from pathlib import Path

import click

from testbed.cli import completion, options
from testbed.errors import writing


@click.command(short_help="Score playbacks with a model.")
@click.argument("file", type=options.PATH)
@click.option(
    "--model",
    "models",
    metavar="NAME",
    multiple=True,
    default=["qoe"],
    shell_complete=completion.model,
    help="May be repeated; qoe unless set.",
)
@click.option("--weights", type=options.PATH, metavar="FILE", help="From `testbed fit`.")
@click.option("--trace", is_flag=True, help="Print id,time_s,model,score,mos instead.")
@click.option("--p1203", type=options.PATH, metavar="DIR", help="Also write each as input for the P.1203 software.")
def score(file: Path, models: tuple[str, ...], weights: Path | None, trace: bool, p1203: Path | None) -> None:
    """Score playbacks: one JSON object, a list, or one to a line. Prints CSV: id,model,score,mos.

    A playback is scored on the `screen` that it names. A run's playback.json gives that run's `mos`, if the run had
    today's score and the same weights.

    \b
    Example:
      testbed score playback.json --model qoe --model vsqm
    """
    import re

    from testbed.assessment.models import find_model
    from testbed.results import outputs
    from testbed.results.files import csv_text
    from testbed.results.p1203 import as_p1203
    from testbed.results.playbacks import read_playbacks

    chosen = [find_model(name, weights) for name in models]
    playbacks = [playback for playback, _ in read_playbacks(file)]
    click.echo(f"id,{'time_s,' * trace}model,score,mos")
    for playback in playbacks:
        for model in chosen:
            if trace:
                rows = [(playback.id, p.time_s, p.model, p.score, p.mos) for p in model.trace(playback)]
                click.echo(csv_text(rows), nl=False)
            else:
                click.echo(csv_text([(playback.id, model.name, *model.whole(playback))]), nl=False)
    if p1203:
        with writing("files", p1203):
            p1203.mkdir(parents=True, exist_ok=True)
            for number, playback in enumerate(playbacks, 1):
                name = re.sub(r"[^A-Za-z0-9_.-]+", "-", playback.id)[:80]
                data, notes = as_p1203(playback)
                if data:
                    path = p1203 / f"{number}-{name}.json"
                    outputs.check_replaceable(path, outputs.P1203_INPUT, "--p1203")
                    path.write_text(json.dumps(data, indent=1))
                for note in notes:
                    click.echo(f"warning: playback {name}: {note}", err=True)
