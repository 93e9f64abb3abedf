"""The ten shipped conditions three ways: our player live, our player on the virtual engine, and GStreamer live.

Usage: python benchmarks/sweeps.py [REPEATS]
"""

import sys

from harness import header, row, testbed, workspace

from testbed import open_results
from testbed.report.groups import difference, groups_of, with_interval

SWEEPS = ("bandwidth-sweep", "loss-sweep")
WAYS = {
    "live": ("--engine", "userspace"),
    "virtual": ("--engine", "virtual"),
    "GStreamer": ("--engine", "userspace", "--jobs", "10", "--set", "clients=[{player: gstreamer}]"),
}

if __name__ == "__main__":
    repeats = int(sys.argv[1]) if sys.argv[1:] else 4
    with workspace() as folder:
        for way, flags in WAYS.items():
            words = *flags, "--set", f"repeat={repeats}", "--no-report", "--out", folder / way
            testbed("run", *SWEEPS, *words, allow_invalid=True)
        for other in ("virtual", "GStreamer"):
            titles = "`fluidity`, live", other, "Difference", "Frozen s, live", f"Frozen s, {other}"
            header(["Condition", "Valid runs", *titles])
            for name in SWEEPS:
                sides = (groups_of(open_results(folder / way / name).rows()) for way in ("live", other))
                for ours, theirs in zip(*sides, strict=True):
                    gap = difference(ours, theirs, "fluidity_mean")
                    means = [
                        side.shown(measure) for measure in ("fluidity_mean", "frozen_s") for side in (ours, theirs)
                    ]
                    shown = with_interval(gap.mean, gap.ci95, 1, "+") if gap else ""
                    row(ours.condition, f"{len(ours.rows)}, {len(theirs.rows)}", *means[:2], shown, *means[2:])
            print()
