"""A campaign's schedule in the words of systemd or cron."""

import re
import shlex
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

from cronsim import CronSim

from testbed.errors import InputError

_DAYS = ("Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


def systemd_units(name: str, schedule: str, zone: str | None, words: Sequence[str]) -> str:
    unit = "testbed-" + re.sub(r"[^A-Za-z0-9_.]+", "-", name)
    calendars = "\n".join(f"OnCalendar={calendar} {zone or ''}".rstrip() for calendar in calendars_of(schedule))
    return f"""# Save the two parts in ~/.config/systemd/user/, then run:
#   systemctl --user enable --now {unit}.timer && loginctl enable-linger

# {unit}.service
[Unit]
Description=qoe-testbed campaign {name}

[Service]
Type=oneshot
ExecStart={" ".join(map(_systemd_word, words))}

# {unit}.timer
[Timer]
{calendars}
AccuracySec=1s
Persistent=true

[Install]
WantedBy=timers.target"""


def calendars_of(schedule: str) -> list[str]:
    """Where cron is given both days and weekdays, either will do; systemd needs a line for each."""
    _check_plain(schedule)
    cron = CronSim(schedule, datetime.now(UTC))

    def listed(values: Iterable[object], count: int) -> str:
        numbers = sorted(value for value in values if isinstance(value, int))
        return "*" if len(numbers) == count else ",".join(f"{number:02}" for number in numbers)

    names = [day for day in _DAYS[1:] if any(_DAYS[n] == day for n in cron.weekdays if isinstance(n, int))]
    weekdays, days = "" if len(names) == 7 else ",".join(names) + " ", listed(cron.days, 31)
    pairs = [(weekdays, days)] if cron.day_and else [(weekdays, "*"), ("", days)]
    clock = f"{listed(cron.hours, 24)}:{listed(cron.minutes, 60)}:00"
    return [f"{weekday}*-{listed(cron.months, 12)}-{day} {clock}" for weekday, day in pairs]


def crontab_lines(schedule: str, zone: str | None, words: Sequence[str]) -> str:
    _check_plain(schedule)
    if any("\n" in word for word in words):
        raise InputError("a crontab cannot hold a path with a line break", "move the campaign")
    note = "# Debian's and Ubuntu's cron ignore CRON_TZ and use the machine's zone; there, prefer the timer.\n"
    return (f"{note}CRON_TZ={zone}\n" if zone else "") + f"{schedule} " + shlex.join(words).replace("%", "\\%")


def _check_plain(schedule: str) -> None:
    _, _, days, _, weekdays = schedule.upper().split()
    if "L" in days + weekdays or "#" in weekdays:
        raise InputError("neither systemd nor cron knows the L and # of this schedule", "use `testbed campaign serve`")


def _systemd_word(word: str) -> str:
    word = word.replace("%", "%%").replace("$", "$$")
    if re.fullmatch(r"[\w/.=-]+", word):
        return word
    return '"' + word.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'
