"""What the agents that run on asyncio share."""

import asyncio
from collections.abc import Coroutine
from typing import Any

from testbed.engines.live.roles.role import Role
from testbed.network.clock import Clock
from testbed.network.lateness import Lateness

_TICK_S = 0.1


async def _watch_timers(clock: Clock, lateness: Lateness) -> None:
    """TCP has no deadlines of its own, so a timer shows whether the host held this process up."""
    while True:
        due_s = max(0.0, clock.now()) + _TICK_S
        await asyncio.sleep(due_s - clock.now())
        lateness.timer(due_s, clock.now())


async def until_stopped(role: Role, clock: Clock, *work: Coroutine[Any, Any, None]) -> bool:
    """Until the first of these ends, or the orchestrator says stop. Whether it did."""
    stopped, loop = asyncio.Event(), asyncio.get_running_loop()
    loop.add_reader(role.channel.fileno(), stopped.set)
    tasks = [asyncio.ensure_future(job) for job in (*work, _watch_timers(clock, role.lateness), stopped.wait())]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()
        return stopped.is_set()
    finally:
        loop.remove_reader(role.channel.fileno())
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
