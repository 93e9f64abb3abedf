"""This machine's time zone."""

import os
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import tzlocal

from testbed.errors import InputError


def local_zone() -> ZoneInfo:
    """Returns the zone that `TZ` names, or else the system's. It is read afresh, since `serve` runs for months."""
    try:
        return tzlocal.reload_localzone()
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        if name := os.environ.get("TZ"):
            cause = f"TZ={name} is not the name of a time zone"
        else:
            cause = f"this machine's time zone cannot be read: {error}"
        raise InputError(cause, "set TZ, or `timezone` in the campaign, to a name such as Asia/Tokyo") from None
