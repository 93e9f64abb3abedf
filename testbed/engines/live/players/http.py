"""The built-in HTTP player's agent."""

import asyncio
from contextlib import ExitStack

from testbed.engines import endpoints
from testbed.engines.http_player import HttpPlayer
from testbed.engines.live.channel import ClosedError
from testbed.engines.live.players.connections import Connections
from testbed.engines.live.roles.event_loop import until_stopped
from testbed.engines.live.roles.role import Role
from testbed.network.clock import Clock
from testbed.results.events import Event
from testbed.streaming.http.abr import Rule


def run(role: Role) -> None:
    with ExitStack() as stack:
        rule = endpoints.open_rule(role.job, role.client, stack)
        role.write_events(asyncio.run(_play(role, rule, role.start())))


async def _play(role: Role, rule: Rule | None, clock: Clock) -> list[Event]:
    end_s = role.settings.duration_s
    connections = Connections(role.url, clock, end_s)
    player = HttpPlayer(role.settings, role.client, role.url, rule, connections, clock.epoch_s)
    async with connections.http:
        if await until_stopped(role, clock, player.play(), asyncio.sleep(end_s - clock.now()), _report(player, clock)):
            raise ClosedError("stopped")
    return player.events()


async def _report(player: HttpPlayer, clock: Clock) -> None:
    """A report that is stuck on the link does not hold up the next."""
    async with asyncio.TaskGroup() as reports:
        for due_s in player.reports_s:
            await asyncio.sleep(due_s - clock.now())
            reports.create_task(player.report(due_s))
    await asyncio.Event().wait()
