"""How a session came out, and whether the link explains it.

Few players say that they have given up. So one that shows no frames at the end is judged by the link's own record: if
the link has carried nothing for it and held nothing back for some seconds, the player is not waiting for the link.
"""

from collections.abc import Sequence

from testbed.assessment.viewing import Viewing
from testbed.results.events import Failure
from testbed.results.outcomes import NOT_STARTED, PLAYBACK_FAILURE, PLAYED, SHORT_RUN, START_FAILURE, Outcome
from testbed.results.rows import LinkStretch, Throughput
from testbed.streaming.session_states import SessionState

# A player that has shown and received nothing for this long, and for this many round trips, has given up.
_TIMEOUT_S = 3.0
_TIMEOUT_ROUND_TRIPS = 10
# Players wait up to about this long before they repeat a request that broke, and give up on one after the second.
_BACK_OFF_S = 10.0
_REQUEST_TIMEOUT_S = 60.0
# The link holds a player back if it is this full, this lossy, or this long.
_BUSY_SHARE = 0.5
_HEAVY_LOSS_PCT = 5.0
_LONG_ROUND_TRIP_S = 0.1
_BACK_OFF_LOSS_PCT = 10.0
_OUTAGE_LOSS_PCT = 50.0
# Less than this is a heartbeat, not media.
_LEAST_MEDIA_KBPS = 30.0


class LinkRecord:
    """The seconds of the links that one client's packets cross, and what that client received."""

    def __init__(self, seconds: Sequence[LinkStretch], received: Sequence[Throughput]) -> None:
        self._seconds = seconds
        self._received = received
        delays_ms: dict[tuple[str, str], float] = {}
        for second in seconds:
            lane = second.link, second.direction
            delays_ms[lane] = max(delays_ms.get(lane, 0.0), second.asked_delay_ms)
        self.round_trip_s = sum(delays_ms.values()) / 1000

    def hinders(self, start_s: float, end_s: float) -> bool:
        """Whether the link dropped or queued packets in this time, or TCP may still be backing off."""
        seconds = (second for second in self._seconds if second.end_s > start_s and second.time_s < end_s)
        return any(map(_hinders, seconds)) or self.backs_off(start_s, end_s)

    def backs_off(self, start_s: float, end_s: float) -> bool:
        """Whether TCP may be waiting for a timeout in this time."""
        return self._follows(start_s, end_s, _BACK_OFF_LOSS_PCT)

    def is_cut(self, start_s: float, end_s: float) -> bool:
        return self._follows(start_s, end_s, _OUTAGE_LOSS_PCT)

    def _follows(self, start_s: float, end_s: float, least_loss_pct: float) -> bool:
        """TCP doubles its timeout, so after a spell of such loss it can stay silent for as long again."""
        began_s: dict[tuple[str, str], float] = {}
        for second in self._seconds:
            lane = second.link, second.direction
            if _loss_pct(second) < least_loss_pct:
                began_s.pop(lane, None)
                continue
            length_s = second.end_s - began_s.setdefault(lane, second.time_s)
            if second.time_s < end_s and second.end_s + length_s > start_s:
                return True
        return False

    def carries_media(self, start_s: float, end_s: float) -> bool:
        rates_kbps = [row.down_kbps for row in self._received if start_s - 1 < row.time_s < end_s]
        return sum(rates_kbps) >= _LEAST_MEDIA_KBPS * max(1, len(rates_kbps))


def _loss_pct(second: LinkStretch) -> float:
    """As asked, or as it turned out with a full queue if that is more."""
    if second.asked_kbps == 0:
        return 100.0
    dropped = second.lost + second.overflow + second.corrupted + (second.aqm_dropped or 0)
    return max(second.asked_loss_pct, 100 * dropped / max(1, second.packets))


def _hinders(second: LinkStretch) -> bool:
    dropped = second.lost + second.overflow + second.corrupted + (second.aqm_dropped or 0)
    is_busy = second.asked_kbps is not None and (
        max(second.offered_kbps, second.delivered_kbps) >= _BUSY_SHARE * second.asked_kbps
    )
    return bool(dropped) or is_busy or second.asked_loss_pct >= _HEAVY_LOSS_PCT


def outcome_of(viewing: Viewing, link: LinkRecord, buffer_s: float) -> Outcome:
    """`buffer_s` is how long the player waits before its first frame on any link."""
    state = viewing.spells[-1].state
    if state in (SessionState.PLAYING, SessionState.PAUSED, SessionState.ENDED):
        return Outcome(PLAYED)
    if state is SessionState.FAILED:
        return _reported_failure(viewing, link)
    timeout_s = _TIMEOUT_S + _TIMEOUT_ROUND_TRIPS * link.round_trip_s
    if state is SessionState.STARTING:
        return _without_a_frame(viewing, link, timeout_s + buffer_s)
    return _still_waiting(viewing, link, timeout_s)


