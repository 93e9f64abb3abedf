"""What the benchmarks share: running the command as a user would, and watching what it costs."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

# Reports the peak memory of the command that follows it.
MEASURED = (
    "import resource, subprocess as s, sys; s.run(sys.argv[1:], stdout=s.DEVNULL, stderr=s.DEVNULL, check=True);"
    " print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


@dataclass(frozen=True)
class Cost:
    """`peak_mb` is over the command and all that it started, with shared pages counted once."""

    wall_s: float
    peak_mb: float


@contextmanager
def workspace() -> Iterator[Path]:
    print(f"{platform.system()} {platform.release()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def testbed(*words: object, watch_memory: bool = False) -> Cost:
    """Status 1 is let through: an invalid run is one of the things measured."""
    began_s, peak, family = time.perf_counter(), 0, []
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen([sys.executable, "-m", "testbed", *map(str, words)], stdout=log, stderr=log)
        while watch_memory and process.poll() is None:
            with suppress(psutil.Error):
                family = psutil.Process().children(recursive=True)
                peak = max(peak, sum(member.memory_full_info().pss for member in family))
            # Looking takes a while, and would disturb a crowd of live runs.
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.25 if len(family) < 8 else 15)
        if process.wait() > 1:
            log.seek(0)
            sys.exit(log.read().decode())
    return Cost(time.perf_counter() - began_s, peak / 1e6)


def cost_of(*words: object) -> tuple[float, float]:
    """The seconds and the peak megabytes of one process."""
    began_s = time.perf_counter()
    peak_kb = subprocess.check_output([sys.executable, "-c", MEASURED, *map(str, words)])
    return time.perf_counter() - began_s, int(peak_kb) / 1000


def scenario(folder: Path, name: str, **keys: Any) -> Path:
    """JSON is YAML."""
    (path := folder / f"{name}.yaml").write_text(json.dumps({"name": name, **keys}))
    return path


def records(folder: Path) -> list[dict[str, Any]]:
    return [json.loads(path.read_text()) for path in sorted(folder.glob("**/run.json"))]


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(cells: Sequence[str]) -> None:
    row(*cells)
    row("---", *["--:"] * (len(cells) - 1))
