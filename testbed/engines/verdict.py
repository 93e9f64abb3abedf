"""Whether the host distorted a run. A bad network is a result; these are faults of the testbed."""

from collections.abc import Iterable, Iterator

from testbed.engines.job import Evidence
from testbed.engines.link_log import Window
from testbed.network.lateness import PACKET_LIMIT_S, Lateness
from testbed.network.topology import MAX_FRAME_BYTES, SERVER

TIMER_LIMIT_S = 0.100
LATE_SHARE_LIMIT = 0.01
RATE_LIMIT = 0.05
LOSS_P_LIMIT = 1e-6
BUSY_LIMIT = 0.95
_LEAST_SATURATED_S = 1.0


def problems_of(evidence: Evidence, windows: Iterable[Window]) -> list[str]:
    """The reasons for which the run is invalid, in words."""
    router = evidence.router
    problems = list(router.faults)
    if router.lateness:
        problems += _timers("the link", router.lateness)
    for role, lateness in evidence.lateness.items():
        problems += _timers("the server" if role == SERVER else role, lateness)
    if router.frames_lost:
        problems.append(f"{router.frames_lost} frames were lost at the router, outside the link model")
    for role, drops in evidence.socket_drops.items():
        if drops:
            problems.append(f"{drops} packets were lost in a full socket of {role}, outside the link model")
    if (router.largest_frame_bytes or 0) > MAX_FRAME_BYTES:
        problems.append(f"a frame of {router.largest_frame_bytes} bytes reached the router, so an offload is on")
    if (router.busy or 0) > BUSY_LIMIT:
        problems.append(f"the link reached its ceiling: forwarding took {router.busy:.0%} of a second")
    told: set[tuple[str, str, str]] = set()
    for window in windows:
        for kind, problem in _window(window):
            if (key := (window.stretch.link, window.stretch.direction, kind)) not in told:
                told.add(key)
                problems.append(problem)
    return problems


def _timers(who: str, lateness: Lateness) -> Iterator[str]:
    second, worst_s = max(lateness.by_second.items(), key=lambda item: item[1], default=(0, 0.0))
    if worst_s > TIMER_LIMIT_S:
        limit = f"the limit is {TIMER_LIMIT_S * 1000:g} ms"
        yield f"a timer of {who} was {worst_s * 1000:.0f} ms late in second {second}; {limit}"
    if lateness.packets_late > lateness.packets * LATE_SHARE_LIMIT:
        share = lateness.packets_late / lateness.packets
        limit = f"the limit is {LATE_SHARE_LIMIT * 100:g} %"
        yield f"{who} sent {share * 100:.1f} % of its packets over {PACKET_LIMIT_S * 1000:g} ms late; {limit}"


def _window(window: Window) -> Iterator[tuple[str, str]]:
    s = window.stretch
    place = f"{s.link} {s.direction}, from {s.time_s:g} to {s.end_s:g} s,"
    asked, measured = s.saturated_asked_kbps, s.saturated_kbps or 0.0
    if s.saturated_s >= _LEAST_SATURATED_S and asked and abs(measured / asked - 1) > RATE_LIMIT:
        yield "rate", f"{place} carried {measured:.6g} kbit/s when saturated, and {asked:.6g} was asked"
    if window.loss_p is not None and window.loss_p < LOSS_P_LIMIT:
        counts = f"lost {s.lost} of {s.packets} frames at random, and {s.asked_loss_pct:.3g} % was asked"
        yield "loss", f"{place} {counts} (p = {window.loss_p:.1g})"
