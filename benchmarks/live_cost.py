"""What a live run costs: processor time beside GStreamer's on the same stream, runs at once, and memory."""

import json
import resource
import subprocess
import sys
from pathlib import Path

from harness import Cost, header, records, row, scenario, testbed, workspace

from testbed.media import cache
from testbed.media.clip import VIDEO_FILE
from testbed.scenario.media import Media

# GStreamer's server does not loop, and the pattern is 40 s long.
DURATION_S = 39
CROWD = 40
# GStreamer must decode to know what it shows. As in our player, the sound is only received.
PIPELINE = (
    "rtspsrc location=$url latency=2000 protocols=udp name=s s. ! rtph264depay ! avdec_h264 max-threads=1"
    " ! fakesink sync=true s. ! rtpmp4gdepay ! fakesink sync=true"
)


def imports_cpu_s() -> float:
    """The launcher pays this once for all the runs of a command."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, "-c", "import testbed.engines.live.sandbox as s; s.warm_up()"], check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def beside_gstreamer(folder: Path) -> None:
    clip = cache.prepare(cache.recipe_for(Media(), DURATION_S)) / VIDEO_FILE
    common = {"duration": f"{DURATION_S}s", "repeat": 3, "link": {"both": {"delay": "10ms"}}}
    server = [
        "/usr/bin/python3",
        str(Path(__file__).absolute().parents[1] / "tests/programs/gstreamer_server.py"),
        str(clip),
    ]
    theirs = {
        "server": {"command": server, "port": 8554, "url": "rtsp://$server:8554/stream"},
        "clients": [{"command": ["gst-launch-1.0", "-q", *PIPELINE.split()]}],
    }
    paths = scenario(folder, "ours", **common), scenario(folder, "gstreamer", **common, **theirs)
    subprocess.run(["gst-inspect-1.0", "rtspsrc"], stdout=subprocess.DEVNULL, check=True)
    testbed("run", *paths, "--engine", "userspace", "--no-report", "--jobs", 6, "--out", folder / "cpu")
    header([f"CPU seconds in {DURATION_S} s", "Server", "Player", "Both", "kbit/s delivered"])
    totals = []
    for name, table in (("ours", "timers"), ("gstreamer", "commands")):
        runs = records(folder / "cpu" / name)
        used = [sum(run[table][role]["cpu_s"] for run in runs) / len(runs) for role in ("server", "viewer")]
        totals.append(sum(used))
        row(
            name,
            *(f"{value:.2f}" for value in (*used, sum(used))),
            f"{runs[0]['clients']['viewer']['throughput_kbps']:.0f}",
        )
    imports_s = imports_cpu_s()
    charged = (totals[0] + imports_s) / totals[1]
    print(f"\nOurs ÷ GStreamer: {totals[0] / totals[1]:.2f}.", end=" ")
    print(f"With the {imports_s:.2f} s of imports that all runs share charged to each: {charged:.2f}.\n")


def crowd(out: Path, runs: int, duration_s: int, watch_memory: bool) -> Cost:
    changes = f"repeat={runs}", f"duration={duration_s}s", "sweep.rate=600kbit"
    words = [word for change in changes for word in ("--set", change)]
    words += ["-j", str(runs), "--no-report", "--out", str(out)]
    return testbed("run", "bandwidth-sweep", *words, watch_memory=watch_memory, allow_invalid=True)


def at_once(folder: Path) -> None:
    header(["Runs of 80 s at once", "Valid at first try", "Latest timer, ms", "Whole command, s", "Stolen, %"])
    for out in (folder / f"at-once-{number}" for number in range(3)):
        cost, found = crowd(out, CROWD, 80, False), records(out)
        latest_ms = max(timers["late_max_ms"] for run in found for timers in run["timers"].values())
        valid = sum(run["attempts"][0]["valid"] for run in found)
        row(CROWD, valid, f"{latest_ms:.0f}", f"{cost.wall_s:.0f}", f"{100 * cost.stolen:.1f}")
    print(f"\nEngine: {json.loads((out / 'manifest.json').read_text())['engine']}.\n")


def memory(folder: Path) -> None:
    """Apart from the rest, since a process may have to wait while its memory is looked at."""
    header(["Runs at once", "Seconds each", "MB", "MB per run"])
    for runs, duration_s in ((1, 15), (CROWD, 80)):
        peak_mb = crowd(folder / f"memory-{runs}", runs, duration_s, True).peak_mb
        row(runs, duration_s, f"{peak_mb:.0f}", f"{peak_mb / runs:.0f}")


if __name__ == "__main__":
    with workspace() as place:
        beside_gstreamer(place)
        at_once(place)
        memory(place)
