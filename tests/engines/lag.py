"""Virtual runs of the HTTP player behind a router that pauses, as one on a busy host does.

`python -m tests.engines.lag` prints how far each share of late packets moves the results.
"""

import random
import tempfile
from bisect import bisect_right
from pathlib import Path
from statistics import fmean, stdev
from unittest import mock

from testbed.engines.verdict import TIMER_LIMIT_S
from testbed.engines.virtual.wires import Wires
from testbed.network.lateness import PACKET_LIMIT_S, Lateness
from tests.support import SMALL_SOURCE, Bench

DURATION_S = 60
SCENARIO = f"""duration: {DURATION_S}s
media: {{source: "{SMALL_SOURCE}", size: 128x96, ladder: [100kbit, 200kbit, 400kbit]}}
"""
LINKS = {
    "clear": "link: {both: {preset: dsl}}",
    "narrow": "link: {both: {delay: 40ms, jitter: 10ms}, down: {rate: 350kbit}}",
    "too narrow": "link: {both: {delay: 40ms, jitter: 10ms}, down: {rate: 150kbit}}",
    "lossy": "link: {both: {delay: 50ms}, down: {rate: 2Mbit, loss: 4%}}",
    "near and lossy": "link: {both: {delay: 2ms}, down: {rate: 600kbit, loss: 4%, queue: 30ms}}",
    "outage": "link: {both: {preset: umts}}\nimpairments: [{from: 10s, to: 28s, down: {loss: 100%}}]",
    "competing flow": (
        "link: {both: {delay: 20ms, jitter: 5ms}, down: {rate: 700kbit}}\ncross_traffic: [{protocol: tcp}]"
    ),
}
METRICS = ("mos", "startup_s", "frozen_s", "bitrate_kbps")


def lagged(bench, link, seed, share, client=""):
    """The measures of a run in which about this share of the packets is late, and the share that was.

    The pauses come at random, and last from 10 ms to the limit on timers. What is due in one leaves at its end.
    """
    draw = random.Random(seed)
    late_s = (TIMER_LIMIT_S - PACKET_LIMIT_S) / 2
    starts_s = sorted(draw.uniform(0, DURATION_S) for _ in range(round(share * DURATION_S / late_s)))
    ends_s = [start_s + draw.uniform(PACKET_LIMIT_S, TIMER_LIMIT_S) for start_s in starts_s]
    lateness = Lateness(DURATION_S)
    leave = Wires._leave

    def leave_late(wires, now_s, *packet):
        pause = bisect_right(starts_s, now_s)
        sent_s = max([now_s, *ends_s[max(0, pause - 5) : pause]])
        lateness.packet(now_s, sent_s)
        wires._at(sent_s, lambda time_s: leave(wires, time_s, *packet))

    with mock.patch.object(Wires, "_leave", leave_late):
        ends = f"server: {{protocol: dash}}\nclients: [{{screen: 128x96, {client}}}]"
        run = bench.virtual(f"{SCENARIO}seed: {seed}\n{ends}\n{LINKS[link]}")
    return run.measures, lateness.packets_late / lateness.packets


def main():
    seeds = range(1, 21)
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), None)
        print("link | late | " + " | ".join(METRICS))
        for link in LINKS:
            plain = [lagged(bench, link, seed, 0)[0] for seed in seeds]
            cells = [f"{fmean(m[name] for m in plain):.3f} sd {stdev(m[name] for m in plain):.3f}" for name in METRICS]
            print(f"{link} | none | " + " | ".join(cells))
            for share in (0.01, 0.03, 0.05, 0.1, 0.2):
                runs = [lagged(bench, link, seed, share) for seed in seeds]
                shifts = [fmean(m[name] for m, _ in runs) - fmean(m[name] for m in plain) for name in METRICS]
                late = fmean(late for _, late in runs)
                print(f"{link} | {late:.1%} | " + " | ".join(f"{shift:+.3f}" for shift in shifts), flush=True)


if __name__ == "__main__":
    main()
