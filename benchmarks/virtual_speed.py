"""The virtual engine against real time, how it scales, and how quick the command and the report are."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from distributed import LocalCluster
from harness import header, row, scenario, testbed, workspace

SWEEPS = ("run", "bandwidth-sweep", "loss-sweep", "--engine", "virtual", "--no-report")
CASES = (
    ("both sweeps", 10, 80, 1),
    ("both sweeps", 10, 80, 2),
    ("10 × the runs", 100, 80, 1),
    ("10 × the duration", 10, 800, 1),
    ("100 × the runs", 1000, 80, 2),
)
LINKS = {
    "5 Mbit/s": {"rate": "5Mbit"},
    "With 2 % loss": {"rate": "5Mbit", "loss": "2%"},
    "With FQ-CoDel": {"rate": "5Mbit", "aqm": "fq_codel"},
}


def least_s(words: Sequence[str]) -> float:
    times_s = []
    for _ in range(10):
        began_s = time.perf_counter()
        subprocess.run([sys.executable, *words], stdout=subprocess.DEVNULL, check=True)
        times_s.append(time.perf_counter() - began_s)
    return min(times_s)


def on_a_cluster(folder: Path) -> None:
    """What one more run costs the orchestrator, which is the only child of ours that ends meanwhile."""
    used_s = []
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        for repeat in (1, 11):
            before_s, out = sum(os.times()[2:4]), folder / f"cluster{repeat}"
            testbed(*SWEEPS, "--set", f"repeat={repeat}", "--cluster", cluster.scheduler_address, "--out", out)
            used_s.append(sum(os.times()[2:4]) - before_s)
    disk_kb = sum(path.stat().st_blocks for path in out.glob("*/runs/**/*")) * 0.512 / 110
    print(f"On a cluster, a run takes {(used_s[1] - used_s[0]) * 10:.0f} ms of the orchestrator, and {disk_kb:.0f} kB.")


def over_http(folder: Path) -> None:
    """The default stream and player."""
    header(["DASH, 20 runs of 200 s on one core", "Whole command, s", "× real time"])
    for number, (name, down) in enumerate(LINKS.items()):
        link = {"both": {"delay": "25ms"}, "down": down}
        path = scenario(folder, f"dash{number}", duration="200s", server={"protocol": "dash"}, link=link)
        words = "run", path, "--engine", "virtual", "--no-report", "--jobs", 1
        testbed(*words, "--out", folder / f"encoded{number}")
        wall_s = testbed(*words, "--set", "repeat=20", "--out", folder / path.stem).wall_s
        row(name, f"{wall_s:.1f}", f"{20 * 200 / wall_s:.0f}")


def main(folder: Path) -> None:
    outs = (folder / str(number) for number in count())
    testbed(*SWEEPS, "--out", next(outs))
    header(["Case", "Runs", "Jobs", "Whole command, s", "× real time per core", "Peak memory, MB"])
    for name, runs, duration_s, jobs in CASES:
        changes = "--set", f"repeat={runs // 10}", "--set", f"duration={duration_s}s"
        cost = testbed(*SWEEPS, *changes, "--jobs", jobs, "--out", next(outs), watch_memory=True)
        row(
            name,
            runs,
            jobs,
            f"{cost.wall_s:.1f}",
            f"{runs * duration_s / cost.wall_s / jobs:.0f}",
            f"{cost.peak_mb:.0f}",
        )
    testbed("run", "loss-sweep", *SWEEPS[3:], "--set", "repeat=200", "--out", many := next(outs))
    report_s = testbed("report", many).wall_s
    print(
        f"\nA report of 1000 runs takes {report_s:.0f} s, and is {(many / 'report.html').stat().st_size / 1e6:.1f} MB."
    )
    help_s, bare_s = least_s(["-m", "testbed", "--help"]), least_s(["-c", ""])
    print(f"testbed --help takes {help_s:.3f} s, {help_s / bare_s:.1f} times as long as starting Python.")


if __name__ == "__main__":
    with workspace() as place:
        over_http(place)
        print()
        main(place)
        on_a_cluster(place)
