"""Notes which files of a page's folder were asked for, so that the runner can notice a change in them."""

import os
import time
from contextlib import suppress
from pathlib import Path

from testbed.engines.job import Job
from testbed.results.files_read import PAGE_LOG, note_read

_MOST_MISSING = 100


class ServedFiles:
    """The files are hashed after the run, which that could otherwise disturb."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._began_s = time.time()
        self._served: set[Path] = set()
        self._missing: set[Path] = set()

    def add(self, folder: Path | None, name: str, served: Path | None) -> None:
        """Note a request for this name in the folder. `served` is the file that answered it."""
        if served:
            self._served.add(served)
        elif folder and len(self._missing) < _MOST_MISSING and not self._job.plan.settings.commands:
            # A file that is added later changes the page too, unless a command may be about to write it.
            path = Path(os.path.normpath(folder / name))
            with suppress(OSError, ValueError):
                if path.suffix and path.is_relative_to(folder) and path.parent.is_dir() and not path.exists():
                    self._missing.add(path)

    def write(self) -> None:
        """A file that was written during the run, as a live stream's are, is left out."""
        for host, page in self._job.plan.settings.pages.items():
            if not page.file:
                continue
            folder = Path(page.file).parent.resolve()
            for path in sorted(filter(self._is_unchanged, self._served | self._missing)):
                if path.is_relative_to(folder):
                    note_read(self._job.folder.host(host).path / PAGE_LOG, str(path.relative_to(folder)), path)

    def _is_unchanged(self, path: Path) -> bool:
        try:
            return path.stat().st_ctime < self._began_s
        except OSError:
            return path not in self._served
