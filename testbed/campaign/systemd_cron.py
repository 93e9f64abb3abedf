"""A campaign's schedule in the words of systemd or cron."""

import re
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import count
from typing import NamedTuple

from cronsim import CronSim

from testbed.errors import InputError

_DAYS = ("Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_HIGHEST = (59, 23, 31, 12, 7)
_LONGEST_COMMAND = 998
_YEARS = 10


class Environment(NamedTuple):
    """The variables that a night needs: those whose values may be written down, and the names of the others."""

    plain: Mapping[str, str]
    secret: Sequence[str]


def systemd_units(
    name: str, schedule: str, zone: tzinfo, zone_name: str | None, words: Sequence[str], environment: Environment
) -> str:
    """Without a `zone_name`, the timer goes by the machine's own zone."""
    unit = "testbed-" + re.sub(r"[^A-Za-z0-9_.]+", "-", name)

    def lines(calendars: Iterable[str]) -> str:
        return "\n".join(f"OnCalendar={calendar} {zone_name or ''}".rstrip() for calendar in calendars)

    calendars = lines(calendars_of(schedule))
    if made_up := [f"{start:%F %T}" for start in skipped_starts(schedule, zone, datetime.now(UTC))]:
        note = f"# systemd leaves out a start that the clocks skip. These stand in for those of {_YEARS} years."
        calendars += f"\n{note}\n{lines(made_up)}"
    settings = "".join(
        f"Environment={_systemd_word(f'{k}={v}')}\n".replace("$$", "$") for k, v in environment.plain.items()
    )
    if environment.secret:
        settings += f"# Put {', '.join(environment.secret)} in this file, as NAME=VALUE, for you alone to read.\n"
        settings += f"EnvironmentFile=%h/.config/{unit}.env\n"
    return f"""# Save the two parts in ~/.config/systemd/user/, then run:
#   systemctl --user enable --now {unit}.timer && loginctl enable-linger

# {unit}.service
[Unit]
Description=qoe-testbed campaign {name}

[Service]
Type=oneshot
{settings}ExecStart={" ".join(map(_systemd_word, words))}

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


def skipped_starts(schedule: str, zone: tzinfo, now: datetime) -> Iterator[datetime]:
    """For each time that the clocks go forward over a start, the moment at which they do."""
    minute, day = timedelta(minutes=1), timedelta(days=1)

    def offset(moment: datetime) -> timedelta:
        return moment.astimezone(zone).utcoffset() or timedelta()

    for moment in (now.replace(second=0, microsecond=0) + n * day for n in range(366 * _YEARS)):
        if (before := offset(moment)) < offset(moment + day):
            jump = next(moment + n * minute for n in count() if offset(moment + n * minute) != before)
            first, after = ((jump + shift).replace(tzinfo=None) for shift in (before, offset(jump)))
            if next(CronSim(schedule, first - minute)) < after:
                yield after


def crontab_lines(schedule: str, zone_name: str | None, words: Sequence[str], environment: Environment) -> str:
    _check_plain(schedule)
    words = [*["env"] * bool(environment.plain), *(f"{k}={v}" for k, v in environment.plain.items()), *words]
    if any("\n" in word or "\\%" in word for word in words):
        raise InputError("a crontab cannot hold a path with a line break, or with \\%", "move the campaign")
    if len((command := shlex.join(words).replace("%", "\\%")).encode()) > _LONGEST_COMMAND:
        raise InputError(f"cron takes no command of over {_LONGEST_COMMAND} bytes", "use shorter paths, or the timer")
    lines = [f"# Set {name} above this line: cron does not have your environment." for name in environment.secret]
    if zone_name:
        lines += ["# Debian's and Ubuntu's cron ignore CRON_TZ and use the machine's zone; there, prefer the timer."]
        lines += [f"CRON_TZ={zone_name}"]
    return "\n".join([*lines, f"{_with_ranges(schedule)} {command}"])


def _with_ranges(schedule: str) -> str:
    """Debian's cron takes a step only after a range."""
    fields = zip(schedule.split(), _HIGHEST, strict=True)
    return " ".join(re.sub(r"(^|,)(\w+)/", rf"\1\2-{highest}/", field) for field, highest in fields)


def _check_plain(schedule: str) -> None:
    _, _, days, _, weekdays = schedule.upper().split()
    if "L" in days + weekdays or "#" in weekdays:
        raise InputError("neither systemd nor cron knows the L and # of this schedule", "use `testbed campaign serve`")


def _systemd_word(word: str) -> str:
    word = word.replace("%", "%%").replace("$", "$$")
    if re.fullmatch(r"[\w/.=-]+", word):
        return word
    return '"' + word.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'
