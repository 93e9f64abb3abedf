"""What every engine's router has in common: its lanes, and the record of what crossed them."""

import math
import sys
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from ipaddress import IPv4Address
from typing import Any

from testbed.network.capture import Captures
from testbed.network.lateness import Lateness
from testbed.network.link import Drop, LinkModel, Passage
from testbed.network.managed_link import Departure, ManagedLink
from testbed.network.meter import Meter, Tally
from testbed.network.topology import Hop, Topology
from testbed.results.problems import Problem
from testbed.results.run import RunFolder
from testbed.scenario.plan import derive_seed
from testbed.scenario.profile import Direction
from testbed.scenario.schema import BOTTLENECK, Settings
from testbed.scenario.timeline import Timeline

# A frame that is sent this long before the end of a run has crossed any lab's own cables by then.
IN_FLIGHT_S = 0.5
_UDP = b"\x11"


@dataclass
class RouterReport:
    """`host_bytes` is per host, direction and second. `busy` is the largest share of a second spent forwarding.

    `datagrams` is, for each host, how many came in for it, and how many left for it in time to arrive.
    """

    tallies: dict[str, dict[str, list[Tally]]]
    host_bytes: dict[str, dict[str, list[int]]]
    lateness: Lateness | None = None
    frames_lost: int = 0
    largest_frame_bytes: int | None = None
    busy: float | None = None
    faults: list[Problem] = field(default_factory=list)
    datagrams: dict[str, tuple[int, int]] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        names = [f.name for f in fields(Tally)]
        tallies = {
            link: {way: [[getattr(tally, name) for name in names] for tally in rows] for way, rows in ways.items()}
            for link, ways in self.tallies.items()
        }
        return {**vars(self), "tallies": tallies, "lateness": self.lateness and self.lateness.to_json()}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "RouterReport":
        tallies = {
            link: {way: [Tally(*row) for row in rows] for way, rows in ways.items()}
            for link, ways in data["tallies"].items()
        }
        lateness = data["lateness"] and Lateness.from_json(data["lateness"])
        faults = [Problem(*fault) for fault in data["faults"]]
        return cls(**{**data, "tallies": tallies, "lateness": lateness, "faults": faults})


class Lane:
    """One direction of one hop. A `host` is the packed address of the end that is not the server.

    Frames are put to it with `offer`; or, if it is `managed`, with `enqueue`, and taken with `dequeue` at `due_s`.
    """

    def __init__(self, hop: Hop, timeline: Timeline, topology: Topology, seed: int, captures: Captures) -> None:
        self.link, self.direction, self.timeline = hop.name, timeline.direction, timeline
        self.down = self.direction == "down"
        self.entry, self.exit = (hop.server_port, hop.client_port)[:: 1 if self.down else -1]
        self.host_at = slice(30, 34) if self.down else slice(26, 30)
        self.seed = derive_seed(seed, "link", hop.name, self.direction)
        self.model = LinkModel(timeline, self.seed)
        self.meter = Meter(timeline)
        self.managed = timeline.managed
        self._captures = captures
        self._shared = hop.name == BOTTLENECK
        self._end_s = timeline.duration_s
        packed = {name: IPv4Address(address).packed for name, address in topology.addresses.items()}
        self._near = {packed[name] for name in hop.hosts}
        ends_here = hop.hosts if self.down else topology.addresses if self._shared else ()
        self.host_bytes = {name: [0] * math.ceil(self._end_s) for name in ends_here}
        self._counts = {packed[name]: counts for name, counts in self.host_bytes.items()}
        self.datagrams_in: Counter[bytes] = Counter()
        self.datagrams_out: Counter[bytes] = Counter()

    def offer(self, time_s: float, size: int, signalling: bool = False) -> tuple[Passage, ...]:
        """Put a frame to the link model, and count its fate."""
        outcome = self.model.offer(time_s, size, signalling)
        if isinstance(outcome, Drop):
            self.meter.offered(time_s, size, self.model.shape, outcome)
            return ()
        self.meter.offered(time_s, size, self.model.shape, None)
        return outcome

    @cached_property
    def _managed_link(self) -> ManagedLink:
        return ManagedLink(self.timeline, self.seed, self.meter)

    @property
    def due_s(self) -> float:
        return self._managed_link.due_s

    def enqueue(self, time_s: float, size: int, flow: Hashable, ect: bool, item: Any, signalling: bool = False) -> None:
        """`ect` says that the frame may be marked. `item` is given back by `dequeue`, twice if it is duplicated."""
        self._managed_link.enqueue(time_s, size, flow, ect, item, signalling)

    def dequeue(self, now_s: float) -> list[Departure]:
        return self._managed_link.dequeue(now_s)

    def entered(self, time_s: float, host: bytes, frame: bytes) -> None:
        if not self.down:
            if host in self._near:
                self._captures.client_side(time_s, frame)
        elif self._shared:
            self.datagrams_in[host] += frame[23:24] == _UDP
            self._captures.server_side(time_s, frame)

    def left(self, time_s: float, host: bytes, size: int, frame: bytes) -> None:
        """The frame itself may be empty if no capture would keep it."""
        if 0 <= time_s < self._end_s and (counts := self._counts.get(host)):
            counts[int(time_s)] += size
        if not self.down:
            if self._shared:
                self._captures.server_side(time_s, frame)
        elif frame and host in self._near:
            self.datagrams_out[host] += frame[23:24] == _UDP and time_s < self._end_s - IN_FLIGHT_S
            self._captures.client_side(time_s, frame)


