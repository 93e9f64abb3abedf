"""testbed shell"""

from typing import TYPE_CHECKING

import click

from testbed.cli import completion, options

if TYPE_CHECKING:
    from testbed.results.rows import LinkStretch

_COMMAND = "command"


class _WithCommand(click.Command):
    """What follows -- is the command, and never a scenario."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        cut = args.index("--") if "--" in args else len(args)
        ctx.meta[_COMMAND] = args[cut + 1 :]
        return super().parse_args(ctx, args[:cut])

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        return [*super().collect_usage_pieces(ctx), "[-- COMMAND...]"]


@click.command(cls=_WithCommand, short_help="Open a shell, or run one command, behind the link.")
@click.argument("scenario", required=False, shell_complete=completion.file_or_shipped("scenario"))
@options.overrides
@options.engine
@click.pass_context
def shell(ctx: click.Context, scenario: str | None, overrides: tuple[str, ...], engine: str) -> None:
    """Open a shell, or run one command, behind the link. It reaches all that this machine can, over TCP and UDP, and
    this machine's loopback as $TESTBED_HOST. Of a scenario, only the link is used. The exit status is the command's.

    \b
    Examples:
      testbed shell --set link.both.preset=lte -- curl -O https://example.com/film.mp4
      testbed shell mobile-trace --set duration=10min
    """
    from testbed.inputs import units
    from testbed.runner.shell import link_of, visit
    from testbed.scenario.description import describe_links

    loaded, command = link_of(scenario, overrides), ctx.meta[_COMMAND]
    hours, rest_s = divmod(loaded.settings.duration_s, 3600)
    lasts = units.show_time(loaded.settings.duration_s) if rest_s else f"{hours:g} h"

    def on_start(chosen: str) -> None:
        lines = list(describe_links(loaded.settings)) or ["nothing is set, so the link has no limit; see --set"]
        for line in (f"behind the link for up to {lasts}, on the engine {chosen}", *lines, *loaded.readings):
            _say(line)
        for warning in loaded.warnings:
            _say(f"warning: {warning}")

    done = visit(loaded, engine, command, on_start)
    if done.was_cut_short:
        _say(f"the link's {lasts} are over, and the command was ended; --set duration=… gives it longer")
    for lane in done.lanes:
        _say(_told(lane, len(done.lanes) > 2))
    for problem in done.problems:
        _say(f"warning: the host distorted the link: {problem}")
    raise SystemExit(done.status)


def _say(line: str) -> None:
    click.echo(f"testbed: {line}", err=True)


def _told(lane: "LinkStretch", several: bool) -> str:
    from testbed.inputs import units

    name = f"{lane.link} " * several + lane.direction
    parts = [f"{units.show_bytes(lane.delivered_kbps * 125 * lane.end_s)} in {lane.end_s:.1f} s"]
    if lane.saturated_kbps and lane.saturated_asked_kbps:
        rates = f"{lane.saturated_kbps:.0f} kbit/s of {lane.saturated_asked_kbps:.0f} asked"
        parts.append(f"{rates} while full, for {lane.saturated_s:.1f} s")
    if lane.transit_ms is not None:
        parts.append(f"{lane.transit_ms:.1f} ms across on average, {lane.transit_max_ms:.1f} at most")
    dropped, marked = lane.overflow + (lane.aqm_dropped or 0), f", {lane.marked} marked" * bool(lane.marked)
    parts.append(f"of {lane.packets} packets, {lane.lost} lost{marked} and {dropped} dropped by the queue")
    return f"{name}: {'; '.join(parts)}"
