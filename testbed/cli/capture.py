"""testbed capture"""

import json
from pathlib import Path
from statistics import fmean, median
from typing import TYPE_CHECKING

import click

from testbed.cli import options
from testbed.errors import InputError, unreadable

if TYPE_CHECKING:
    from testbed.results.captures import CaptureSummary

_MAX_LINES = 40


@click.command(short_help="Analyse the RTP and RTCP in a packet capture.")
@click.argument("file", type=options.PATH)
@click.option(
    "--json", "as_json", is_flag=True, help="Print the tables, the warnings and what was passed over as JSON."
)
@click.option("--out", type=options.PATH, metavar="DIR", help="Write the tables as CSV, and a figure.")
def capture(file: Path, as_json: bool, out: Path | None) -> None:
    """Analyse a pcap or pcapng file: each RTP stream, each RTCP report, and the scores from every channel.

    \b
    Example:
      testbed capture rtcp.pcap --out analysis
    """
    options.check_outside_runs(out)
    summary = _read(file)
    for warning in summary.warnings:
        click.secho(f"warning: {warning}", fg="yellow", err=True)
    if as_json:
        click.echo(json.dumps(summary.to_json()))
    else:
        _print(summary)
    if out:
        from testbed.report.capture import draw_capture
        from testbed.results.outputs import output_folder

        with output_folder(out, "capture") as folder:
            summary.write(folder)
            draw_capture(summary, folder)


def _read(file: Path) -> "CaptureSummary":
    import gzip
    import io
    import zlib

    from testbed.captures.analysis import analyse
    from testbed.protocols import MalformedError, capture_files

    try:
        with io.BufferedReader(io.FileIO(file), 1 << 20) as raw:
            if not raw.peek(2).startswith(b"\x1f\x8b"):
                return analyse(capture_files.frames(raw.read))
            packed = gzip.GzipFile(fileobj=raw)

            def read(count: int) -> bytes:
                try:
                    return packed.read(count)
                except (EOFError, zlib.error, gzip.BadGzipFile):
                    raise capture_files.CutOffError("the compressed file breaks off") from None

            return analyse(capture_files.frames(read))
    except OSError as error:
        raise unreadable(error, file) from None
    except MalformedError as error:
        raise InputError(str(error), "save it as pcap or pcapng, as with editcap", str(file)) from None


def _print(summary: "CaptureSummary") -> None:
    from testbed.cli.tables import print_table

    def section(header: list[str], rows: list[list[object]], left: int) -> None:
        if rows:
            click.echo()
            print_table(header, [["-" if c is None else str(c) for c in row] for row in rows[:_MAX_LINES]], left)
        if len(rows) > _MAX_LINES:
            click.echo(f"and {len(rows) - _MAX_LINES} more; --json and --out give all")

    reports = summary.reports
    counts = f"{len(summary.streams)} RTP streams, {len(summary.sender_reports)} sender reports"
    click.echo(f"{summary.frames} frames: {counts}, {len(reports)} reception reports, {len(summary.mos)} scores")
    if summary.passed_over:
        kinds = [f"{count} {kind}" for kind, count in summary.passed_over.items()]
        click.echo(f"passed over: {', '.join(kinds[:_MAX_LINES])}{', and more' * (len(kinds) > _MAX_LINES)}")
    rows: list[list[object]] = []
    for s, _ in summary.streams:
        jitter = None if s.jitter_ms is None else f"{'~' * s.clock_estimated}{s.jitter_ms:.2f}"
        rows.append([f"{s.ssrc:08X}", s.src, s.dst, s.packets, s.lost, s.bursts, s.reordered, s.duplicates, jitter])
    section(["stream", "from", "to", "packets", "lost", "bursts", "reordered", "duplicates", "jitter ms"], rows, 3)
    rows = [
        [f"{r.ssrc:08X}", f"{r.source:08X}", f"{r.time_s:.3f}", f"{r.fraction_lost:.1%}", r.cumulative_lost, r.rtt_ms]
        for r in reports
    ]
    section(["reporter", "about", "time s", "lost", "in all", "round trip ms"], rows, 2)
    if trips := [report.rtt_ms for report in reports if report.rtt_ms is not None]:
        click.echo(f"round trips: least {min(trips):.1f}, median {median(trips):.1f}, most {max(trips):.1f} ms")
    channels: dict[str, list[float]] = {entry.channel: [] for entry in summary.mos}
    for entry in summary.mos:
        channels[entry.channel].append(entry.score)
    rows = [[name, len(found), f"{fmean(found):.2f}", f"{min(found):.2f}"] for name, found in channels.items()]
    section(["channel", "scores", "mean", "lowest"], rows, 1)
