"""Decides from a rating page's record whether the subject saw the condition that a trial names."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, NamedTuple

from pydantic import BaseModel, Field

from testbed.streaming.watching.screen_log import STALL_S, dropped_share

# The ways in which a play stops by itself. Any other is an interruption.
ENDED = "ended"
RATED = "rated"
TIMED_OUT = "over"
# The kind of fault of a vote that was cast before the condition's impairment.
RATED_EARLY = "rated_early"
# That of a play of which the page sent no record.
UNRECORDED = "unrecorded"
# How much stalling the subject's device, or their network, may add to a trial.
MOST_ADDED_S = 0.5

_INTERRUPTIONS = {
    "hidden": "the page was hidden, frozen or left",
    "paused": "the device paused the clip",
    "seek": "the position in the clip was moved",
    "speed": "the playback rate was changed",
    "error": "the browser could not play the clip",
    "stuck": "the clip stood still although it was loaded",
    "offline": "the device lost the server while the clip was loading",
    "server": "the server was restarted, or had closed the trial",
}
_MOST_PREPARED_STARTUP_S = 2.0
_MOST_LINK_LEAD_S = 1.0
_JUMP_S = 0.5
# The player jumps this far by itself to get out of a stall, which is part of the condition (its `smallGapLimit`).
_PLAYER_JUMP_S = 1.5
# A stretch in which this share of the frames was dropped is a freeze.
_FROZEN_SHARE = 0.8
# What a good LAN and the browser add to each request.
_LAN_ALLOWANCE_S = 0.05
# Downloads that take this much longer than on the link can make a player choose a lower rendition.
_MOST_SLOWDOWN = 0.25

Span = tuple[float, float]


@dataclass(frozen=True, slots=True)
class Fault:
    """Why a play is invalid."""

    kind: str
    text: str

    def __str__(self) -> str:
        return f"{self.kind}: {self.text}"


class Sample(NamedTuple):
    """The video element at one moment. Time 0 is the play request, and the counts of frames are totals."""

    time_s: float
    position_s: float
    frames: int
    dropped: int


class Download(NamedTuple):
    """A request of the player's, by the browser's resource timing."""

    file: str
    began_s: float
    ended_s: float


class PageRecord(BaseModel):
    """What the page recorded of one play. `stop` is why it stopped, and `detail` is the browser's message."""

    stop: Annotated[str, Field(max_length=20)]
    detail: Annotated[str, Field(max_length=300)] = ""
    samples: Annotated[list[Sample], Field(min_length=1)]
    downloads: list[Download] = []

    @property
    def interruption(self) -> Fault | None:
        if self.stop in (ENDED, RATED, TIMED_OUT):
            return None
        kind = self.stop if self.stop in _INTERRUPTIONS else "error"
        return interrupted(kind, self.detail)


@dataclass(slots=True)
class Transfer:
    """A request as the server relayed it. Time 0 is the link's.

    `link_s` is the time for which it waited for the link. It is infinite while the browser has all that has crossed.
    """

    file: str
    began_s: float
    link_s: float = math.inf


def interrupted(kind: str, detail: str = "") -> Fault:
    text = _INTERRUPTIONS[kind]
    return Fault(kind, f"{text} ({detail})" if detail else text)


def prepared_faults(record: PageRecord, duration_s: float) -> Iterator[Fault]:
    """The faults of an uninterrupted play of a prepared clip, which must run by the clock from start to stop."""
    yield from jump_faults(record, is_streamed=False)
    end = record.samples[-1]
    if dropped_share(end.dropped, end.frames - end.dropped):
        yield Fault("dropped_frames", f"the device dropped {end.dropped} of {end.frames} frames")
    moving = [sample for sample in record.samples if sample.position_s > 0]
    if not moving:
        yield Fault("not_shown", "the clip had not begun")
        return
    first = moving[0]
    last = moving[-1]
    if record.stop != RATED and last.position_s < duration_s - _JUMP_S:
        yield Fault("cut_short", f"the clip ended at {last.position_s:.1f} s of {duration_s:.1f} s")
    startup_s = first.time_s - first.position_s
    if startup_s > _MOST_PREPARED_STARTUP_S:
        yield Fault("device_stall", f"the device took {startup_s:.1f} s to start the clip")
    yield from stall_faults(last.time_s - last.position_s - startup_s + _frozen_s(record.samples))


