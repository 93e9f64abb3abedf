"""What the server, the players and the flows of one simulated run share."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field

from testbed.engines.job import Job
from testbed.engines.virtual.agenda import Agenda
from testbed.engines.virtual.wires import Packet, Wires
from testbed.network.topology import Topology
from testbed.scenario.schema import Settings
from testbed.scenario.served_folder import ServedFolder

# Time 0 of every virtual run, so that its captures too are the same every time: 2000-01-01, 00:00 UTC.
EPOCH_S = 946_684_800.0


@dataclass
class World:
    """`receivers` take datagrams, by address. Each of `endings` is called with the time once the run is over."""

    job: Job
    settings: Settings
    topology: Topology
    agenda: Agenda
    wires: Wires
    files: ExitStack
    decode_all: bool
    receivers: dict[str, Callable[[float, Packet], None]] = field(default_factory=dict)
    endings: list[Callable[[float], None]] = field(default_factory=list)
    folders: list[ServedFolder] = field(default_factory=list)
    _gone: int = 0

    def leave(self, now_s: float) -> None:
        """A client has finished. As a live run does, this one ends with the last."""
        self._gone += 1
        if self._gone == len(self.settings.clients):
            self.agenda.end_s = min(self.agenda.end_s, round(now_s + 0.001, 3))
