"""testbed measure"""

import json
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from testbed.cli import options
from testbed.errors import InputError, nearest

if TYPE_CHECKING:
    from testbed.assessment.video_file import Measured

_CONTENT = click.Choice(["news", "football", "cartoon", "panorama", "other"], case_sensitive=False)


@click.command(short_help="Measure a video's pictures and freezes.")
@click.argument("video", type=options.PATH)
@click.option("--reference", type=options.PATH, metavar="VIDEO", help="The source, for PSNR, SSIM and VMAF.")
@click.option("--only", metavar="LIST", help="Some of psnr,ssim,vmaf,siti,features,freezes.")
@click.option(
    "--screen", metavar="SIZE", help="For VMAF: full, or a size such as 1280x720. The reference's size, unless set."
)
@click.option("--stretch", is_flag=True, help="Stretch a video of another shape to fit the reference.")
@click.option("--content", type=_CONTENT, default="other", help="The class for ries-content.")
@click.option("--weights", type=options.PATH, metavar="FILE", help="From `testbed fit --model features`.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--out", type=options.PATH, metavar="DIR", help="Write pictures.csv and a figure.")
def measure(
    video: Path,
    reference: Path | None,
    only: str | None,
    screen: str | None,
    stretch: bool,
    content: str,
    weights: Path | None,
    as_json: bool,
    out: Path | None,
) -> None:
    """Measure any video: against its source, on its own, and for freezes. A screen recording of a player will do.

    \b
    Example:
      testbed measure received.mp4 --reference source.mp4 --out measures
    """
    from testbed.assessment import video_file
    from testbed.cli.tables import print_table
    from testbed.inputs import units

    options.check_outside_runs(out)
    parts = [part.strip().lower() for part in only.split(",")] if only else video_file.PARTS
    for part in parts:
        if part not in video_file.PARTS:
            raise InputError(f"there is no measure '{part}'", nearest(part, video_file.PARTS), "--only")
        if only and part in video_file.COMPARED and not reference:
            raise InputError(f"{part} needs the source", "give it with --reference")
    try:
        seen_on = units.screen(screen) if screen else None
    except ValueError as error:
        raise InputError(error.args[0], error.args[1], "--screen") from None
    fitted = None
    if weights:
        from testbed.results.weights import read_weights

        fitted = read_weights(weights, "features")
    found = video_file.measure(video, reference, parts, content, fitted, os.cpu_count() or 1, seen_on, stretch)
    summary = {name: _rounded(value) for name, value in found.summary.items()}
    for warning in found.warnings:
        click.secho(f"warning: {warning}", fg="yellow", err=True)
    if as_json:
        click.echo(
            json.dumps(dict.fromkeys(("psnr_y", "ssim", "vmaf", "si", "ti")) | summary | {"warnings": found.warnings})
        )
    else:
        freezes, predicted = summary.pop("freezes", []), summary.pop("rossholm", None) or {}
        rows = [*summary.items(), *((f"rossholm {name}", value) for name, value in predicted.items())]
        rows += [(f"freeze at {freeze['start_s']:.2f} s", freeze["duration_s"]) for freeze in freezes]
        print_table(
            ["measure", "value"],
            [[name, f"{v:.5g}" if isinstance(v, float) else "-" if v is None else str(v)] for name, v in rows],
        )
    if out:
        _write(found, out)


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _rounded(inner) for name, inner in value.items()}
    return round(value, 6) if isinstance(value, float) else value


def _write(found: "Measured", out: Path) -> None:
    from testbed.report.measures import draw_measures
    from testbed.results.files import csv_text, replace_file
    from testbed.results.outputs import output_folder

    rows = (
        [None if math.isnan(value) else value for value in row] for row in zip(*found.columns.values(), strict=True)
    )
    freezes = [(f["start_s"], f["start_s"] + f["duration_s"]) for f in found.summary.get("freezes", [])]
    with output_folder(out, "measure") as folder:
        replace_file(folder / "pictures.csv", csv_text([list(found.columns)]) + csv_text(rows))
        draw_measures(found.columns, found.fluidity, freezes, folder)