class Router:
    """A live engine notes its timers in `lateness`, and each second gives `on_faults` a report of the faults so far."""

    def __init__(self, settings: Settings, topology: Topology, seed: int, folder: RunFolder) -> None:
        self.duration_s, self._addresses = settings.duration_s, topology.addresses
        self.lateness, self._enough_slots = Lateness(settings.duration_s), _enough_slots(settings)
        self.on_faults: Callable[[RouterReport], None] = lambda _: None
        over_rtsp = any(c.transport == "tcp" or c.channel in ("rtsp", "3gpp") for c in settings.clients)
        server = settings.server
        # The built-in server and players exchange no secrets.
        has_own_server = bool(server.is_foreign or server.outside or server.folder)
        may_have_secrets = has_own_server or bool(settings.commands or settings.pages)
        keeps_requests = over_rtsp and settings.serves
        self.captures = Captures(folder, settings.capture, settings.duration_s, keeps_requests, may_have_secrets)
        timelines = settings.timelines()
        self.lanes: dict[tuple[str, Direction], Lane] = {
            (hop.name, direction): Lane(hop, timeline, topology, seed, self.captures)
            for hop in topology.hops
            for direction, timeline in timelines[hop.name].items()
        }

    def ring_slots(self, lane: Lane) -> int:
        """How many frames may wait to be read. To make and free a large ring is much of what a run costs."""
        return min(4096 if lane.link == BOTTLENECK else 1024, self._enough_slots)

    def close(self, faults: RouterReport | None = None) -> RouterReport:
        self.captures.close()
        report = replace(faults, lateness=self.lateness) if faults else RouterReport({}, {})
        for name, address in self._addresses.items():
            host, lanes = IPv4Address(address).packed, self.lanes.values()
            report.datagrams[name] = sum(n.datagrams_in[host] for n in lanes), sum(n.datagrams_out[host] for n in lanes)
        for lane in self.lanes.values():
            report.tallies.setdefault(lane.link, {})[lane.direction] = lane.meter.tallies
            for name, counts in lane.host_bytes.items():
                report.host_bytes.setdefault(name, {})[lane.direction] = counts
        return report


def _enough_slots(settings: Settings) -> int:
    """For two seconds of the built-in server's RTP, and a burst of repair. Of other traffic nothing is known."""
    if not settings.needs_media or settings.flows or any(c.command or c.carrier != "udp" for c in settings.clients):
        return sys.maxsize
    return 512 * math.ceil(len(settings.clients) * (2 * settings.packets_per_s + 256) / 512)
