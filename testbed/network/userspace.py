"""The userspace engine: the router forwards every frame through the link model."""

import errno
import heapq
import math
import select
import time
from itertools import count

from testbed.network import ip_header
from testbed.network.clock import Clock
from testbed.network.link import Drop, Passage, corrupted
from testbed.network.port import Port
from testbed.network.router import Lane, Router, RouterReport
from testbed.results.problems import Problem
from testbed.scenario.timeline import Shape

HEARTBEAT_S = 0.05
_BATCH = 32
_LEAST_SLACK_S, _MOST_SLACK_S = 0.005, 0.02
_Arrival = tuple[Lane, float, bytes, Shape, Drop | None]
_Departure = tuple[Lane, float, bytes, Passage, float, bytes]


class UserspaceEngine:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._ports = {lane.entry: Port(lane.entry, router.ring_slots(lane), False) for lane in router.lanes.values()}
        self._entries = {
            self._ports[lane.entry].fileno(): (self._ports[lane.entry], lane, self._ports[lane.exit])
            for lane in router.lanes.values()
        }
        self._managed = [(lane, out) for _, lane, out in self._entries.values() if lane.managed]
        self._pending: list[tuple[float, int, float, Passage, bytes, Lane, Port]] = []
        self._order = count()
        self._uncounted: list[_Arrival | _Departure] = []
        self._lateness = router.lateness
        self._lost = 0
        self._slack = 0.0, 0.0
        self._began_s = 0.0
        self._faults: set[Problem] = set()

    def run(self, clock: Clock, stop_fd: int) -> RouterReport:
        """Forward until `stop_fd` can be read."""
        pending, entries = self._pending, list(self._entries.values())
        watched, self._began_s = [stop_fd, *self._entries], min(0.0, clock.now())
        beat_s, second_s, idle_s, busy, slack_s = 0.0, 1.0, 0.0, 0.0, 0.0
        while True:
            read_s = clock.now()
            more = False
            for entry, lane, out in entries:
                if entry.waiting():
                    more |= self._receive(clock, entry, lane, out)
            turn_s = self._dequeue(read_s) if self._managed and not more else math.inf
            now_s = self._send(clock)
            if len(self._uncounted) >= _BATCH:
                self._count()
            # A heartbeat that is nearly due is spared a waking of its own.
            if now_s >= beat_s - slack_s:
                # Shows a stop of this process even when no frame was waiting.
                self._lateness.timer(beat_s, now_s)
                beat_s, slack_s = now_s + HEARTBEAT_S, self._slack_s(now_s)
                clock.follow_host()
                self._note_errors()
                if now_s >= second_s:
                    busy = max(busy, 1 - idle_s / (now_s - second_s + 1))
                    second_s, idle_s = now_s + 1, 0.0
                    self._router.on_faults(self._faults_so_far(busy))
                if select.select([stop_fd], (), (), 0)[0]:
                    break
            wake_s = min(pending[0][0] if pending else beat_s, beat_s, turn_s)
            if more or wake_s <= now_s:
                continue
            # Waking up is most of what a frame costs. The kernel stamps it, so it can lie unread until it may be due.
            if slack_s >= _LEAST_SLACK_S:
                time.sleep(max(0.0, min(wake_s, read_s + slack_s) - clock.now()))
            elif any(entry.waiting() for entry, _, _ in entries):
                continue
            elif stop_fd in select.select(watched, (), (), max(0.0, wake_s - clock.now()))[0]:
                break
            idle_s += max(0.0, clock.now()) - max(0.0, now_s)
        self._count()
        return self._router.close(self._faults_so_far(busy))

    def _faults_so_far(self, busy: float) -> RouterReport:
        self._lost += sum(port.take_drops() for port in self._ports.values())
        largest = max(port.largest_frame_bytes for port in self._ports.values())
        return RouterReport({}, {}, None, self._lost, largest, busy, sorted(self._faults))

    def _slack_s(self, now_s: float) -> float:
        """The least time that a frame can take until the next heartbeat, and a little beyond."""
        if now_s + 2 * HEARTBEAT_S >= self._slack[1]:
            steps = [
                step for lane in self._router.lanes.values() for step in lane.timeline.steps(max(0.0, now_s), now_s + 1)
            ]
            least_s = min(
                (0.0 if shape.reorder else shape.delay_s - shape.jitter_s for _, _, shape in steps), default=0.0
            )
            self._slack = min(least_s, _MOST_SLACK_S), now_s + 1
        return self._slack[0]

    def _note_errors(self) -> None:
        for port in self._ports.values():
            if port.take_error():
                self._faults.add(Problem("interface_down", f"the router's interface {port.name} went down"))

    def _receive(self, clock: Clock, entry: Port, lane: Lane, out: Port) -> bool:
        """Whether more may be waiting."""
        frames = entry.read(_BATCH)
        for stamp_s, frame, _ in frames:
            # What a program sent while the run was being set up met no link.
            if (arrived_s := stamp_s - clock.stamp_zero_s) < self._began_s:
                continue
            if lane.managed:
                lane.entered(arrived_s, frame[lane.host_at], frame)
                lane.enqueue(arrived_s, len(frame), ip_header.flow_of(frame), bool(ip_header.ecn_of(frame)), frame)
                continue
            outcome = lane.model.offer(arrived_s, len(frame))
            drop, passages = (None, outcome) if isinstance(outcome, tuple) else (outcome, ())
            self._uncounted.append((lane, arrived_s, frame, lane.model.shape, drop))
            for passage in passages:
                heapq.heappush(self._pending, (passage[0], next(self._order), arrived_s, passage, frame, lane, out))
        return len(frames) == _BATCH

    def _dequeue(self, read_s: float) -> float:
        """Let the managed queues choose, up to the time by which arrivals have been read. Gives their next turn."""
        for lane, out in self._managed:
            for frame, arrived_s, passage in lane.dequeue(read_s):
                frame = ip_header.marked(frame) if passage.marked else frame
                heapq.heappush(self._pending, (passage[0], next(self._order), arrived_s, passage, frame, lane, out))
        return min(lane.due_s for lane, _ in self._managed)

    def _send(self, clock: Clock) -> float:
        """Send what is due, and give the time."""
        pending, zero_s = self._pending, clock.zero_s
        for _ in range(4 * _BATCH):
            now_s = time.monotonic() - zero_s
            if not pending or pending[0][0] > now_s:
                break
            _, _, arrived_s, passage, frame, lane, out = heapq.heappop(pending)
            host = frame[lane.host_at]
            if passage.flipped_bit is not None:
                frame = corrupted(frame, passage.flipped_bit)
            try:
                out.send(frame)
            except OSError as error:
                if error.errno == errno.ENETDOWN:
                    self._faults.add(Problem("interface_down", f"the router's interface {out.name} went down"))
                self._lost += 1
                continue
            self._uncounted.append((lane, arrived_s, frame, passage, now_s, host))
        return now_s

    def _count(self) -> None:
        """For many frames at once: code that runs only once after each sleep is several times slower."""
        for entry in self._uncounted:
            if len(entry) == 5:
                lane, arrived_s, frame, shape, drop = entry
                lane.entered(arrived_s, frame[lane.host_at], frame)
                lane.meter.offered(arrived_s, len(frame), shape, drop)
            else:
                lane, arrived_s, frame, passage, sent_s, host = entry
                self._lateness.packet(passage.leaves_s, sent_s)
                lane.meter.delivered(arrived_s, sent_s, len(frame), passage)
                lane.left(sent_s, host, len(frame), frame)
        self._uncounted.clear()
