"""The cores that this process may use, and how to give work to another process."""

import json
import math
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

# Beside a busy program of the user's, this still leaves a tenth of a core.
_GIVING_WAY = 10


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(count, math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):
        return count


def give_way() -> None:
    """From now on, live runs get the processor before this thread does. On Linux each thread has its own priority."""
    with suppress(OSError, AttributeError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        os.nice(_GIVING_WAY)


def module_command(module: str) -> list[str]:
    """Runs its `main` in a fresh Python that finds what this one finds. Arguments may follow, from `sys.argv[2]` on."""
    code = f"import json, sys; sys.path[:] = json.loads(sys.argv[1]); from {module} import main; main()"
    return [sys.executable, "-P", "-c", code, json.dumps(sys.path)]


def start_module(module: str, **options: Any) -> "subprocess.Popen[bytes]":
    """Run a module's `main` out of reach of the terminal's Ctrl-C.

    Unlike multiprocessing, this never runs the user's script a second time.
    """
    # Not a session of its own: Linux shares the processor among sessions first, which would undo `give_way`.
    return subprocess.Popen(module_command(module), process_group=0, **options)
