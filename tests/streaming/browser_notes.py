"""Writes the notes that watch.js would send for a page, at 10 frames a second, and scores them as a run does."""

from dataclasses import dataclass

from testbed.assessment.outcome import LinkRecord, outcome_of
from testbed.assessment.viewing import Viewing, of_segments
from testbed.quality.qoe import Qoe
from testbed.results.events import Start
from testbed.results.rows import LinkStretch, Throughput
from testbed.scenario.schema import Fluidity
from testbed.streaming.watching.page_diagnosis import Signs
from testbed.streaming.watching.page_log import PageLog

STEP_S = 0.1


class Video:
    """One element. Each method acts at `now_s`, and those that take time move it on. All can be chained."""

    def __init__(self, name="main", area=230_400, length_s=600.0, at=0.0, **standing):
        self.name = name
        self.area = area
        self.length_s = length_s
        self.now_s = at
        self.position_s = 0.0
        self.ahead_s = 10.0
        self.notes = []
        self._standing = {"selected": True, "centre": [320, 180], "readyState": 4} | standing
        self._count = 0
        self._sources = 0
        self.poll().load()

    def event(self, kind, **details):
        ahead_s = min(self.ahead_s, self.length_s - self.position_s)
        place = {"positionS": self.position_s, "durationS": self.length_s, "loops": self._standing.get("loops")}
        held = {"aheadS": ahead_s, "allThere": self.position_s + self.ahead_s >= self.length_s}
        self.notes.append({"kind": kind, "at": round(self.now_s, 6), "video": self.name} | place | held | details)
        return self

    def poll(self):
        return self.event("poll", levelS=self.ahead_s, area=self.area, **self._standing)

    def load(self):
        self._sources += 1
        return self.event("source", source=f"blob:{self.name}-{self._sources}", durationS=None)

    def frame(self, **details):
        self._count += 1
        counts = {"number": self._count, "decoded": self._count, "bytes": 25_000 * self._count, "dropped": 0}
        form = {"mediaS": round(self.position_s, 6), "width": 1280, "height": 720, "area": self.area}
        return self.event("picture", **(counts | form | details))

    def plays(self, seconds, **details):
        for _ in range(round(seconds / STEP_S)):
            self.frame(**details)
            self.now_s += STEP_S
            self.position_s += STEP_S
        return self

    def starts(self, after_s=1.0):
        return self.event("play").waits(after_s)

    def waits(self, seconds):
        self.now_s += seconds
        return self

    def runs_dry(self):
        """Its last frame comes with nothing behind it."""
        self.ahead_s = 0.1
        self.plays(STEP_S)
        self.ahead_s = 10.0
        return self

    def seeks(self, to_s):
        self.position_s = to_s
        return self.event("seeking", aheadS=0)

    def ends(self):
        return self.plays(self.length_s - self.position_s).event("ended")

    def is_torn_down(self):
        return self.event("gone", durationS=None).load()

    def resizes(self, area):
        self.area = area
        return self.poll()

    def fails(self):
        return self.event("fault", code=3, text="PIPELINE_ERROR_DECODE")

    def click(self):
        self.notes.append({"kind": "input", "at": round(self.now_s - 0.005, 6)})
        return self


def link_of(end_s, busy=False, received_kbps=0.0, outage=(0, 0), loss_pct=100):
    """The record of a link of 1 Mbit/s, which has `loss_pct` during the `outage`."""
    seconds = []
    for second in range(int(end_s)):
        fields = dict.fromkeys(LinkStretch.__dataclass_fields__, 0)
        fields |= {"link": "bottleneck", "direction": "down", "time_s": second, "end_s": second + 1}
        fields |= {"asked_kbps": 1000, "delivered_kbps": 1000 if busy else received_kbps}
        fields["asked_loss_pct"] = loss_pct if outage[0] <= second < outage[1] else 0
        seconds.append(LinkStretch(**fields))
    return LinkRecord(seconds, [Throughput(second, "viewer", received_kbps, 0) for second in range(int(end_s))])


@dataclass
class Watched:
    events: list
    viewing: Viewing

    @property
    def mos(self):
        return Qoe().whole(self.viewing.playback())[1]

    @property
    def startup_s(self):
        return round(self.viewing.first_picture_s - self.viewing.start_s, 2)

    @property
    def freezes(self):
        return [(round(freeze.start_s, 2), round(freeze.end_s, 2)) for freeze in self.viewing.freezes]

    @property
    def seeks(self):
        return [round(end_s - start_s, 2) for start_s, end_s in self.viewing.seeks]

    def outcome(self, **link):
        return outcome_of(self.viewing, link_of(self.viewing.end.time_s, **link), 0.0)


def watched_notes(end_s, notes, signs=None, requests=(), zero_s=0.0, is_live=False):
    log = PageLog(Start(0.0, ""), end_s, zero_s)
    log.is_live = is_live
    for said in notes:
        log.note(said)
    events = log.finish(signs or Signs(), requests)
    return Watched(events, of_segments(events, Fluidity(), is_live))


def watched(end_s, *videos, **more):
    """Each video is still in the page at the end."""
    notes = [said for video in videos for said in video.notes]
    notes += [{"kind": "durationchange", "at": end_s - 0.001, "video": video.name} for video in videos]
    return watched_notes(end_s, sorted(notes, key=lambda said: said["at"]), **more)
