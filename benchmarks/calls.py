"""Calls: their freezes beside Chromium's count, their latency, verdict and cost, and how soon a fault is told."""

import json
import sys
from pathlib import Path
from statistics import median
from typing import Any

from harness import header, records, row, scenario, testbed, workspace
from watchers import LINK, LONG_S, SHORT_S, busy_s

from testbed.results.run import RunFolder

sys.path.append(str(Path(__file__).absolute().parents[1]))
from tests.interop.calls import busy_loops, mediamtx, paired

CALL = {
    "server": {"protocol": "webrtc"},
    "media": {"codec": "vp8", "size": "640x360", "fps": 30, "bitrate": "1500kbit"},
}
REPEATS = 3


def runs_of(folder: Path, name: str, jobs: int = 1, allow_invalid: bool = False, **keys: Any) -> list[RunFolder]:
    path = scenario(folder, name, **CALL | {"duration": "10s", "repeat": REPEATS} | keys)
    testbed("run", path, "-j", jobs, "--no-report", "--out", folder / name, allow_invalid=allow_invalid)
    return [RunFolder(path) for path in sorted((folder / name / "runs").iterdir())]


def step(folder: Path) -> None:
    link = {"down": {"rate": "1000kbit", "queue": "300ms", "delay": "25ms"}, "up": {"delay": "25ms"}}
    narrow = {"from": "10s", "to": "20s", "down": {"rate": "400kbit"}}
    header(["Run", "Target before, during, at the end", "`frozen_s`", "Chromium's", "Ours, for its freezes"])
    for number, run in enumerate(runs_of(folder, "step", duration="40s", link=link, impairments=[narrow]), 1):
        seconds, events = (host := run.host("viewer")).call(), map(json.loads, host.events.read_text().splitlines())
        targets = (median(s.target_kbps or 0 for s in seconds if end - 3 <= s.time_s < end) for end in (10, 20, 40))
        times = run.record().clients["viewer"]["frozen_s"], *map(sum, zip(*paired(events, seconds), strict=True))
        row(number, ", ".join(f"{kbps:.0f}" for kbps in targets), *(f"{time_s:.2f}" for time_s in times))


def latency(folder: Path) -> None:
    print()
    header(["Delay down, ms", "`latency_ms`"])
    for delay_ms in (10, 110):
        runs = runs_of(folder, f"delay{delay_ms}", link={"down": {"delay": f"{delay_ms}ms"}, "up": {"delay": "10ms"}})
        row(delay_ms, ", ".join(f"{run.record().clients['viewer']['latency_ms']:.0f}" for run in runs))


def verdicts(folder: Path) -> None:
    print()
    header(["Case", "Valid", "Tries", "`mos`"])
    for name, jobs, loops, repeat in (
        ("alone", 1, 0, 2),
        ("two at once", 2, 0, 4),
        ("beside four busy loops", 1, 4, 2),
    ):
        short = name.split()[0]
        with busy_loops(loops):
            runs_of(folder, short, jobs, allow_invalid=True, repeat=repeat, clients=[{"screen": "640x360"}])
        found = records(folder / short)
        scores = ", ".join(f"{record['clients']['viewer']['mos']:.2f}" for record in found)
        tries = sum(len(record["attempts"]) for record in found)
        row(name, f"{sum(record['valid'] for record in found)} of {repeat}", tries, scores)


def cost(folder: Path) -> None:
    cores = []
    for name, keys in (("call", CALL), ("dashjs", {"media": CALL["media"] | {"codec": "h264"}})):
        clients = [{"player": name.replace("call", "webrtc")}]
        path = scenario(folder, name, duration="1s", link=LINK, clients=clients, **keys)
        busy_s(path, LONG_S, 1), busy_s(path, SHORT_S, 1)
        cores.append((busy_s(path, LONG_S) - busy_s(path, SHORT_S)) / (LONG_S - SHORT_S))
    print(f"\nA call takes {cores[0]:.2f} of a core, which is {cores[0] / cores[1]:.1f} times a run with dash.js.\n")


def faults(folder: Path) -> None:
    header(["MediaMTX", "Whole command, s", "Says"])
    cases: dict[str, dict[str, Any]] = {
        "A wrong password": {"login": "me:wrong@"},
        "Nothing is published": {"login": "me:s3cret@", "path": "empty"},
        "It listens on its loopback": {"login": "me:s3cret@", "webrtcLocalUDPAddress": "127.0.0.1:8189"},
    }
    for number, (name, keys) in enumerate(cases.items()):
        path = scenario(folder, f"fault{number}", duration="10min", server=mediamtx(folder, **keys))
        wall_s = testbed("run", path, "--no-report", "--out", out := path.with_suffix(""), allow_invalid=True).wall_s
        row(name, f"{wall_s:.1f}", records(out)[0]["problems"][0])


if __name__ == "__main__":
    with workspace() as place:
        for part in (step, latency, verdicts, cost, faults):
            part(place)
