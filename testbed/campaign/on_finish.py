"""A campaign's `on_finish`. It is how people hear of a full disk, so it needs none."""

import os
import subprocess
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO

from testbed.campaign.schema import CampaignFile
from testbed.redaction.logs import copy_redacted
from testbed.scenario.secrets import filled

_LIMIT_S = 3600
_LOG = "on_finish.log"


def run_on_finish(
    campaign: CampaignFile, environment: Mapping[str, str], place: Path, status: int, regressions: int
) -> str | None:
    """Gives the problem, if the command fails."""
    if not (command := campaign.settings.on_finish):
        return None
    values = {"out": str(place), "status": str(status), "regressions": str(regressions)}
    words = [filled(word, values, environment) for word in command]
    with _in_memory() as said:
        try:
            streams = {"stdin": subprocess.DEVNULL, "stdout": said, "stderr": said}
            ended = subprocess.run(words, cwd=campaign.path.parent, timeout=_LIMIT_S, **streams).returncode  # type: ignore[call-overload]
            problem = f"{command[0]} ended with status {ended}" if ended else None
        except OSError as error:
            problem = f"cannot run {command[0]}: {error.strerror}"
        except subprocess.TimeoutExpired:
            problem = f"{command[0]} did not end within an hour"
        redactor = campaign.redactor(environment)
        redactor.add_environment(os.environ)
        with suppress(OSError), (place / _LOG).open("ab") as log:
            copy_redacted(said, log, redactor)
    return problem and f"on_finish: {problem}"


def _in_memory() -> IO[bytes]:
    return os.fdopen(os.memfd_create(_LOG), "w+b") if hasattr(os, "memfd_create") else tempfile.TemporaryFile()
