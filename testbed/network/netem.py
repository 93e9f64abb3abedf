"""The NetEm engine: the kernel shapes, and this process steps its settings and watches what it does."""

import math
import select
from collections.abc import Callable
from dataclasses import replace

from pyroute2 import NetlinkError

from testbed.network.clock import Clock
from testbed.network.link import Drop
from testbed.network.netem_limits import leaves_early
from testbed.network.port import Port
from testbed.network.qdisc import CERTAIN, Netem, Qdiscs, Reading
from testbed.network.queue_taps import Drops, QueueTaps
from testbed.network.router import Lane, Router, RouterReport
from testbed.network.shaper import Counts, Leaf, Shaper
from testbed.network.taps import Setting, Taps
from testbed.network.topology import MAX_FRAME_BYTES, queue_port
from testbed.results.problems import Problem
from testbed.scenario.plan import derive_seed
from testbed.scenario.timeline import Replay, Shape

_POLL_S = 0.02
_FOLLOW_S = 0.1
_READ_BACK_S = 1.0
# Any rate at all makes NetEm keep the order under jitter, so a link without a limit gets one that is out of reach.
_UNLIMITED_BPS = 800e9
_UNLIMITED_PACKETS = 1_000_000
_SIZE_MEMORY = 128
_LIMIT_DRIFT = 0.07
# A queue may have grown by this much since it was read.
_GROWTH_PACKETS = 2


def netem_for(shape: Shape, rate_bps: float, frame_bytes: float) -> Netem:
    """`frame_bytes` is the mean size by which time and bytes are turned into NetEm's limit, which counts packets."""
    limit_bytes, limit_packets = shape.queue_limit
    in_delay = rate_bps / 8 * (shape.delay_s + shape.jitter_s) / frame_bytes
    limit = min(_UNLIMITED_PACKETS, min(limit_packets, limit_bytes / frame_bytes) + in_delay)
    duplicate = shape.duplicate if shape.loss < 1 else 0.0
    starting, going_on = shape.loss_chances
    bursty = starting != going_on
    # NetEm sends one copy of a packet that it both loses and duplicates.
    loss = 0.0 if bursty else min(1.0, shape.loss / max(1e-9, 1 - duplicate))
    return Netem(
        math.ceil(limit),
        round(rate_bps / 8),
        round(shape.delay_s * 1e9),
        round(shape.jitter_s * 1e9),
        _chance(loss),
        (_chance(starting), _chance(1 - going_on)) if bursty else None,
        _chance(shape.reorder),
        _chance(duplicate),
        _chance(shape.corrupt),
    )


def _wire_for(rate_bps: float) -> Netem:
    return Netem(_UNLIMITED_PACKETS, round(rate_bps / 8))


def _chance(share: float) -> int:
    return round(min(1.0, share) * CERTAIN)


def _trace_rate_bps(replay: Replay, now_s: float, waiting_bytes: float, frame_bytes: float) -> float:
    """NetEm times a frame when it arrives, so take the capacity at the moment when the queue will have drained."""
    sent_bytes = replay.bytes_before(now_s) + waiting_bytes
    start_s = max(now_s, replay.time_of(sent_bytes)) if waiting_bytes else now_s
    end_s = max(start_s + _FOLLOW_S, replay.time_of(sent_bytes + frame_bytes))
    capacity_bytes = max(frame_bytes, replay.bytes_before(end_s) - sent_bytes)
    return capacity_bytes * 8 / (end_s - start_s) * frame_bytes / max(1.0, frame_bytes - replay.trace.free_bytes)


