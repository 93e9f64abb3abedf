"""Fifty HTTP players behind one link, in one run."""

from statistics import fmean

from harness import header, records, row, scenario, testbed, workspace

PLAYERS = 50

if __name__ == "__main__":
    with workspace() as folder:
        clients = [{"name": f"viewer{n}", "start": f"{n * 100}ms"} for n in range(PLAYERS)]
        link = {"down": {"rate": "40Mbit", "delay": "10ms"}, "up": {"delay": "10ms"}}
        path = scenario(folder, "crowd", duration="40s", server={"protocol": "dash"}, clients=clients, link=link)
        cost = testbed("run", path, "--no-report", "--out", folder / "out", watch_memory=True, allow_invalid=True)
        [record] = records(folder / "out")
        timers, viewers = record["timers"], record["clients"].values()
        header(["Players", "Verdict", "Latest timer, ms", "Mean kbit/s", "Stalls", "CPU, share of one core", "MB"])
        row(
            PLAYERS,
            f"valid at try {len(record['attempts'])}" if record["valid"] else f"invalid: {record['problems'][0]}",
            f"{max(timer['late_max_ms'] for timer in timers.values()):.0f}",
            f"{fmean(viewer['bitrate_kbps'] for viewer in viewers):.0f}",
            sum(viewer["freezes"] for viewer in viewers),
            f"{sum(timer['cpu_s'] for timer in timers.values()) / record['duration_s']:.2f}",
            f"{cost.peak_mb:.0f}",
        )
