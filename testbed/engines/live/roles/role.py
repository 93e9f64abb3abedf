"""What every agent is given."""

import os
import select
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

from testbed.engines.job import Job
from testbed.engines.live.channel import Channel, ClosedError
from testbed.engines.verdict import SpoiltError, late_timers
from testbed.network.clock import Clock
from testbed.network.lateness import Lateness
from testbed.network.topology import Topology
from testbed.results.events import Event, event_line
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import Settings
from testbed.scenario.secrets import filled


@dataclass(frozen=True)
class Role:
    """Once the run has started, `channel` becomes readable only to say stop."""

    name: str
    job: Job
    topology: Topology
    channel: Channel

    @property
    def settings(self) -> Settings:
        return self.job.plan.settings

    @property
    def client(self) -> Client:
        return next(client for client in self.settings.clients if client.name == self.name)

    @property
    def url(self) -> str:
        server = self.settings.server
        return self.fill(server.url, "") if server.url else server.built_in_url(self.topology.server_address)

    @property
    def environment(self) -> dict[str, str]:
        """For a program that it starts. A proxy could only lead away from the link."""
        inherited = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        return inherited | self.job.environment

    @cached_property
    def lateness(self) -> Lateness:
        """An agent that keeps time notes its timers here, for the verdict."""
        lateness = Lateness(self.settings.duration_s)
        lateness.alarm = self.alarm_for(lateness)
        return lateness

    def alarm_for(self, lateness: Lateness) -> Callable[[float], None] | None:
        return None if self.job.last_try else lambda now_s: self.give_up_on(late_timers(self.name, lateness, now_s))

    def give_up_on(self, problems: Iterable[str]) -> None:
        """Raises SpoiltError if there is one, and another try will follow."""
        if not self.job.last_try and (problem := next(iter(problems), None)):
            raise SpoiltError(problem)

    def start(self) -> Clock:
        """For a client: say that it is ready, and wait until it joins."""
        clock = self.ready()
        self.wait(self.client.start_s - clock.now())
        self.lateness.timer(self.client.start_s, clock.now())
        return clock

    def wait(self, seconds: float) -> None:
        """Raises ClosedError if the run is stopped."""
        if select.select([self.channel], (), (), max(0.0, seconds))[0]:
            raise ClosedError("stopped")

    def write_events(self, events: Iterable[Event]) -> None:
        with self.job.folder.host(self.name, create=True).events.open("w", encoding="utf-8") as file:
            file.writelines(map(event_line, events))

    def fill(self, text: str, url: str) -> str:
        out = str(self.job.folder.host(self.name).path)
        return filled(text, {"server": self.topology.server_address, "url": url, "out": out}, self.job.environment)

    def ready(self) -> Clock:
        """Say so, and wait to be told when time 0 is."""
        self.channel.send({"ready": True})
        start = self.channel.receive()
        return Clock(start["epoch_s"], start.get("offset_s", 0.0))