class _Side:
    """The qdisc on one lane's exit."""

    def __init__(self, lane: Lane, port: str, qdiscs: Qdiscs, taps: Taps) -> None:
        self.lane = lane
        self.index = qdiscs.index(port)
        self.taps = taps
        self.frame_bytes = float(MAX_FRAME_BYTES)
        self.frames = 0
        self.leaving: list[tuple[float, bytes]] = []
        self.shape, self.until_s = lane.timeline.at(0.0)
        self._qdiscs = qdiscs
        self._changes = self._backlog_bytes = 0
        self.netem = self._wanted(0.0)
        qdiscs.add(self.index, self.netem, lane.seed)
        self.taps.settings.append(
            Setting(-math.inf, -math.inf, self.shape, self.netem.bytes_per_s * 8, self.netem.limit)
        )

    @property
    def due_s(self) -> float:
        """Its next step."""
        return self.until_s

    def is_intact(self, readings: dict[int, Reading]) -> bool:
        return self.index in readings and readings[self.index].netem == self.netem

    def observe(self, reading: Reading | None, asked_s: float, answered_s: float) -> None:
        self._backlog_bytes = reading.backlog_bytes if reading else 0

    def update(self, clock: Clock) -> None:
        now_s = clock.now()
        stepped = now_s >= self.until_s
        if stepped:
            self.shape, self.until_s = self.lane.timeline.at(now_s)
        wanted = self._wanted(now_s)
        retimed = stepped or replace(wanted, limit=self.netem.limit) != self.netem
        if retimed or abs(wanted.limit - self.netem.limit) > self.netem.limit * _LIMIT_DRIFT:
            self._changes += 1
            # The same seed again would repeat the same draws.
            self._qdiscs.change(self.index, wanted, derive_seed(self.lane.seed, self._changes))
            setting = Setting(now_s, clock.now(), self.shape, wanted.bytes_per_s * 8, wanted.limit)
            if not retimed:
                # Meanwhile all is known but which of the two limits applied.
                self.taps.settings.append(replace(setting, done_s=now_s, limit=min(wanted.limit, self.netem.limit)))
                setting = replace(setting, sent_s=setting.done_s)
            self.taps.settings.append(setting)
            self.netem = wanted

    def _wanted(self, now_s: float) -> Netem:
        shape, rate_bps = self.shape, min(self.shape.rate_bps, _UNLIMITED_BPS)
        if shape.replay:
            waiting_bytes = max(0.0, self._backlog_bytes - shape.capacity_bytes(now_s - shape.delay_s, now_s))
            rate_bps = max(8.0, _trace_rate_bps(shape.replay, now_s, waiting_bytes, self.frame_bytes))
        return netem_for(shape, rate_bps, self.frame_bytes)


