"""Whether the host distorted a run. A bad network is a result; these are faults of the testbed."""

import math
from collections.abc import Iterable, Iterator

from testbed.engines.job import Evidence
from testbed.engines.link_log import Window
from testbed.network.lateness import PACKET_LIMIT_S, Lateness
from testbed.network.router import RouterReport
from testbed.network.topology import MAX_FRAME_BYTES, OUTSIDE, ROUTER, SERVER
from testbed.results.problems import Problem, RunError
from testbed.scenario.schema import Settings

TIMER_LIMIT_S = 0.100
LATE_SHARE_LIMIT = 0.01
# Up to this share, late packets move a buffered HTTP player's results no further than another seed does.
BUFFERED_LATE_SHARE_LIMIT = 0.02
LEAST_BUFFER_S = 4.0
RATE_LIMIT = 0.05
LOSS_P_LIMIT = 1e-6
BUSY_LIMIT = 0.95
_LEAST_SATURATED_S = 1.0
_LEAST_FOR_A_RATE = 200


class SpoiltError(RunError):
    """A run cannot be valid any more, and another try is to follow."""


def late_share_limit(settings: Settings) -> float:
    """The share of packets that may be late. It is higher if every client is an HTTP player with a buffer.

    A live stream keeps the lower limit. Its buffer is short, and lag that a video on demand hides can change its score.
    """
    if not settings.server.row.manifest or settings.server.is_live:
        return LATE_SHARE_LIMIT
    for client in settings.clients:
        if not (client.is_scored and client.over_http) or client.max_buffer_s < LEAST_BUFFER_S:
            return LATE_SHARE_LIMIT
    return BUFFERED_LATE_SHARE_LIMIT


def problems_of(evidence: Evidence, windows: Iterable[Window], share_limit: float = LATE_SHARE_LIMIT) -> list[Problem]:
    """The reasons for which the run is invalid."""
    router = evidence.router
    problems = [*evidence.faults, *router.faults]
    for role, lateness in {ROUTER: router.lateness, **evidence.lateness}.items():
        problems += late_timers(role, lateness, share_limit=share_limit) if lateness else ()
    problems += forwarding_faults(router)
    for role, drops in evidence.socket_drops.items():
        problems += full_sockets(role, drops)
    problems += _lost_on_the_way(evidence)
    told: set[tuple[str, str, str]] = set()
    for window in windows:
        for problem in _window(window):
            if (key := (window.stretch.link, window.stretch.direction, problem.kind)) not in told:
                told.add(key)
                problems.append(problem)
    return problems


def late_timers(
    role: str, lateness: Lateness, now_s: float = math.inf, share_limit: float = LATE_SHARE_LIMIT
) -> Iterator[Problem]:
    """Before the end, the late packets must be too many even for a whole run at the rate so far."""
    who = {ROUTER: "the link", SERVER: "the server", OUTSIDE: "the gateway"}.get(role, role)
    second, worst_s = max(lateness.by_second.items(), key=lambda item: item[1], default=(0, 0.0))
    if worst_s > TIMER_LIMIT_S:
        limit = f"the limit is {TIMER_LIMIT_S * 1000:g} ms"
        yield Problem("late_timer", f"a timer of {who} was {worst_s * 1000:.0f} ms late in second {second}; {limit}")
    if now_s < math.inf and lateness.packets < _LEAST_FOR_A_RATE:
        return
    if lateness.packets_late > lateness.packets * max(1.0, lateness.end_s / max(now_s, 0.001)) * share_limit:
        share = lateness.packets_late / lateness.packets
        limit = f"the limit is {share_limit * 100:g} %"
        text = f"{who} sent {share * 100:.1f} % of its packets over {PACKET_LIMIT_S * 1000:g} ms late; {limit}"
        yield Problem("late_packets", text)


def forwarding_faults(router: RouterReport) -> Iterator[Problem]:
    if router.frames_lost:
        text = f"{router.frames_lost} frames were lost at the router, outside the link model"
        yield Problem("lost_outside_link", text)
    if (router.largest_frame_bytes or 0) > MAX_FRAME_BYTES:
        text = f"a frame of {router.largest_frame_bytes} bytes reached the router, so an offload is on"
        yield Problem("offload", text)
    if (router.busy or 0) > BUSY_LIMIT:
        yield Problem("router_overload", f"the link reached its ceiling: forwarding took {router.busy:.0%} of a second")


def full_sockets(role: str, drops: int) -> Iterator[Problem]:
    if drops:
        text = f"{drops} packets were lost in a full socket of {role}, outside the link model"
        yield Problem("socket_overflow", text)


def _lost_on_the_way(evidence: Evidence) -> Iterator[Problem]:
    """Gaps show one lost packet, unless other traffic's loss hides it. Counts show many, up to the very end."""
    router, counts = evidence.router, evidence.datagrams
    if router.frames_lost or any(evidence.socket_drops.values()):
        return
    down = [tally for ways in router.tallies.values() for tally in ways["down"]]
    damaged = sum(tally.corrupted for tally in down)
    dropped = damaged + sum(tally.lost + tally.overflow + tally.aqm_dropped for tally in down)
    gaps = sum(count.get("gaps", 0) for count in counts.values())
    if gaps > dropped and not any(tally.reordered for tally in down):
        text = f"{gaps} packets were lost, and the link dropped {dropped}: the rest were lost outside the link model"
        yield Problem("lost_outside_link", text)
        return
    for name in sorted(counts.keys() - {SERVER}):
        entered, left = router.datagrams.get(name, (0, 0))
        if (lost := counts.get(SERVER, {}).get(evidence.addresses[name], 0) - entered) > 0:
            text = f"at least {lost} packets for {name} were lost before the router, outside the link model"
            yield Problem("lost_outside_link", text)
        if (lost := left - damaged - counts[name]["received"]) > 0:
            text = f"at least {lost} packets for {name} were lost after the router, outside the link model"
            yield Problem("lost_outside_link", text)


def _window(window: Window) -> Iterator[Problem]:
    s = window.stretch
    place = f"{s.link} {s.direction}, from {s.time_s:g} to {s.end_s:g} s,"
    asked, measured = s.saturated_asked_kbps, s.saturated_kbps or 0.0
    if s.saturated_s >= _LEAST_SATURATED_S and asked and abs(measured / asked - 1) > RATE_LIMIT:
        yield Problem("link_rate", f"{place} carried {measured:.6g} kbit/s when saturated, and {asked:.6g} was asked")
    if window.loss_p is not None and window.loss_p < LOSS_P_LIMIT:
        counts = f"lost {s.lost} of {s.packets} frames at random, and {s.asked_loss_pct:.3g} % was asked"
        yield Problem("link_loss", f"{place} {counts} (p = {window.loss_p:.1g})")