def jump_faults(record: PageRecord, is_streamed: bool) -> Iterator[Fault]:
    """The fault of a play whose position jumped."""
    was_stalled = False
    for before, after in pairwise(record.samples):
        step_s = after.position_s - before.position_s
        most_s = after.time_s - before.time_s + (_PLAYER_JUMP_S if is_streamed and was_stalled else _JUMP_S)
        if not -_JUMP_S <= step_s <= most_s:
            yield interrupted("seek")
            break
        was_stalled = not step_s


def stall_faults(stalled_s: float) -> Iterator[Fault]:
    """`stalled_s` is how long the picture stood still although its media was loaded."""
    if stalled_s > MOST_ADDED_S:
        yield Fault("device_stall", f"the device stalled for {stalled_s:.1f} s with the media loaded")


def network_faults(
    record: PageRecord, transfers: Sequence[Transfer], waits: Sequence[Span], lowered_s: Sequence[float]
) -> Iterator[Fault]:
    """The faults of a streamed trial in which the subject's own network changed what the link would have shown.

    `waits` are the startup delay and the stalls. At each of `lowered_s` the player asked for a lower rendition
    than the top one.
    """
    if transfers and transfers[0].began_s > _MOST_LINK_LEAD_S:
        yield Fault("subject_network", f"the first request came {transfers[0].began_s:.1f} s after the link started")
    on_link, delayed = _split_downloads(record, transfers)
    waited_s = _length_s(waits, math.inf)
    last_wait_s = max((end_s for _, end_s in waits), default=0.0)
    # A delay during play drains the buffer, so it counts towards any later stall.
    added_s = min(waited_s, _length_s(delayed, last_wait_s))
    if added_s > MOST_ADDED_S:
        yield Fault("subject_network", f"the subject's own network added up to {added_s:.1f} s of waiting")
        return
    for time_s in lowered_s:
        if _length_s(delayed, time_s) > max(MOST_ADDED_S, _MOST_SLOWDOWN * _length_s(on_link, time_s)):
            yield Fault("subject_network", "the subject's own network was slower than the link, and the player adapted")
            return


def _split_downloads(record: PageRecord, transfers: Sequence[Transfer]) -> tuple[list[Span], list[Span]]:
    """The times in which a request waited for the link, and those in which it waited for the subject's network."""
    relayed = defaultdict[str, list[Transfer]](list)
    for transfer in transfers:
        relayed[transfer.file].append(transfer)
    end_s = record.samples[-1].time_s
    on_link = []
    delayed = []
    retried_s: dict[str, float] = {}
    # From the last to the first, since it is the earlier attempts at a file that may not have reached the server.
    for file, began_s, ended_s in sorted(record.downloads, key=lambda download: -download.began_s):
        if relayed[file]:
            crossed_s = min(ended_s, began_s + relayed[file].pop().link_s)
            on_link.append((began_s, crossed_s))
            delayed.append((crossed_s + _LAN_ALLOWANCE_S, ended_s))
        else:
            delayed.append((began_s + _LAN_ALLOWANCE_S, retried_s.get(file, ended_s)))
        retried_s[file] = began_s
    for transfer in transfers:
        if transfer.file not in retried_s:
            # The browser was still loading this at the end.
            delayed.append((transfer.began_s + transfer.link_s + _LAN_ALLOWANCE_S, end_s))
    return on_link, delayed


def _length_s(spans: Iterable[Span], until_s: float) -> float:
    """The time that the spans cover before `until_s`. Where they overlap, it counts once."""
    total_s = 0.0
    covered_s = -math.inf
    for start_s, end_s in sorted(spans):
        start_s = max(start_s, covered_s)
        end_s = min(end_s, until_s)
        if end_s > start_s:
            total_s += end_s - start_s
            covered_s = end_s
    return total_s


def _frozen_s(samples: Sequence[Sample]) -> float:
    """How long the clock ran on while nearly every frame was dropped."""
    total_s = 0.0
    for before, after in pairwise(samples):
        frames = after.frames - before.frames
        step_s = after.position_s - before.position_s
        if step_s > STALL_S and frames and after.dropped - before.dropped >= _FROZEN_SHARE * frames:
            total_s += step_s
    return total_s
