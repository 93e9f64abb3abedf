"""A result folder, for writing. A run appears whole or not at all, and none that is done is ever replaced."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from testbed.errors import InputError
from testbed.results import manifest as manifest_file
from testbed.results.files import csv_text, replace_file
from testbed.results.manifest import Manifest
from testbed.results.run import RunFolder, RunRecord
from testbed.results.store import Results, rows_of
from testbed.scenario import metrics

_LOCK = ".lock"


def new_folder(parent: Path, moment: datetime | None = None) -> Path:
    """Make a folder named for this moment."""
    stamp = (moment or datetime.now(UTC)).astimezone(UTC).strftime("%Y%m%dT%H%M%SZ")
    parent.mkdir(parents=True, exist_ok=True)
    for number in count(1):
        folder = parent / (stamp if number == 1 else f"{stamp}-{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def check_usable(folder: Path, manifest: Manifest, resume: bool) -> None:
    """Refuse a folder in which something would be overwritten, or results of two experiments mixed."""
    if folder.exists() and not folder.is_dir():
        raise InputError("this is a file, not a folder", "choose another --out", str(folder))
    if not (folder / manifest_file.FILE).exists():
        ours = {
            "runs",
            "summary.csv",
            "scenario.yaml",
            "report.html",
            "comparison.html",
            "confirmation.html",
            "figures",
        }
        if clash := sorted(name for name in ours if (folder / name).exists()):
            raise InputError(f"the folder already holds {clash[0]}", "choose another --out", str(folder))
        return
    if not resume:
        raise InputError("the folder already holds results", "add --resume, or choose another --out", str(folder))
    stored = Manifest.read(folder)
    if stored.fingerprint != manifest.fingerprint:
        cause = "the scenario, its overrides, its source video, the encoder, a trace or a script has changed since then"
        raise InputError(cause, "undo the change, or run into a new folder", str(folder))
    if (stored.site == "lab") != (manifest.site == "lab"):
        cause = "results from a lab's hosts and from namespaces cannot be mixed"
        raise InputError(cause, "resume with the same --inventory as before", str(folder))
    if stored.engine != manifest.engine:
        cause = f"these results come from the {stored.engine} engine, not {manifest.engine}"
        raise InputError(cause, f"add --engine {stored.engine}", str(folder))


class ResultWriter:
    def __init__(self, folder: Path, manifest: Manifest, scenario_text: str, resume: bool) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._lock = FileLock(folder / _LOCK, thread_local=False)
        try:
            self._lock.acquire(blocking=False)
        except Timeout:
            raise InputError(
                "another run is writing here", "wait for it, or choose another --out", str(folder)
            ) from None
        try:
            check_usable(folder, manifest, resume)
            if not (folder / manifest_file.FILE).exists():
                manifest.write(folder)
            self.results = Results(folder.absolute())
            if not self.results.scenario_file.exists():
                replace_file(self.results.scenario_file, scenario_text)
            self._unfinished = self.results.path / ".unfinished"
            shutil.rmtree(self._unfinished, ignore_errors=True)
            # What programs write is redacted when their run ends. Until then, no other user may read it.
            self._unfinished.mkdir(mode=0o700, exist_ok=True)
            self.results.runs_folder.mkdir(exist_ok=True)
            self._write_summary()
        except BaseException:
            self._lock.release()
            raise

    def finished(self) -> set[str]:
        """The runs that need not be made again. One that failed has no result, so it is not among them."""
        return {record.run for record in self.results.records() if record.status == "done"}

    def begin(self, name: str) -> RunFolder:
        """An empty folder, outside the results until `keep`."""
        path = self._unfinished / name
        shutil.rmtree(path, ignore_errors=True)
        path.mkdir(parents=True)
        return RunFolder(path)

    def keep(self, folder: RunFolder, record: RunRecord) -> None:
        folder.write_record(record)
        target = self.results.run(record.run).path
        failed_before = target.exists()
        if failed_before:
            shutil.rmtree(target.rename(self._unfinished / f".failed-{record.run}"))
        folder.path.rename(target)
        if failed_before:
            self._write_summary()
            return
        with self.results.summary_file.open("a", encoding="utf-8", newline="") as file:
            file.write(csv_text(list(row.cells(self.results.measures).values()) for row in rows_of(record)))

    def add_models(self, names: Sequence[str]) -> None:
        manifest = self.results.manifest
        self.change_manifest(replace(manifest, models=list(dict.fromkeys([*manifest.models, *names]))))

    def change_manifest(self, manifest: Manifest) -> None:
        manifest.write(self.results.path)
        self.results = Results(self.results.path)

    def close(self) -> None:
        try:
            shutil.rmtree(self._unfinished, ignore_errors=True)
            self._write_summary()
        finally:
            (self.results.path / _LOCK).unlink(missing_ok=True)
            self._lock.release()

    def _write_summary(self) -> None:
        # Older results may sweep a name that is now one of the first columns. The swept value keeps that column.
        header = list(dict.fromkeys([*metrics.IDENTITY, *self.results.manifest.swept, *self.results.measures]))
        rows = (list(row.cells(self.results.measures).values()) for row in self.results.rows())
        replace_file(self.results.summary_file, csv_text([header]) + csv_text(rows))
