"""Cross traffic on the virtual clock."""

from itertools import repeat

from testbed.engines import endpoints
from testbed.engines.virtual.datagrams import Node
from testbed.engines.virtual.sockets import FIRST_PORT, socket_pair
from testbed.engines.virtual.world import World
from testbed.streaming.cross_traffic import FLOW_PORT

_CHUNK = bytes(1 << 18)


def add_flows(world: World) -> None:
    server = world.topology.server_address
    for number, (name, flow) in enumerate(world.settings.flows.items(), 1):
        host, down = world.topology.addresses[name], flow.direction == "down"
        if flow.protocol == "udp":
            source, target = (server, host) if down else (host, server)
            Node(world, endpoints.make_source(world.job.plan, name, target), source).serve(0.0)
            continue
        near, far = socket_pair(world, (host, FIRST_PORT), FLOW_PORT + number)
        world.agenda.at(flow.start_s, near.open)
        sender = far if down else near
        world.agenda.at(flow.start_s, sender.stream, repeat(_CHUNK))
        if flow.end_s:
            world.agenda.at(flow.end_s, sender.reset)
