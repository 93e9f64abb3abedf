"""testbed campaign"""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from testbed.cli import completion, options
from testbed.errors import InputError

if TYPE_CHECKING:
    from testbed.campaign.schema import CampaignFile
    from testbed.results.nights import CampaignFolder

_out = click.option("--out", type=options.PATH, metavar="DIR", help="The campaign's folder; results/<name> unless set.")
_SHOWN_NIGHTS = 20


@click.group(short_help="Run scenarios together, night after night.")
def campaign() -> None:
    """Campaigns: scenarios that run together, once or on a schedule. A bare name means a shipped campaign.

    \b
    Example:
      testbed campaign run nightly --now
    """


def _open(file: str, out: Path | None) -> tuple["CampaignFile", "CampaignFolder"]:
    from testbed.campaign.schema import load_campaign
    from testbed.results.nights import CampaignFolder
    from testbed.runner.experiment import DEFAULT_ROOT

    loaded = load_campaign(file)
    return loaded, CampaignFolder(out or DEFAULT_ROOT / loaded.settings.name)


@campaign.command()
@click.argument("file", shell_complete=completion.file_or_shipped("campaign"))
@_out
@click.option("--resume", is_flag=True, help="Do what the latest night still lacks, instead of starting a new one.")
@click.option("--now", "any_time", is_flag=True, help="Ignore the campaign's time window.")
@options.campaign_retries
def run(file: str, out: Path | None, resume: bool, any_time: bool, retries: int | None) -> None:
    """Run the campaign once, and bring its index page up to date.

    \b
    Example:
      testbed campaign run campaign.yaml --resume
    """
    from testbed.campaign.night import run_night
    from testbed.cli.terminal import watching

    loaded, folder = _open(file, out)
    with watching() as observer:
        night, status = run_night(loaded.with_retries(retries), folder, observer, resume, any_time)
    click.echo(f"night {night.name}: {night.state}")
    for text in (*night.problems, *(f"regression in {text}" for text in night.regressions)):
        click.secho(text, fg="red")
    for text in night.doubts:
        click.secho(text, fg="yellow")
    click.echo(f"index: {folder.index_file}")
    raise SystemExit(status)


@campaign.command()
@click.argument("file", shell_complete=completion.file_or_shipped("campaign"))
@_out
def status(file: str, out: Path | None) -> None:
    """Show the latest nights, and when the next is due.

    \b
    Example:
      testbed campaign status campaign.yaml
    """
    from testbed.campaign.night import utc_now
    from testbed.campaign.scheduler import due
    from testbed.cli.tables import print_table
    from testbed.inputs.units import show_bytes
    from testbed.runner.disk import scenario_bytes

    loaded, folder = _open(file, out)
    rows = []
    for night in folder.nights()[-_SHOWN_NIGHTS:]:
        records = [record for results in folder.results(night).values() for record in results.records()]
        done, valid = sum(r.status == "done" for r in records), sum(r.valid for r in records)
        found = len(night.regressions) if night.compared != 0 else "-"
        counts = f"{done}/{night.runs}", valid, len(records) - done, len(night.problems), found, len(night.doubts)
        rows.append([night.name, night.state, *map(str, counts)])
    if rows:
        titles = ["night", "state", "runs done", "valid", "failed", "problems", "regressions", "doubts"]
        print_table(titles, rows, left=2)
    else:
        click.echo(f"{loaded.settings.name} has not run yet in {folder.path}")
    click.echo(f"disk: about {show_bytes(sum(map(scenario_bytes, loaded.scenarios)))} a night")
    if loaded.settings.schedule:
        click.echo(f"next due: {due(loaded, folder, None, utc_now()).astimezone(loaded.zone):%a %F %H:%M %Z}")


@campaign.command()
@click.argument("file", shell_complete=completion.file_or_shipped("campaign"))
@_out
@options.campaign_retries
def serve(file: str, out: Path | None, retries: int | None) -> None:
    """Run the campaign on its schedule, in the foreground, until stopped.

    \b
    Example:
      testbed campaign serve campaign.yaml
    """
    from testbed.campaign import scheduler
    from testbed.campaign.schema import load_campaign
    from testbed.cli.terminal import watching

    _, folder = _open(file, out)
    with watching(bar=False) as observer:
        scheduler.serve(lambda: load_campaign(file).with_retries(retries), folder, observer)


@campaign.command()
@click.argument("file", shell_complete=completion.file_or_shipped("campaign"))
@_out
@click.option("--crontab", is_flag=True, help="Print a crontab line instead.")
def schedule(file: str, out: Path | None, crontab: bool) -> None:
    """Print a systemd service and timer that run the campaign on its schedule. Nothing is installed.

    \b
    Example:
      testbed campaign schedule campaign.yaml --crontab
    """
    from zoneinfo import available_timezones

    from testbed.campaign import systemd_cron
    from testbed.campaign.scheduler import schedule_of
    from testbed.scenario.secrets import variables_in

    loaded, folder = _open(file, out)
    words = [sys.executable, "-m", "testbed", "campaign", "run", str(loaded.path.resolve()), "--out", str(folder.path)]
    when = schedule_of(loaded)
    plain = {"TZ": os.environ["TZ"]} if os.environ.get("TZ") and not loaded.settings.timezone else {}
    # With neither, systemd and cron follow the machine's zone by themselves.
    zone_name = str(loaded.zone) if plain or loaded.settings.timezone else None
    if zone_name and zone_name not in available_timezones():
        cause = f"systemd and cron need the name of a time zone, and TZ={plain['TZ']} gives none"
        raise InputError(cause, "set `timezone` in the campaign, such as Asia/Tokyo", str(loaded.path))
    if crontab and zone_name:
        click.echo("warning: Debian's and Ubuntu's cron start it by the machine's zone, not by this one", err=True)
    environment = systemd_cron.Environment(plain, variables_in(loaded.words))
    click.echo(
        systemd_cron.crontab_lines(when, zone_name, words, environment)
        if crontab
        else systemd_cron.systemd_units(loaded.settings.name, when, loaded.zone, zone_name, words, environment)
    )
