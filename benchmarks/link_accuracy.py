"""The userspace link as iperf3 and ping find it, beside the kernel's TBF, and where its ceiling is."""

import json
import re
import subprocess
import sys
from pathlib import Path
from statistics import fmean, median, quantiles

from harness import header, records, row, scenario, testbed, workspace

RATES_BPS = (100_000, 1_000_000, 10_000_000, 50_000_000, 100_000_000, 200_000_000)
PAST_BPS = (300_000_000, 400_000_000, 600_000_000, 1_000_000_000, 5_000_000_000)
# ping prints three digits, so longer delays would hide the error.
DELAYS_MS = (1, 4, 10, 45)
SECONDS = 7


def iperf_for(rate_bps: int) -> tuple[list[str], float]:
    """The client, and frame bytes per payload byte. At low rates TCP delivers in lumps, so small UDP is used there."""
    words = ["iperf3", "-c", "$server", "-R", "-J", "-t", str(SECONDS)]
    if rate_bps <= 1_000_000:
        return [*words, "-u", "-l", "158", "-b", str(rate_bps)], 200 / 158
    return words, 1514 / 1448


def received_bps(output: str, overhead: float) -> float:
    """Over the receiver's seconds, once the queue has filled."""
    return fmean(part["sum"]["bits_per_second"] for part in json.loads(output)["intervals"][2:SECONDS]) * overhead


def rates(folder: Path) -> None:
    header(["Asked, Mbit/s", "Ours", "Error", "TBF", "Ours ÷ TBF", "Router busy", "Verdict"])
    for rate_bps in (*RATES_BPS, *PAST_BPS):
        client, overhead = iperf_for(rate_bps)
        path = scenario(
            folder,
            f"rate{rate_bps}",
            duration="20s",
            congestion_control="reno",
            server={"command": ["iperf3", "-s"]},
            clients=[{"name": "probe", "command": client}],
            link={"down": {"rate": f"{rate_bps}bit", "queue": "100ms"}},
        )
        out = folder / path.stem
        testbed("run", path, "--engine", "userspace", "--no-report", "--out", out, allow_invalid=True)
        ours = received_bps((out / "runs/run_r1/probe/stdout.log").read_text(), overhead)
        peer = ["unshare", "-Urn", sys.executable, Path(__file__).with_name("tbf_peer.py"), str(rate_bps), *client]
        theirs = received_bps(subprocess.check_output(peer, text=True), overhead)
        [record] = records(out)
        verdict = f"valid at try {len(record['attempts'])}" if record["valid"] else f"invalid: {record['problems'][0]}"
        figures = f"{ours / 1e6:.4g}", f"{ours / rate_bps - 1:+.2%}", f"{theirs / 1e6:.4g}", f"{ours / theirs:.3f}"
        row(f"{rate_bps / 1e6:g}", *figures, f"{record['router']['busy']:.0%}", verdict)


def delays(folder: Path) -> None:
    header(["Asked each way, ms", "Median round trip, ms", "Error each way, ms", "99th percentile error, ms"])
    for delay_ms in DELAYS_MS:
        ping = ["ping", "-c", "200", "-i", "0.02", "$server"]
        link = {"both": {"delay": f"{delay_ms}ms"}}
        path = scenario(folder, f"delay{delay_ms}", duration="20s", clients=[{"command": ping}], link=link)
        testbed("run", path, "--engine", "userspace", "--no-report", "--out", out := folder / path.stem)
        times_ms = [float(ms) for ms in re.findall(r"time=(\S+)", (out / "runs/run_r1/viewer/stdout.log").read_text())]
        errors = (f"{value / 2 - delay_ms:+.2f}" for value in (median(times_ms), quantiles(times_ms, n=100)[-1]))
        row(delay_ms, f"{median(times_ms):g}", *errors)


if __name__ == "__main__":
    with workspace() as place:
        rates(place)
        print()
        delays(place)
