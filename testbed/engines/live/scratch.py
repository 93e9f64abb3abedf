"""Temporary files that end with their processes. A spoilt try is killed, and a browser leaves a profile each time."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

from testbed.network import namespaces


def keep_in_memory() -> None:
    """For this process and those that it starts, where it may mount. All runs share the empty folder beneath."""
    folder = Path(tempfile.gettempdir(), "qoe-testbed-scratch")
    with suppress(OSError):
        folder.mkdir(exist_ok=True)
        if not folder.is_symlink():
            namespaces.mount_memory(folder)
            os.environ["TMPDIR"] = tempfile.tempdir = str(folder)
