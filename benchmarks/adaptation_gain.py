"""What each way of adapting gains, over ten seeds on the virtual engine."""

from pathlib import Path

from harness import header, row, testbed, workspace

from testbed import open_results
from testbed.report.groups import Group, groups_of

NARROW = "sweep.rate=[600kbit, 400kbit]"
SWITCH = "sweep.adaptation=switch"
LOSSY = "impairments.0.down={loss: $rate}", "sweep.rate=2%", "sweep.adaptation=[none, switch]"
CASES = {
    "": (NARROW,),
    ", policy `mos`": (NARROW, SWITCH, "server.policy=mos"),
    ", standard interval": ("sweep.rate=400kbit", SWITCH, "rtcp_interval=standard"),
    ", random loss": LOSSY,
}


def run(out: Path, *changes: str) -> list[Group]:
    flags = [word for change in changes for word in ("--set", change)]
    testbed("run", "adaptation", "--engine", "virtual", "--no-report", "--out", out, *flags)
    return groups_of(open_results(out).rows())


if __name__ == "__main__":
    with workspace() as folder:
        header(
            [
                "Link",
                "Adaptation",
                "Frozen, s",
                "Shown, kbit/s",
                "Switches",
                "Last switch, s",
                "`mos`",
                "`fluidity`",
            ]
        )
        for number, (note, changes) in enumerate(CASES.items()):
            groups = run(out := folder / str(number), *changes)
            for group in groups:
                logs = [open_results(out).run(found.run).host("viewer").adaptations() for found in group.rows]
                last = (
                    [
                        f"{max(log[-1].time_s for log in logs):.0f}"
                        + "*" * any(log[-1].bitrate_kbps < log[0].bitrate_kbps for log in logs)
                    ]
                    if all(logs)
                    else [""]
                )
                shown = [group.shown(name) for name in ("frozen_s", "shown_kbps", "switches")]
                row(
                    group.values["rate"],
                    f"`{group.values['adaptation']}`{note}",
                    *shown,
                    *last,
                    group.shown("mos"),
                    group.shown("fluidity_mean"),
                )
        print("\n* Some run did not end on the top rung.")
