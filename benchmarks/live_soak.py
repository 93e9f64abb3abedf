"""Two live streams for half an hour, or for so many minutes: does any process of the runs grow?"""

import json
import sys
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path
from statistics import median

import psutil
from harness import header, row, workspace

from testbed.engines.this_machine import Engines

sys.path.append(str(Path(__file__).absolute().parents[1]))
from tests.support import Bench

PARTS = 6
KINDS = [
    {"server": {"live": "low-latency", "http": "3"}, "clients": [{"player": "hlsjs"}]},
    {"server": {"live": "true"}, "clients": [{"name": "ours"}, {"name": "web", "player": "dashjs"}]},
]
# Chromium keeps what it fetches, up to limits of its own. This rate fills them in ten minutes, so a leak shows after.
COMMON = {"media": {"size": "640x360", "ladder": ["600kbit", "5000kbit"]}, "link": {"down": {"rate": "20Mbit"}}}
PROGRAMS = {"python": "The testbed", "caddy": "Caddy", "chromium": "Chromium", "": "Playwright"}


def main(folder: Path, length_s: float) -> None:
    """Each run is made once, where the command would begin again after any pause of the host."""
    samples = defaultdict(list)
    with closing(Engines()) as engines, ThreadPoolExecutor() as threads:
        bench = Bench(folder, engines)
        keys = COMMON | {"duration": f"{length_s:g}s"}
        texts = ("\n".join(f"{key}: {json.dumps(value)}" for key, value in (keys | kind).items()) for kind in KINDS)
        jobs = [bench.job(text, "userspace") for text in texts]
        began_s, runs = time.monotonic(), [threads.submit(engines.run, job) for job in jobs]
        while not all(run.done() for run in runs) and (share := (time.monotonic() - began_s) / length_s) < 1:
            samples[int(share * PARTS)].append(held_mb())
            time.sleep(5)
        records = [run.result() for run in runs]
    header(["Until minute", *(f"{title}, MB" for title in PROGRAMS.values())])
    for part, found in samples.items():
        row(f"{(part + 1) * length_s / PARTS / 60:g}", *(f"{median(each):.0f}" for each in zip(*found, strict=True)))
    for record in records:
        for name, measures in record.clients.items():
            print(name, {key: measures.get(key) for key in ("mos", "latency_ms", "frozen_s")}, *record.problems)


def held_mb() -> list[float]:
    """Without what files back."""
    held = dict.fromkeys(PROGRAMS, 0.0)
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            memory = process.memory_info()
            held[next(name for name in PROGRAMS if name in process.name())] += (memory.rss - memory.shared) / 1e6
    return list(held.values())


if __name__ == "__main__":
    with workspace() as place:
        main(place, 60 * float(sys.argv[1] if sys.argv[1:] else 30))
