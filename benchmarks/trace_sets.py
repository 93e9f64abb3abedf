"""Three ABR rules on sets of synthetic traces of 200 s, on the virtual engine: the time and the memory.

Usage: python benchmarks/trace_sets.py [TRACES...]
"""

import math
import sys
import time
from pathlib import Path
from random import Random

from harness import header, row, scenario, testbed, workspace

from testbed.scenario.loading import load_scenario

DURATION_S = 200
RULES = ["throughput", "buffer", "bola"]


def write_traces(folder: Path, count: int) -> None:
    """Random walks around about 0.3 to 4 Mbit/s. Every other one is in Mahimahi's form, which is the largest."""
    folder.mkdir()
    for number in range(count):
        random, step, rates = Random(number), 0.0, []
        level = random.gauss(0, 0.6)
        for _ in range(DURATION_S):
            step = 0.9 * step + random.gauss(0, 0.3)
            rates.append(math.exp(level + step))
        if number % 2:
            counts = [max(1, round(mbps * 1e6 / 8 / 1500)) for mbps in rates]
            lines = [
                str(1000 * second + 1000 * n // each) for second, each in enumerate(counts) for n in range(1, each + 1)
            ]
        else:
            lines = [f"{second} {mbps:.3f}" for second, mbps in enumerate([rates[0], *rates])]
        (folder / f"walk-{number}").write_text("\n".join(lines) + "\n")


def trace_set(folder: Path, count: int) -> Path:
    write_traces(folder / f"traces-{count}", count)
    return scenario(
        folder,
        f"set-{count}",
        duration=f"{DURATION_S}s",
        server={"protocol": "dash"},
        clients=[{"abr": "$abr"}],
        link={"down": {"trace": "$trace"}, "both": {"delay": "30ms"}},
        sweep={"trace": {"files": f"traces-{count}/*"}, "abr": RULES},
    )


if __name__ == "__main__":
    with workspace() as folder:
        first = testbed("run", trace_set(folder, 1), "--engine", "virtual", "--no-report", "--out", folder / "first")
        print(f"One trace first, which encodes the media unless it is in the cache: {first.wall_s:.0f} s\n")
        header(["Traces", "Runs", "Whole command, s", "Peak MB", "Loading, s", "Report alone, s", "report.html, MB"])
        for count in sorted({int(word) for word in sys.argv[1:]} - {1}) or [10, 30, 100]:
            path, out = trace_set(folder, count), folder / f"out-{count}"
            whole = testbed("run", path, "--engine", "virtual", "--out", out, watch_memory=True)
            began_s = time.perf_counter()
            load_scenario(path)
            loading_s, report = time.perf_counter() - began_s, testbed("report", out)
            figures = whole.wall_s, whole.peak_mb, loading_s, report.wall_s, (out / "report.html").stat().st_size / 1e6
            row(count, count * len(RULES), *map(format, figures, (".0f", ".0f", ".1f", ".1f", ".1f")))
