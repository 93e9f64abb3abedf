"""The finding that a small video on a large screen is what limits the score."""

from collections.abc import Iterable

from testbed.results.run import RunRecord
from testbed.scenario.metrics import metric


def screen_limits(records: Iterable[RunRecord]) -> list[str]:
    """A line for each pair of video size and screen that limited a valid run, with the best score that it allowed."""
    limits: dict[tuple[str, str], float] = {}
    for record in records:
        for client, player in record.players.items():
            ideal = record.clients[client].get("mos_ideal")
            if record.valid and "upscaled_from" in player and ideal is not None:
                sizes = player["upscaled_from"], player["screen"]
                limits[sizes] = max(ideal, limits.get(sizes, ideal))
    return [
        f"The video is at most {video} on a {screen} screen, which limits `mos` to {metric('mos').format(ideal)}. "
        "Use larger renditions, or set `screen` to the size of the viewer's window."
        for (video, screen), ideal in limits.items()
    ]
