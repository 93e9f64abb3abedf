"""Live streams: our latency beside each player's own. Then the loss sweep over the versions of HTTP."""

from pathlib import Path
from statistics import fmean, median

from harness import header, records, row, scenario, testbed, workspace

from testbed.quality.statistics import estimate
from testbed.results.run import RunFolder

PLAYERS = (("dashjs", "dash"), ("hlsjs", "hls"), ("shaka", "dash"), ("shaka", "hls"))
STREAM = {
    "duration": "45s",
    "congestion_control": "cubic",
    "media": {"size": "640x360", "fps": 25, "ladder": ["350kbit", "1200kbit"]},
    "link": {"down": {"rate": "4Mbit"}, "both": {"delay": "10ms"}},
    "impairments": [{"from": "22s", "to": "26s", "down": {"loss": "100%"}}],
}


def latency(folder: Path) -> None:
    latencies = "Ours, s", "Its own", "Ours ÷ its own", "Peak, s", "At the end, s"
    header(["Player", "`live`", *latencies, "Frozen, s", "Jumps"])
    cases = [(player, protocol, live) for live in ("low-latency", "true") for player, protocol in PLAYERS]
    paths = [
        scenario(
            folder, f"case{n}", server={"protocol": protocol, "live": live}, clients=[{"player": player}], **STREAM
        )
        for n, (player, protocol, live) in enumerate(cases)
    ]
    testbed("run", *paths, "-j", 2, "--no-report", "--out", folder / "live", allow_invalid=True)
    for path, (player, protocol, live) in zip(paths, cases, strict=True):
        run = RunFolder(next((folder / "live" / path.stem / "runs").iterdir()))
        record, samples = run.record(), run.host("viewer").latency()
        clean = [sample for sample in samples if 17 <= sample.time_s < 22]
        ours, own = median(s.latency_ms for s in clean), median(s.player_latency_ms or 0.0 for s in clean)
        peak, last, measures = max(s.latency_ms for s in samples), samples[-1].latency_ms, record.clients["viewer"]
        row(
            f"`{player}`, {protocol.upper()}" + " (invalid)" * (not record.valid),
            f"`{live}`",
            *(f"{value:.2f}" for value in (ours / 1000, own / 1000, ours / own)),
            *(f"{value:.1f}" for value in (peak / 1000, last / 1000, measures["frozen_s"])),
            f"{measures['jumps']:g}",
        )


def versions(folder: Path) -> None:
    words = "--set", "repeat=3", "-j", 2, "--no-report", "--out", folder / "http"
    testbed("run", "http-versions", *words, allow_invalid=True)
    runs, known = [run for run in records(folder / "http") if run["valid"]], ("1.1", "2", "3")
    print(f"\n{len(runs)} valid runs\n")
    header(["Loss", *(f"{title}, HTTP/{version}" for title in ("`mos`", "kbit/s") for version in known)])
    for loss in sorted({run["values"]["loss"] for run in runs}, key=lambda text: float(text[:-1])):
        cells = [[r["clients"]["viewer"] for r in runs if r["values"] == {"loss": loss, "http": v}] for v in known]
        scores = (estimate([measures["mos"] for measures in cell]) for cell in cells)
        shown = (fmean(measures["shown_kbps"] for measures in cell) for cell in cells)
        row(loss, *(f"{e.mean:.2f} ± {e.ci95 or 0:.2f}" for e in scores), *(f"{kbps:.0f}" for kbps in shown))


if __name__ == "__main__":
    with workspace() as place:
        latency(place)
        versions(place)