class _ManagedSide(_Side):
    """NetEm without a limit, and a shaper beneath it. Frames reach that one delay later, and so do its settings.

    The shaper lets a frame go at the start of its time at the rate. So all this is on a port of its own, and on the
    exit a second NetEm, the wire, holds the frame for that time.
    """

    taps: QueueTaps

    def __init__(self, lane: Lane, qdiscs: Qdiscs, taps: QueueTaps) -> None:
        super().__init__(lane, queue_port(lane.exit), qdiscs, taps)
        self._exit, self._wire = qdiscs.index(lane.exit), _wire_for(_UNLIMITED_BPS)
        qdiscs.add(self._exit, self._wire, 0)
        self._shaper = Shaper(qdiscs, self.index)
        self._shaper.add()
        self._queue_shape, self._queue_until_s = self.shape, self.until_s
        self._counts, self._counted_s = Counts(), -math.inf
        self._set_rate(0.0, lambda: -math.inf)
        self._shaper.set_leaf(self._wanted_leaf())

    @property
    def due_s(self) -> float:
        return min(self.until_s, self._queue_until_s + self.shape.delay_s)

    def is_intact(self, readings: dict[int, Reading]) -> bool:
        paced = self._exit in readings and readings[self._exit].netem == self._wire
        queued = self._shaper.counts(readings.get(self.index)) and self._shaper.has_its_rate()
        return super().is_intact(readings) and paced and bool(queued)

    def observe(self, reading: Reading | None, asked_s: float, answered_s: float) -> None:
        if counts := self._shaper.counts(reading):
            overflow = counts.overflow - self._counts.overflow
            aqm_dropped = counts.aqm_dropped - self._counts.aqm_dropped
            for kind, count in ((Drop.OVERFLOW, overflow), (Drop.AQM, aqm_dropped)):
                if count > 0:
                    self.taps.drops.append(Drops(self._counted_s, answered_s, kind, count))
            self._counts, self._counted_s = counts, asked_s

    def update(self, clock: Clock) -> None:
        super().update(clock)
        time_s = clock.now() - self.shape.delay_s
        if stepped := time_s >= self._queue_until_s:
            self._queue_shape, self._queue_until_s = self.lane.timeline.at(time_s)
        if stepped or self._queue_shape.replay:
            self._set_rate(max(0.0, time_s), clock.now)
        leaf, wanted = self._shaper.leaf, self._wanted_leaf()
        assert leaf
        if wanted != leaf and (stepped or abs(wanted.limit - leaf.limit) > leaf.limit * _LIMIT_DRIFT):
            self._shaper.set_leaf(wanted)
            replaced = wanted.aqm != leaf.aqm
            if replaced or wanted.limit < min(leaf.limit, self._counts.waiting + _GROWTH_PACKETS):
                # The kernel drops what is in the way, and may not count it.
                self.taps.drops.append(Drops(self._counted_s, clock.now(), Drop.OVERFLOW, math.inf))
            self._counts = Counts() if replaced else self._counts

    def _wanted(self, now_s: float) -> Netem:
        return netem_for(replace(self.shape, rate_bps=math.inf, replay=None), _UNLIMITED_BPS, self.frame_bytes)

    def _set_rate(self, time_s: float, now: Callable[[], float]) -> None:
        shape, sent_s = self._queue_shape, now()
        rate_bps = _trace_rate_bps(shape.replay, time_s, 0.0, self.frame_bytes) if shape.replay else shape.rate_bps
        rate_bps = min(max(8.0, rate_bps), _UNLIMITED_BPS)
        # A queue would form in the wire, if that were the slower even for a moment.
        self._set_wire(max(rate_bps, self._wire.bytes_per_s * 8))
        self._shaper.set_rate(round(rate_bps / 8))
        self._set_wire(rate_bps)
        self.taps.rates.append(Setting(sent_s, now(), shape, self._shaper.bytes_per_s * 8, 0))

    def _set_wire(self, rate_bps: float) -> None:
        if not self.taps.early and (wire := _wire_for(rate_bps)) != self._wire:
            self._qdiscs.change(self._exit, wire, 0)
            self._wire = wire

    def _wanted_leaf(self) -> Leaf:
        """The frame that is being sent has left the kernel's queue, and still takes room in the link model's."""
        shape = self._queue_shape
        limit_bytes, limit_packets = shape.queue_limit
        limit = math.ceil(min(_UNLIMITED_PACKETS, limit_packets, limit_bytes / self.frame_bytes))
        return Leaf(shape.aqm, max(1, limit - 1), shape.ecn)


