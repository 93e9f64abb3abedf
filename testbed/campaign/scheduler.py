"""Starts a campaign's nights on its schedule, in the foreground."""

import time
from collections.abc import Callable
from datetime import datetime

from testbed.campaign.night import run_night, utc_now
from testbed.campaign.schedule import next_start
from testbed.campaign.schema import CampaignFile
from testbed.errors import Error, InputError
from testbed.results.nights import CampaignFolder
from testbed.runner.pool import Observer

# The wall clock is read again this often, so that sleep or a clock that was set cannot make a start very late.
_LOOK_S = 30.0


def schedule_of(campaign: CampaignFile) -> str:
    if not campaign.settings.schedule:
        raise InputError("the campaign has no schedule", "add one, such as schedule: 0 2 * * *", str(campaign.path))
    return campaign.settings.schedule


def due(campaign: CampaignFile, folder: CampaignFolder, since: datetime | None, now: datetime) -> datetime:
    """The next start after the last night's, or after `since` if that is later."""
    starts = [datetime.fromisoformat(night.started) for night in folder.nights()[-1:]]
    last = max([*starts, *filter(None, [since])], default=now)
    return next_start(schedule_of(campaign), campaign.zone, campaign.settings.window, last, now)


def serve(
    load: Callable[[], CampaignFile],
    folder: CampaignFolder,
    observer: Observer,
    now: Callable[[], datetime] = utc_now,
    sleep: Callable[[float], None] = time.sleep,
) -> None:
    """Never returns. The files are read afresh for each night, and no night's failure ends the schedule."""
    campaign = load()
    nights = folder.nights()
    since = None if nights else now()
    unfinished, announced = bool(nights) and nights[-1].state == "interrupted", None
    while True:
        moment, window = now(), campaign.settings.window
        start = due(campaign, folder, since, moment)
        resume = unfinished and start > moment and (not window or window.holds(moment, campaign.zone))
        if start > moment and not resume:
            if start != announced:
                observer.note(f"next start: {(announced := start).astimezone(campaign.zone):%a %F %H:%M %Z}")
            sleep(min(_LOOK_S, (start - moment).total_seconds()))
            continue
        since, unfinished = since if resume else moment, False
        try:
            schedule_of(fresh := load())
            campaign = fresh
            night, _ = run_night(campaign, folder, observer, resume, now=now)
            said = *night.problems, *night.regressions, *night.doubts
            observer.note("\n".join([f"night {night.name}: {night.state}", *said]))
        except Error as error:
            observer.note(f"error: {error}")