def _reported_failure(viewing: Viewing, link: LinkRecord) -> Outcome:
    before, failed = viewing.spells[-2:]
    failure = viewing.failure or Failure(failed.start_s, "early_end", "it ended without showing a frame", False)
    time_s = failed.start_s
    if failure.by_network is None:
        # A link that is busy filling the buffer does not explain why a player stopped with media at hand.
        lacked_media = before.state is not SessionState.PLAYING and before.cause in (None, "empty")
        by_link = link.is_cut(time_s - _TIMEOUT_S, time_s)
        by_link |= lacked_media and before.length_s > 0 and link.hinders(time_s - _TIMEOUT_S, time_s)
        error = viewing.last_http_error
        by_link &= not (error and error.status >= 400 and abs(error.time_s - time_s) < _TIMEOUT_S)
    else:
        is_slow = link.hinders(time_s - _REQUEST_TIMEOUT_S, time_s) or link.round_trip_s >= _LONG_ROUND_TRIP_S
        by_link = failure.by_network and is_slow
    name = START_FAILURE if viewing.first_picture_s is None else PLAYBACK_FAILURE
    return Outcome(name, failure.kind, failure.cause, round(time_s, 6), by_link)


def _without_a_frame(viewing: Viewing, link: LinkRecord, timeout_s: float) -> Outcome:
    start_s = viewing.start_s
    end_s = viewing.end.time_s
    since_s = max(start_s, end_s - timeout_s)
    is_short = end_s - start_s < timeout_s
    is_loading = link.carries_media(since_s, end_s)
    is_far = link.round_trip_s >= _LONG_ROUND_TRIP_S and (is_loading or is_short)
    # An RTP player that lost its first keyframe receives media, and must wait for the next.
    is_held_back = link.hinders(start_s if is_loading else since_s, end_s)
    if (is_held_back or is_far) and not _has_stopped_asking(viewing, link, timeout_s):
        return Outcome(NOT_STARTED, "link", "it was still waiting for the link at the end", start_s, True)
    if not viewing.diagnosis and is_short:
        return Outcome(NOT_STARTED, SHORT_RUN, "the run ended before the first frame was due", start_s)
    if not viewing.diagnosis and is_loading:
        return Outcome(NOT_STARTED, "loading", "it was still loading at the end, on a clear link", start_s)
    return _silent_failure(START_FAILURE, viewing, link, start_s)


def _still_waiting(viewing: Viewing, link: LinkRecord, timeout_s: float) -> Outcome:
    """For a session that ends in a stall or a seek."""
    wait = viewing.spells[-1]
    since_s = wait.end_s - timeout_s
    if wait.length_s < timeout_s:
        return Outcome(PLAYED)
    expects_media = link.carries_media(since_s, wait.end_s) or link.hinders(since_s, wait.end_s)
    if expects_media and wait.cause != "buffered" and not _has_stopped_asking(viewing, link, timeout_s):
        return Outcome(PLAYED)
    return _silent_failure(PLAYBACK_FAILURE, viewing, link, wait.start_s)


def _has_stopped_asking(viewing: Viewing, link: LinkRecord, timeout_s: float) -> bool:
    """Whether it has made no request for a while. Others may keep a shared link busy long after it has given up."""
    request = viewing.last_request
    end_s = viewing.end.time_s
    if not request or link.carries_media(end_s - timeout_s, end_s) or link.backs_off(end_s - timeout_s, end_s):
        return False
    return end_s - request.time_s >= (max(timeout_s, _BACK_OFF_S) if request.error else timeout_s)


def _silent_failure(name: str, viewing: Viewing, link: LinkRecord, time_s: float) -> Outcome:
    """The link explains it only if the player's requests broke on it, or if it was cut as the frames stopped."""
    end_s = viewing.end.time_s
    kind = "no_frames"
    cause = f"it showed no frame from second {time_s:.1f} on, and was not waiting for the link"
    if viewing.diagnosis:
        kind = viewing.diagnosis.kind
        cause = viewing.diagnosis.cause
    error = viewing.last_http_error
    if error and error.status >= 400 and error.time_s > time_s - _REQUEST_TIMEOUT_S and error is viewing.last_request:
        return Outcome(name, kind if viewing.diagnosis else "http_error", cause, round(time_s, 6))
    has_broken = bool(error and error.error) and link.hinders(time_s - _REQUEST_TIMEOUT_S, end_s)
    return Outcome(name, kind, cause, round(time_s, 6), has_broken or link.is_cut(time_s, end_s))