class NetemEngine:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._qdiscs = Qdiscs()
        self._lateness = router.lateness
        self._sides = [
            _ManagedSide(lane, self._qdiscs, QueueTaps(lane.meter, self._lateness, leaves_early(lane.timeline)))
            if lane.managed
            else _Side(lane, lane.exit, self._qdiscs, Taps(lane.meter, self._lateness))
            for lane in router.lanes.values()
        ]
        by_exit = {side.lane.exit: side for side in self._sides}
        self._ports = [
            (Port(s.lane.entry, router.ring_slots(s.lane), True), s, by_exit[s.lane.entry]) for s in self._sides
        ]
        self._faults: list[Problem] = []
        self._missed = 0

    def run(self, clock: Clock, stop_fd: int) -> RouterReport:
        """Step and watch until `stop_fd` can be read."""
        poll_s = follow_s = read_back_s = 0.0
        end_s = self._router.duration_s
        while True:
            step_s = min((side.due_s for side in self._sides if side.due_s < end_s), default=math.inf)
            due_s = min(poll_s, step_s)
            stopping = select.select([stop_fd], (), (), max(0.0, due_s - clock.now()))[0]
            now_s = clock.now()
            self._lateness.timer(due_s, now_s)
            if now_s >= step_s or follow_s <= now_s < end_s:
                self._update(clock, now_s >= follow_s)
                self._lateness.timer(min(step_s, now_s), clock.now())
                follow_s = now_s + _FOLLOW_S if now_s >= follow_s else follow_s
            if now_s >= read_back_s or stopping:
                self._read_back(clock)
                self._router.on_faults(self._faults_so_far())
                read_back_s = now_s + _READ_BACK_S
            if now_s >= poll_s or stopping:
                self._watch(clock)
                poll_s = clock.now() + _POLL_S
            if stopping:
                return self._finish(clock)

    def _finish(self, clock: Clock) -> RouterReport:
        now_s = clock.now()
        self._watch(clock)
        for side in self._sides:
            side.taps.settle(now_s, 0.1)
        self._qdiscs.close()
        return self._router.close(self._faults_so_far())

    def _faults_so_far(self) -> RouterReport:
        self._missed += sum(port.take_drops() for port, _, _ in self._ports)
        faults = list(self._faults)
        if self._missed:
            behind = f"the router could not keep up with measuring the link, and missed {self._missed} frames"
            faults.append(Problem("router_overload", behind))
        lost = sum(side.taps.unexplained for side in self._sides)
        largest = max(port.largest_frame_bytes for port, _, _ in self._ports)
        return RouterReport({}, {}, None, lost, largest, None, faults)

    def _update(self, clock: Clock, everything: bool) -> None:
        if any(side.shape.replay or side.lane.managed for side in self._sides):
            self._observe(clock)
        for side in sorted(self._sides, key=lambda side: side.due_s):
            if everything or side.due_s <= clock.now():
                try:
                    side.update(clock)
                except NetlinkError:
                    self._fault(side, clock.now())

    def _observe(self, clock: Clock) -> dict[int, Reading]:
        asked_s, readings, answered_s = clock.now(), self._qdiscs.read(), clock.now()
        for side in self._sides:
            side.observe(readings.get(side.index), asked_s, answered_s)
        return readings

    def _read_back(self, clock: Clock) -> None:
        readings = self._observe(clock)
        for side in self._sides:
            if not side.is_intact(readings):
                self._fault(side, clock.now())

    def _fault(self, side: _Side, now_s: float) -> None:
        if not self._faults:
            text = f"the qdisc on {side.lane.exit} was removed or changed from outside by {now_s:.1f} s"
            self._faults.append(Problem("qdisc_changed", text))

    def _watch(self, clock: Clock) -> None:
        """Departures wait for the next round, by when their arrivals have surely been read from the other port."""
        now_s = clock.now()
        clock.follow_host()
        departures = [(side, side.leaving) for side in self._sides]
        for side in self._sides:
            side.leaving = []
        for port, inward, outward in self._ports:
            for stamp_s, frame, outgoing in port.read(100_000):
                time_s = stamp_s - clock.stamp_zero_s
                if outgoing:
                    outward.leaving.append((time_s, frame))
                    outward.lane.left(time_s, frame[outward.lane.host_at], len(frame), frame)
                else:
                    inward.frames = min(inward.frames + 1, _SIZE_MEMORY)
                    inward.frame_bytes += (len(frame) - inward.frame_bytes) / (inward.frames + 4)
                    inward.taps.entered(time_s, frame)
                    inward.lane.entered(time_s, frame[inward.lane.host_at], frame)
        for side, leaving in departures:
            for time_s, frame in leaving:
                side.taps.left(time_s, frame)
            side.taps.settle(min(now_s, side.leaving[0][0]) if side.leaving else now_s)
