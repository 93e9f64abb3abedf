"""Whether a viewer's screen was waiting, playing, seeking, paused, damaged or frozen, at each moment of a run."""

from bisect import bisect_right

from testbed.assessment import scoring
from testbed.results.events import Picture, read_events
from testbed.results.run import HostFolder
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import Settings

# From Okabe and Ito's set, as in every figure.
COLOURS = {
    "waiting": "#555555",
    "playing": "#009E73",
    "seeking": "#E69F00",
    "paused": "#0072B2",
    "damaged": "#CC79A7",
    "frozen": "#D55E00",
}


class States:
    """Where the `spans` of two states overlap, the later in COLOURS holds."""

    def __init__(self, settings: Settings, client: Client, files: HostFolder) -> None:
        viewing = scoring.replay(settings, client, files)
        end_s = viewing.end.time_s
        first_s = end_s if viewing.first_picture_s is None else viewing.first_picture_s
        damaged: list[tuple[float, float]] = []
        for event in read_events(files.events) if viewing.damaged_s else ():
            if isinstance(event, Picture) and not event.intact:
                joined = damaged and event.time_s - damaged[-1][1] < settings.fluidity.threshold_s
                damaged.append((damaged.pop()[0] if joined else event.time_s, event.time_s + event.duration_s))
        self.spans = {
            "waiting": [(viewing.start_s, first_s)],
            "playing": [(first_s, end_s)] * (first_s < end_s),
            "seeking": viewing.seeks,
            "paused": viewing.pauses,
            "damaged": damaged,
            "frozen": [(freeze.start_s, freeze.end_s) for freeze in viewing.freezes],
        }

    def at(self, time_s: float) -> str | None:
        """None before the viewer pressed play, and after the end."""
        for state, spans in reversed(self.spans.items()):
            if (place := bisect_right(spans, time_s, key=lambda span: span[0])) and time_s < spans[place - 1][1]:
                return state
        return None

    def seconds(self, state: str) -> float:
        return sum(end_s - start_s for start_s, end_s in self.spans[state])
