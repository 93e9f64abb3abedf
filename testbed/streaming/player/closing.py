"""What a player can tell only at the end: the loss that no later packet showed, and why it showed nothing."""

from collections.abc import Sequence

from testbed.protocols.udp import HEADER_BYTES
from testbed.streaming.player.assembly import NO_KEY
from testbed.streaming.player.playout import Playout
from testbed.streaming.player.route import Route
from testbed.streaming.player.track import Stage, Track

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


def remarks_on_unseen(lost: int) -> list[str]:
    text = "the link let nothing through at the end; `packets_lost` includes an estimate of that, from the packet rate"
    return [text] * bool(lost)


def why_nothing_played(route: Route, stage: Stage, video: Track, end_s: float, unreadable: int) -> str:
    """The cause, if no picture was shown, for a run in which no packet was lost."""
    playout = stage.playout
    if playout.has_shown:
        return ""
    if not video.packets:
        if end_s - stage.playing_s < _PATIENCE_S or not video.is_foreign or not route.lossless:
            return ""
        if unreadable:
            return f"nothing played: the {unreadable} packets that came are not RTP"
        return "nothing played: the server agreed to play, but no video came, on a link that loses nothing"
    stuck = video.is_foreign and end_s - stage.playing_s > playout.buffer_s + _PATIENCE_S and not playout.played
    if video.late or not (playout.faults or stuck):
        return ""
    cause = playout.faults.most_common(1)[0][0] if playout.faults else "they hold no picture that can be played"
    return f"nothing played, though {video.packets} video packets came and none was lost: {cause}"


def remarks_on_pictures(playout: Playout) -> list[str]:
    """To wait for the first key picture is part of joining a stream."""
    return [
        f"pictures that lacked no packet were not shown: {cause}"
        for cause, count in playout.faults.most_common(3)
        if count >= _ENOUGH_PICTURES and cause != NO_KEY
    ]
