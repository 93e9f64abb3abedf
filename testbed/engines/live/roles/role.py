"""What every agent is given."""

import os
import select
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

from testbed.engines.job import Job
from testbed.engines.live.certificate import Certificate
from testbed.engines.live.channel import Channel, ClosedError, Message
from testbed.engines.live.starvation import CpuSampler
from testbed.engines.verdict import SpoiltError, late_share_limit, late_timers
from testbed.network.clock import Clock
from testbed.network.gateway import OpenSocket
from testbed.network.lateness import Lateness
from testbed.network.topology import HOST_ADDRESS, Topology
from testbed.results.events import Event, event_line
from testbed.results.problems import Problem
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import Settings
from testbed.scenario.secrets import filled
from testbed.scenario.sweep import HOST


@dataclass(frozen=True)
class Role:
    """Once the run has started, `channel` becomes readable only to say stop, or with another agent's signal.

    Only the gateway can `open_outside`.
    """

    name: str
    job: Job
    topology: Topology
    channel: Channel
    open_outside: OpenSocket | None = None
    certificate: Certificate = Certificate()  # noqa: RUF009 (it is a tuple)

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
    def own_origin(self) -> tuple[str, ...]:
        """How the addresses of the testbed's own media begin, if there is any."""
        return (f"{self.settings.server.origin(self.topology.server_address)}/",) * self.settings.needs_media

    @property
    def sound_bps(self) -> float:
        """Of the testbed's own media. That of a stranger's is not known."""
        return self.settings.media.audio_bps if self.settings.needs_media else 0.0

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

    @cached_property
    def sampler(self) -> CpuSampler:
        """It watches the agent's programs, if there are any by the time that the agent is ready."""
        return CpuSampler()

    def alarm_for(self, lateness: Lateness) -> Callable[[float], None] | None:
        if self.job.last_try:
            return None
        share_limit = late_share_limit(self.settings)
        return lambda now_s: self.give_up_on(late_timers(self.name, lateness, now_s, share_limit))

    def give_up_on(self, problems: Iterable[Problem]) -> None:
        """Raises SpoiltError if there is one, and another try will follow."""
        if not self.job.last_try and (problem := next(iter(problems), None)):
            raise SpoiltError(*problem)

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

    def tell(self, name: str, signal: Message) -> None:
        self.channel.send({"to": name, "signal": signal})

    def ask(self, name: str, signal: Message) -> Message:
        """Raises ClosedError if the run is stopped before the other agent answers."""
        self.tell(name, signal)
        if "signal" not in (answer := self.channel.receive()):
            raise ClosedError("stopped")
        return dict(answer["signal"])

    def write_events(self, events: Iterable[Event]) -> None:
        with self.job.folder.host(self.name, create=True).events.open("w", encoding="utf-8") as file:
            file.writelines(map(event_line, events))

    def fill(self, text: str, url: str, is_address: bool = False) -> str:
        out = str(self.job.folder.host(self.name).path)
        values = {"server": self.topology.server_address, "url": url, "out": out, HOST: HOST_ADDRESS}
        return filled(text, values, self.job.environment, is_address)

    def ready(self) -> Clock:
        """Say so, and wait to be told when time 0 is."""
        self.channel.send({"ready": True})
        start = self.channel.receive()
        clock = Clock(start["epoch_s"], start.get("offset_s", 0.0))
        self.sampler.start(clock)
        return clock
