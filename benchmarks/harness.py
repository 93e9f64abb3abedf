"""What the benchmarks share: running the command as a user would, and watching what it costs."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from testbed.processes import give_way

# Reports the peak memory of the command that follows it.
MEASURED = (
    "import resource, subprocess as s, sys; s.run(sys.argv[1:], stdout=s.DEVNULL, stderr=s.DEVNULL, check=True);"
    " print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


@dataclass(frozen=True)
class Cost:
    """`peak_mb` is over the command and all that it started, with shared pages counted once.

    `stolen` is the share of the processor that a hypervisor gave to others meanwhile.
    """

    wall_s: float
    peak_mb: float
    stolen: float


@contextmanager
def workspace() -> Iterator[Path]:
    print(f"{platform.system()} {platform.release()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def testbed(*words: object, watch_memory: bool = False, allow_invalid: bool = False) -> Cost:
    """Run the command. A missed gate is let through.

    A run that is invalid or failed ends the benchmark, unless the caller reports such runs and says `allow_invalid`.
    """
    began_s, before = time.perf_counter(), psutil.cpu_times()
    with tempfile.TemporaryFile() as log, ThreadPoolExecutor(1, initializer=give_way) as thread:
        process = subprocess.Popen([sys.executable, "-m", "testbed", *map(str, words)], stdout=log, stderr=log)
        peak = thread.submit(_peak_bytes, process).result() if watch_memory else 0
        if process.wait() > 1:
            log.seek(0)
            sys.exit(log.read().decode())
    wall_s = time.perf_counter() - began_s
    stolen = (psutil.cpu_times().steal - before.steal) / wall_s / psutil.cpu_count()
    if process.returncode == 1 and "--out" in words and not allow_invalid:
        for record in records(Path(str(words[words.index("--out") + 1]))):
            if not record["valid"]:
                sys.exit(f"not measured: {record['run']} is invalid ({', '.join(record['problem_kinds'])})")
    return Cost(wall_s, peak / 1e6, stolen)


def _peak_bytes(process: "subprocess.Popen[bytes]") -> int:
    peak, family = 0, []
    while process.poll() is None:
        with suppress(psutil.Error):
            family = psutil.Process().children(recursive=True)
            peak = max(peak, sum(member.memory_full_info().pss for member in family))
        # Looking takes a while, and would disturb a crowd of live runs.
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.25 if len(family) < 8 else 20)
    return peak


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
