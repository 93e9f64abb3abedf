"""The gateway's agent."""

import asyncio
import resource

from testbed.engines.live.roles.event_loop import until_stopped
from testbed.engines.live.roles.role import Role
from testbed.network import resolver
from testbed.network.gateway import Gateway
from testbed.network.topology import HOST_ADDRESS


def run(role: Role) -> None:
    assert role.open_outside
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    gateway = Gateway(role.open_outside, {HOST_ADDRESS: "127.0.0.1"} | resolver.aliases())

    async def serve() -> None:
        """A server that is a command may need the way out before time 0."""
        serving = asyncio.create_task(gateway.serve())
        clock = await asyncio.to_thread(role.ready)

        async def until_it_fails() -> None:
            await serving

        await until_stopped(role, clock, until_it_fails())

    asyncio.run(serve())
