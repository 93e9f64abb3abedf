"""Our CoDel, FQ-CoDel and PIE beside the kernel's, under QEMU.

Usage: python benchmarks/queues.py [RUNS]
"""

import sys
import tempfile
from contextlib import closing
from pathlib import Path

from harness import header, row, workspace

from testbed.engines.this_machine import Engines

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.kernel.guest import run_in_guest
from tests.kernel.queue_comparison import CASES, compare, mean_of
from tests.support import IN_GUEST, Bench


def tabulate(runs: int) -> None:
    with closing(Engines()) as engines, tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), engines)
        found = [compare(bench, CASES) for _ in range(runs)]
    header(
        ["Queue", "Flows", "Wait, ms", "kernel", "Off", "Worst run", "kbit/s", "kernel", "Off", "Fairness", "kernel"]
    )
    for case in sorted(CASES):
        tries = [run[case] for run in found]
        ours, kernel = mean_of(tries)
        worst = max((one.queueing_ms / other.queueing_ms - 1 for one, other in tries), key=abs)
        waits = (
            f"{ours.queueing_ms:.1f}",
            f"{kernel.queueing_ms:.1f}",
            f"{ours.queueing_ms / kernel.queueing_ms - 1:+.0%}",
        )
        rates = f"{ours.kbps:.0f}", f"{kernel.kbps:.0f}", f"{ours.kbps / kernel.kbps - 1:+.1%}"
        shares = (f"{side.fairness:.3f}" if case.flows > 1 else "" for side in (ours, kernel))
        row(f"`{case.aqm}`", case.flows, *waits, f"{worst:+.0%}", *rates, *shares)


if IN_GUEST:
    tabulate(int(sys.argv[1]))
else:
    with workspace() as work:
        words = [sys.executable, Path(__file__).resolve(), *(sys.argv[1:] or ["3"])]
        console = run_in_guest(words, {"TESTS_IN_GUEST": "1"}, work, 7200)
    print(console[console.index("| Queue") : console.index("guest status")] if "guest status 0" in console else console)
