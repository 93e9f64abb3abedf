"""What a player can tell only at the end: the loss that no later packet showed, and why it showed nothing."""

from collections.abc import Sequence

from testbed.protocols.udp import HEADER_BYTES
from testbed.results.events import Diagnosis, Failure
from testbed.results.problems import Problem
from testbed.streaming.player.assembly import NO_KEY
from testbed.streaming.player.playout import Playout
from testbed.streaming.player.route import Route
from testbed.streaming.player.track import Stage, Track

# A stream that stops this long before its announced end was cut off.
EARLY_END_S = 1.0
_PATIENCE_S = 2.0
# Fewer can be the end of a group of pictures, or the wait of a decoder.
_ENOUGH_PICTURES = 5


def unseen_loss(route: Route, tracks: Sequence[Track], end_s: float, length_s: float) -> int:
    """Of the packets after the last that came."""
    if not (heard := [track for track in tracks if track.source.taken]):
        return 0
    rates = [track.source.packets_per_s() for track in heard]
    rate_bps = sum(8 * rate * (t.bytes / t.packets + HEADER_BYTES) for t, rate in zip(heard, rates, strict=True))
    since_s = max(track.due_s for track in heard)
    until_s = min(end_s, since_s + length_s - max(track.end_s for track in heard))
    return route.lost_at_end(since_s, until_s, sum(rates), rate_bps)


def remarks_on_unseen(lost: int) -> list[Problem]:
    text = "the link let nothing through at the end; `packets_lost` includes an estimate of that, from the packet rate"
    return [Problem("loss_estimated", text)] if lost else []


def why_nothing_played(stage: Stage, video: Track, end_s: float, unreadable: int) -> Failure | Diagnosis | None:
    """The cause, if no picture was shown, for a run in which no packet was lost."""
    playout = stage.playout
    if playout.has_shown:
        return None
    if not video.packets:
        if end_s - stage.playing_s < _PATIENCE_S:
            return None
        if unreadable:
            return Failure(end_s, "not_rtp", f"nothing played: the {unreadable} packets that came are not RTP", False)
        return Diagnosis(end_s, "no_video", "nothing played: the server agreed to play, but no video came")
    stuck = video.is_foreign and end_s - stage.playing_s > playout.buffer_s + _PATIENCE_S and not playout.played
    if video.late or not (playout.faults or stuck):
        return None
    cause = playout.faults.most_common(1)[0][0] if playout.faults else "they hold no picture that can be played"
    text = f"nothing played, though {video.packets} video packets came and none was lost: {cause}"
    return Failure(end_s, "decode_error", text, False)


def ended_early(time_s: float, sent_s: float, length_s: float) -> Failure:
    """A server may give a session up because the link kept the player's reports from it."""
    cause = f"the server ended the stream after {max(0.0, sent_s):.1f} s of the {length_s:g} s that it announced"
    return Failure(round(time_s, 6), "ended_early", cause, None)


def remarks_on_pictures(playout: Playout) -> list[Problem]:
    """To wait for the first key picture is part of joining a stream."""
    return [
        Problem("frames_not_shown", f"pictures that lacked no packet were not shown: {cause}")
        for cause, count in playout.faults.most_common(3)
        if count >= _ENOUGH_PICTURES and cause != NO_KEY
    ]
