"""When a campaign starts and may run. All times here carry their zone."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta, tzinfo
from typing import Any

from cronsim import CronSim, CronSimError

_SHORT_FORMS = {"@hourly": "0 * * * *", "@daily": "0 0 * * *", "@weekly": "0 0 * * 0", "@monthly": "0 0 1 * *"}
_MINUTE = timedelta(minutes=1)


@dataclass(frozen=True, slots=True)
class Window:
    """Hours of the day on the campaign's clock. It may pass midnight."""

    opens: time
    closes: time

    def __str__(self) -> str:
        return f"{self.opens:%H:%M}–{self.closes:%H:%M}"

    def holds(self, moment: datetime, zone: tzinfo) -> bool:
        clock = moment.astimezone(zone).time()
        return (self.opens <= clock) + (clock < self.closes) > (self.opens < self.closes)

    def next_edge(self, moment: datetime, zone: tzinfo) -> datetime:
        """When it next opens or closes. Walking the minutes is right across any change of the clocks."""
        edge = moment.astimezone(UTC).replace(second=0, microsecond=0)
        while self.holds(edge, zone) == self.holds(moment, zone):
            edge += _MINUTE
        return edge


def parse_window(text: Any) -> Window:
    if isinstance(text, dict) and set(text) == {"from", "to"}:
        text = f"{text['from']}-{text['to']}"
    found = re.fullmatch(r"\s*(\d\d?):([0-5]\d)\s*(?:-|–|to)\s*(\d\d?):([0-5]\d)\s*", str(text))
    if not found or max(int(found[1]), int(found[3])) > 24:
        raise ValueError(f"'{text}' is not a time window", "write one such as 22:00-06:00")
    window = Window(time(int(found[1]) % 24, int(found[2])), time(int(found[3]) % 24, int(found[4])))
    if window.opens == window.closes:
        raise ValueError("the window closes as it opens", "for no limit, leave it out")
    return window


def parse_schedule(text: Any) -> str:
    expression = _SHORT_FORMS.get(str(text).lower(), " ".join(str(text).split()))
    mend = "write minute, hour, day, month and weekday, such as '0 2 * * *' for 02:00 each night"
    if len(expression.split()) != 5:
        raise ValueError(f"'{text}' does not have the five fields of a cron schedule", mend)
    try:
        next(CronSim(expression, datetime.now(UTC)))
    except (CronSimError, StopIteration) as error:
        raise ValueError(f"'{text}' is not a schedule that ever comes: {str(error).lower()}", mend) from None
    return expression


def next_start(schedule: str, zone: tzinfo, window: Window | None, since: datetime, now: datetime) -> datetime:
    """The first start after `since`, put off until `now` and until the window is open.

    So any number of missed starts make one, and a clock that is set back brings none again.
    """
    start = max(next(CronSim(schedule, since.astimezone(zone))).astimezone(UTC), now)
    return window.next_edge(start, zone) if window and not window.holds(start, zone) else start
