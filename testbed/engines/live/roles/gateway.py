"""The gateway's agent."""

import asyncio
import resource

from testbed.engines.live.roles.event_loop import until_stopped
from testbed.engines.live.roles.role import Role
from testbed.network import resolver
from testbed.network.gateway import Gateway
from testbed.network.topology import HOST_ADDRESS
from testbed.protocols.udp import Address
from testbed.scenario.secrets import words_of

_DNS_PORT = 53


def _uses_loopback(role: Role) -> bool:
    """Whether the user means to reach this machine's loopback. A remote page or playlist alone may not."""
    settings = role.settings
    if settings.server.command or any(client.command for client in settings.clients):
        return True
    return any(HOST_ADDRESS in role.fill(word, "") for word in words_of(settings))


def run(role: Role) -> None:
    assert role.open_outside
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    name_servers = resolver.aliases()
    uses_loopback = _uses_loopback(role)

    def is_open(address: Address) -> bool:
        host, port = address
        if host in name_servers:
            return port == _DNS_PORT
        return host != HOST_ADDRESS or uses_loopback

    gateway = Gateway(role.open_outside, {HOST_ADDRESS: "127.0.0.1"} | name_servers, is_open)

    async def serve() -> None:
        """A server that is a command may need the way out before time 0."""
        serving = asyncio.create_task(gateway.serve())
        clock = await asyncio.to_thread(role.ready)

        async def until_it_fails() -> None:
            await serving

        await until_stopped(role, clock, until_it_fails())

    asyncio.run(serve())
