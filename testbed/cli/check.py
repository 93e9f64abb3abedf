"""testbed check"""

import math
import os

import click

from testbed.cli import completion, options

_MAX_CONDITIONS, _MAX_TRACES = 30, 3


@click.command(short_help="Check a scenario, and show its runs, their time and their size.")
@click.argument("scenario", shell_complete=completion.file_or_shipped("scenario"))
@options.overrides
@options.jobs
def check(scenario: str, overrides: tuple[str, ...], jobs: int | None) -> None:
    """Check a scenario without running it. Shows how each value was read, and what NetEm cannot do exactly.

    \b
    Example:
      testbed check bandwidth-sweep --set repeat=5
    """
    from testbed.cli.terminal import clock_time
    from testbed.engines.capacity import jobs_for
    from testbed.engines.choice import netem_notes
    from testbed.engines.virtual.limits import why_not_virtual
    from testbed.inputs import units
    from testbed.runner.disk import scenario_bytes
    from testbed.runner.experiment import recipes_of
    from testbed.scenario.description import describe_endpoints, describe_links
    from testbed.scenario.loading import load_scenario
    from testbed.scenario.plan import RunPlan
    from testbed.scenario.schema import Settings
    from testbed.scenario.secrets import variables_in, words_of

    loaded = load_scenario(scenario, overrides)
    recipes = recipes_of(loaded)
    conditions, repeat = loaded.conditions, loaded.settings.repeat
    runs = len(conditions) * repeat
    click.secho(
        f"{loaded.name}: {_count(runs, 'run')} ({_count(len(conditions), 'condition')} × {_count(repeat, 'repeat')})",
        bold=True,
    )
    described = {}
    shown = conditions
    if loaded.trace_set:
        first = loaded.swept[loaded.trace_set][:_MAX_TRACES]
        shown = tuple(condition for condition in conditions if condition.values[loaded.trace_set] in first)
    for condition in shown[:_MAX_CONDITIONS]:
        settings = condition.settings
        lines = [f"lasts {settings.duration_s:g} s"]
        for recipe in recipes.get(condition.label, ()):
            sound = f"audio {units.show_rate(recipe.audio_bps)}" if recipe.audio_bps else "no audio"
            form = f"{recipe.codec} {recipe.width}x{recipe.height}, {recipe.fps:g} fps"
            lines.append(f"media {recipe.source}: {form}, {units.show_rate(recipe.bitrate_bps)}, {sound}")
        endpoints = describe_endpoints(Settings.model_validate(condition.public_data))
        described[RunPlan(condition, 1).name] = [*lines, *endpoints, *describe_links(settings)]
    common = [line for line in next(iter(described.values())) if all(line in lines for lines in described.values())]
    for line in common:
        click.echo(f"  {line}")
    for name, lines in described.items():
        click.echo(name + (f" to _r{repeat}" if repeat > 1 else ""))
        for line in (line for line in lines if line not in common):
            click.echo(f"  {line}")
    if len(conditions) > len(described):
        click.echo(f"and {len(conditions) - len(described)} more conditions")
    at_once = min(runs, jobs or jobs_for(loaded, "userspace"))
    mean_s = sum(condition.settings.duration_s for condition in conditions) / len(conditions)
    click.echo(f"time: about {clock_time(math.ceil(runs / at_once) * (mean_s + 1))} live, {at_once} at a time")
    click.echo(f"disk: about {units.show_bytes(scenario_bytes(loaded))}")
    if reason := next(filter(None, (why_not_virtual(condition.settings) for condition in conditions)), None):
        click.echo(f"not for the virtual engine: {reason}")
    for note in netem_notes(loaded):
        click.echo(f"on the netem engine: {note}")
    for name in variables_in(word for condition in conditions for word in words_of(condition.settings)):
        click.echo(f"from the environment: {name}" + ", which is not set" * (name not in os.environ))
    for reading in loaded.readings:
        click.echo(reading, err=True)
    for warning in loaded.warnings:
        click.secho(f"warning: {warning}", fg="yellow", err=True)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
