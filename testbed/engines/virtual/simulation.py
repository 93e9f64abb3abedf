"""The virtual engine: the same server, link model and player, joined in memory on a clock that jumps ahead."""

from contextlib import ExitStack
from pkgutil import resolve_name

from testbed.engines import withheld_files
from testbed.engines.job import Evidence, Job
from testbed.engines.virtual.agenda import Agenda
from testbed.engines.virtual.limits import algorithm_of
from testbed.engines.virtual.traffic import add_flows
from testbed.engines.virtual.wires import Wires
from testbed.engines.virtual.world import EPOCH_S, World
from testbed.network.router import Router
from testbed.network.topology import SERVER, topology_of


def evidence_of(job: Job, decode_all: bool = False) -> Evidence:
    settings = job.plan.settings
    topology, agenda = topology_of(settings), Agenda(settings.duration_s)
    router = Router(settings, topology, job.plan.seed, job.folder)
    router.captures.epoch_s = EPOCH_S
    with ExitStack() as files:
        files.callback(router.captures.close)
        world = World(job, settings, topology, agenda, Wires(router, topology, agenda), files, decode_all)
        server = resolve_name(settings.server.row.simulated)(world)
        for client in settings.clients:
            resolve_name(client.row.simulated)(world, client, server)
        add_flows(world)
        agenda.run()
        for ending in world.endings:
            ending(agenda.end_s)
    addresses = {SERVER: topology.server_address, **topology.addresses}
    algorithm = algorithm_of(settings)
    failures, warnings = withheld_files.problems_of(world.folders)
    return Evidence(
        agenda.end_s, router.close(), addresses, congestion_control=algorithm, failures=failures, warnings=warnings
    )
