"""Collects from a client's session what the check for host stalls needs."""

import math
from collections.abc import Sequence
from itertools import pairwise

from testbed.assessment.viewing import Viewing
from testbed.engines.host_stalls import Symptoms
from testbed.results.events import Buffer, Event, Segment
from testbed.results.outcomes import PLAYBACK_FAILURE, START_FAILURE, Outcome
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import Settings
from testbed.streaming.session_states import SessionState


def symptoms_of(
    settings: Settings, client: Client, viewing: Viewing, outcome: Outcome, events: Sequence[Event]
) -> Symptoms:
    end_s = viewing.end.time_s
    shown_s = end_s if viewing.first_picture_s is None else viewing.first_picture_s
    freezes = [(freeze.start_s, freeze.end_s) for freeze in viewing.freezes]
    buffered = [span for span in freezes if viewing.stall_causes.get(span[0]) == "buffered"]
    failed_s = math.inf
    if outcome.name in (START_FAILURE, PLAYBACK_FAILURE) and outcome.time_s is not None:
        failed_s = outcome.time_s
    is_reported = viewing.spells[-1].state is SessionState.FAILED
    can_adapt = client.over_http and client.rule != "fixed" and not viewing.call
    segments = [event for event in events if isinstance(event, Segment) and not event.video] if can_adapt else []
    best = _best_rung(settings, viewing)
    ends_s = [*(segment.time_s for segment in segments[1:]), end_s]
    return Symptoms(
        # A page's load time is a result too, and comes before its play request.
        startup=(min(client.start_s, viewing.start_s), shown_s),
        reach_s=_reach_s(client, viewing, events),
        stalls=[span for span in freezes if span not in buffered],
        buffered_stalls=buffered,
        seeks=viewing.seeks,
        damage=viewing.damaged_s,
        failed_s=failed_s if is_reported else math.inf,
        stuck_s=math.inf if is_reported else failed_s,
        below_best=[(s.time_s, until_s) for s, until_s in zip(segments, ends_s, strict=False) if s.rung < best],
        falls_s=[after.time_s for before, after in pairwise(segments) if after.rung < before.rung],
        is_own_code=bool(client.page or client.command),
    )


def _best_rung(settings: Settings, viewing: Viewing) -> float:
    """Infinite if it is not known, since a better rendition may then exist."""
    if settings.needs_media and not viewing.is_foreign:
        return len(settings.ladder) - 1
    return viewing.offer.rung if viewing.offer else math.inf


def _reach_s(client: Client, viewing: Viewing, events: Sequence[Event]) -> float:
    if viewing.call or not client.over_http:
        return viewing.buffer_s(client)
    return max((event.level_s for event in events if isinstance(event, Buffer)), default=client.max_buffer_s)
