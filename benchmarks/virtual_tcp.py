"""The virtual engine's TCP beside the kernel's, with the same seeds. A folder, if one is given, keeps the live runs."""

import json
import shutil
import sys
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import Any

from harness import header, records, row, scenario, testbed, workspace

from testbed.scenario.loading import load_scenario

ALGORITHMS = ("reno", "cubic")
REPEATS, LIVE_JOBS = 4, 8
# A rate, the delay each way, and the scale that brings the trace's mean near that rate.
LINKS = (("5Mbit", 25, 4.0), ("1500kbit", 60, 1.2))
TRACE = Path(__file__).parents[1] / "scenarios/traces/commute.txt"
SHIPPED = {"dash-bandwidth-sweep": 4, "dash-loss-sweep": 4, "abr-rules": 4, "rtp-against-dash": 4, "trace-set": 1}
Cases = dict[tuple[str, ...], list[float]]


def cases(rate: str, delay_ms: int, scale: float) -> dict[str, dict[str, Any]]:
    delay = {"delay": f"{delay_ms}ms"}
    link = {"both": delay, "down": {"rate": rate}}
    losses = {f"loss {n} %": {"link": link | {"down": {"rate": rate, "loss": f"{n}%"}}} for n in (0, 0.5, 1, 2, 5)}
    return losses | {
        "outage": {"link": link, "impairments": [{"from": "5s", "to": "8s", "every": "20s", "both": {"loss": "100%"}}]},
        "trace": {"link": link | {"down": {"trace": {"file": str(TRACE), "scale": scale}}}},
        "competing flow": {"link": link, "cross_traffic": [{"protocol": "tcp"}]},
    }


def both_ways(folder: Path, *words: object) -> list[Path]:
    live, virtual = folder / "live", folder / "virtual"
    shutil.rmtree(virtual, ignore_errors=True)
    real_time = "--engine", "userspace", "--jobs", LIVE_JOBS, "--resume"
    testbed("run", *words, "--no-report", *real_time, "--out", live, allow_invalid=True)
    testbed("run", *words, "--no-report", "--engine", "virtual", "--out", virtual)
    return [live, virtual]


def paired(sides: list[Path], name: str, measure: Callable[[Path, dict[str, Any]], list[float]]) -> list[Cases]:
    """Each condition's samples, live and virtual, from the repeats whose live run is valid."""
    valid = {record["run"] for record in records(sides[0] / name) if record["valid"]}
    found: list[Cases] = [defaultdict(list), defaultdict(list)]
    for side, samples in zip(sides, found, strict=True):
        for record in (record for record in records(side / name) if record["run"] in valid):
            samples[tuple(record["values"].values())] += measure(side / name / "runs" / record["run"], record)
    return found


def downloads_s(run: Path, _: dict[str, Any]) -> list[float]:
    events = map(json.loads, (run / "viewer/events.jsonl").read_text().splitlines())
    return [e["time_s"] - e["began_s"] for e in events if e.get("track") == "video" and e.get("status") == 200]


def downloads(folder: Path) -> None:
    stream = {
        "duration": "50s",
        "repeat": REPEATS,
        "congestion_control": "$tcp",
        "sweep": {"tcp": ALGORITHMS},
        "server": {"protocol": "dash"},
        "media": {"ladder": ["1000kbit"], "segment": "2s"},
    }
    every = [(f"{link[0]}, {2 * link[1]} ms", *case) for link in LINKS for case in cases(*link).items()]
    paths = [scenario(folder, f"case{number}", **stream, **keys) for number, (_, _, keys) in enumerate(every)]
    sides, errors = both_ways(folder / "downloads", *paths), []
    header(["Link", "Case", *(f"{name}, {what}" for name in ALGORITHMS for what in ("live s", "virtual"))])
    for path, (link, case, _) in zip(paths, every, strict=True):
        live, virtual = paired(sides, path.stem, downloads_s)
        cells = []
        for key in ((name,) for name in ALGORITHMS):
            errors.append(fmean(virtual[key]) / fmean(live[key]) - 1)
            cells += f"{fmean(live[key]):.2f}", f"{errors[-1]:+.0%}"
        row(link, case, *cells)
    close = sum(abs(error) <= 0.15 for error in errors)
    print(f"\n{close} of {len(errors)} are within 15 %. The worst is {max(errors, key=abs):+.0%}.\n")


def scores(folder: Path) -> None:
    header(["Scenario", "TCP", "Conditions", "Repeats", "Mean `mos`, live", "Virtual", "Furthest apart", "At"])
    for name, repeats in SHIPPED.items():
        # One that names no algorithm would get the host's when live.
        algorithm = load_scenario(name).settings.congestion_control or "cubic"
        sides = both_ways(folder / name, name, "--set", f"repeat={repeats}", "--set", f"congestion_control={algorithm}")
        live, virtual = paired(sides, "", lambda _, record: [record["clients"]["viewer"]["mos"]])
        means = {key: (fmean(live[key]), fmean(virtual[key])) for key in live if "rtsp" not in key}
        at = max(means, key=lambda key: abs(means[key][1] - means[key][0]))
        overall = (f"{fmean(side):.2f}" for side in zip(*means.values(), strict=True))
        row(f"`{name}`", algorithm, len(means), repeats, *overall, f"{means[at][1] - means[at][0]:+.2f}", ", ".join(at))


if __name__ == "__main__":
    with workspace() as place:
        kept = Path(sys.argv[1]) if sys.argv[1:] else place
        kept.mkdir(exist_ok=True)
        downloads(kept)
        scores(kept)
