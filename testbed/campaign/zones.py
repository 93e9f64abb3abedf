"""This machine's time zone, as the C library reads `TZ` (see tzset(3))."""

import os
import re
import time
import warnings
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

from testbed.errors import InputWarning

_RULE = re.compile(r"(?:[A-Za-z]{3,}|<[A-Za-z0-9+-]{3,}>)[+-]?[0-9]")


class _ByTheLibrary(tzinfo):
    """A time without a zone is the C library's local time to Python, folds and gaps included."""

    def utcoffset(self, moment: datetime | None) -> timedelta:
        assert moment
        whole = moment.replace(microsecond=0)
        return timedelta(seconds=whole.replace(tzinfo=UTC).timestamp() - whole.replace(tzinfo=None).timestamp())

    def dst(self, moment: datetime | None) -> None:
        return None

    def tzname(self, moment: datetime | None) -> str | None:
        return moment.replace(tzinfo=None).astimezone().tzname() if moment else None

    def fromutc(self, moment: datetime) -> datetime:
        return datetime.fromtimestamp(moment.replace(tzinfo=UTC).timestamp()).replace(tzinfo=self)


def local_zone() -> tzinfo:
    """A zone with a name has it as its `key`, and is found even where the system has no database of zones."""
    getattr(time, "tzset", int)()
    name = os.environ.get("TZ", "").removeprefix(":")
    with suppress(OSError, ValueError, KeyError):
        return ZoneInfo(name.rpartition("/zoneinfo/")[2])
    if name and not _RULE.match(name) and not Path(os.environ.get("TZDIR", "/usr/share/zoneinfo"), name).is_file():
        said = f"TZ={name} is no time zone, so UTC is used; write one such as Asia/Tokyo, or set `timezone`"
        warnings.warn(said, InputWarning, stacklevel=1)
    return _ByTheLibrary()
