"""testbed rescore"""

from contextlib import closing
from functools import partial
from pathlib import Path

import click

from testbed.cli import completion, options
from testbed.errors import InputError, nearest, writing


@click.command(short_help="Add a model, or today's score, to stored results.")
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.option(
    "--model", "models", metavar="NAME", multiple=True, shell_complete=completion.model, help="May be repeated."
)
@click.option("--weights", type=options.PATH, metavar="FILE", help="From `testbed fit`, for one model.")
@options.source
@options.no_report
def rescore(folder: Path, models: tuple[str, ...], weights: Path | None, source: Path | None, no_report: bool) -> None:
    """Add a model's series and mean to each stored run. What is there stays.

    Without --model, results that hold an older version of the score get today's `mos`. Their older figures are kept,
    in columns such as mos_v1.

    \b
    Examples:
      testbed rescore results/loss-sweep --model vmaf --model psnr
      testbed rescore results/loss-sweep
    """
    from testbed.cli.terminal import watching
    from testbed.report.page import write_report
    from testbed.results.store import find_results
    from testbed.results.weights import read_weights
    from testbed.results.writer import ResultWriter
    from testbed.runner.rescoring import add_models, update_scores
    from testbed.scenario.models import MODELS

    names, results = list(dict.fromkeys(name.lower() for name in models)), find_results(folder)
    if weights and (not names or "qoe" in names):
        mend = "name another --model; for other weights of qoe, use `testbed score`"
        raise InputError("a run's `mos` keeps the weights of its scenario", mend, "--weights")
    for name in names:
        if name not in MODELS:
            raise InputError(f"there is no model '{name}'", nearest(name, MODELS))
        if f"{name}_mean" in results.manifest.swept:
            raise InputError(f"the summary already has a column {name}_mean", "", str(results.path))
        if weights and name in results.manifest.models:
            raise InputError(
                f"these results have {name} already", "for other weights, use `testbed score`", str(results.path)
            )
        if weights:
            read_weights(weights, name)
    reopen = partial(ResultWriter, results.path, results.manifest, "", resume=True)
    with writing("results", results.path), watching() as observer, closing(reopen()) as writer:
        if not names or "qoe" in names:
            update_scores(writer, observer, source)
        add_models(writer, names, observer, source, weights and weights.absolute())
        writer.add_models(names)
    click.echo(f"summary: {results.summary_file}")
    if not no_report:
        write_report(writer.results, source)
        click.echo(f"report: {results.report_file}")
