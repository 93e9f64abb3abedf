"""500 short live runs in one command: does anything grow, or stay behind?"""

import os
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from statistics import median

import psutil
from harness import header, records, row, scenario, workspace

RUNS, PARTS = 500, 5
KINDS = [
    {"server": {"protocol": "rtsp"}, "clients": [{"buffer": "500ms"}]},
    {"server": {"protocol": "rtsp"}, "clients": [{"buffer": "500ms", "transport": "tcp"}]},
    {"server": {"protocol": "dash"}, "clients": [{"buffer": "500ms"}]},
    {"server": {"command": ["iperf3", "-s"]}, "clients": [{"command": ["ping", "-c", "2", "$server"]}]},
]


def namespaces() -> set[str]:
    found = set()
    for link in Path("/proc").glob("[0-9]*/ns/net"):
        with suppress(OSError):
            found.add(str(link.readlink()))
    return found


def main(folder: Path) -> None:
    (scratch := folder / "tmp").mkdir()
    common = {"duration": "2s", "repeat": RUNS // len(KINDS), "link": {"down": {"rate": "2Mbit", "loss": "1%"}}}
    media = {"media": {"size": "128x96", "bitrate": "200kbit"}}
    paths = [scenario(folder, f"kind{n}", **common, **kind, **media) for n, kind in enumerate(KINDS)]
    words = [sys.executable, "-m", "testbed", "run", *paths, "--jobs", "6", "--no-report", "--out", folder / "out"]
    before, interfaces, seen = namespaces(), set(psutil.net_if_stats()), set()
    samples = defaultdict(list)
    command = psutil.Popen(words, env=os.environ | {"TMPDIR": str(scratch)}, stdout=subprocess.DEVNULL)
    while command.poll() is None:
        time.sleep(1)
        with suppress(psutil.Error):
            family, lasting = command.children(recursive=True), [command, *command.children()]
            seen.update(family)
            if 0 < (done := len(list(folder.glob("out/*/runs/*")))) < RUNS:
                counts = sum(p.memory_info().rss for p in lasting) / 1e6, sum(p.num_fds() for p in lasting), len(family)
                samples[done * PARTS // RUNS].append(counts)
    header(["Runs done", "Orchestrator and launcher, MB", "Their descriptors", "Processes"])
    for part, found in sorted(samples.items()):
        row(f"to {(part + 1) * RUNS // PARTS}", *(f"{median(column):.0f}" for column in zip(*found, strict=True)))
    runs = records(folder / "out")
    print(f"\n{sum(run['status'] == 'done' for run in runs)} runs done, {sum(run['valid'] for run in runs)} valid.")
    left = {
        "processes": [p for p in seen if p.is_running()],
        "namespaces": namespaces() - before,
        "interfaces": set(psutil.net_if_stats()) - interfaces,
        "files": [*scratch.rglob("*"), *folder.glob("out/**/.*")],
    }
    print("Left behind: " + ", ".join(f"{len(things)} {name}" for name, things in left.items()) + ".")
    sys.exit(any(left.values()))


if __name__ == "__main__":
    with workspace() as place:
        main(place)
