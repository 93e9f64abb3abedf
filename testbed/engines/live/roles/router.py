"""The router's agent."""

import errno
from collections.abc import Callable
from functools import partial

from pyroute2 import NetlinkError

from testbed.engines.live.channel import Message
from testbed.engines.live.roles.role import Role
from testbed.engines.verdict import forwarding_faults
from testbed.network import namespaces
from testbed.network.netem import NetemEngine
from testbed.network.port import Port
from testbed.network.qdisc import Netem, Qdiscs
from testbed.network.router import Router
from testbed.network.shaper import Leaf, Shaper
from testbed.network.userspace import UserspaceEngine
from testbed.scenario.queues import AQMS, SHAPER


def run(role: Role) -> Message:
    namespaces.sharpen_timers()
    namespaces.ask_for_short_turns()
    router = Router(role.settings, role.topology, role.job.plan.seed, role.job.folder)
    router.lateness.alarm = role.alarm_for(router.lateness)
    router.on_faults = lambda report: role.give_up_on([*report.faults, *forwarding_faults(report)])
    engine = NetemEngine(router) if role.job.engine == "netem" else UserspaceEngine(router)
    clock = role.ready()
    router.captures.epoch_s = clock.epoch_s
    report = engine.run(clock, role.channel.fileno())
    ended_s = clock.now()
    # A run may end long before its time.
    for tallies in (tallies for ways in report.tallies.values() for tallies in ways.values()):
        tallies[1:] = [tally for tally in tallies[1:] if tally.start_s <= ended_s + 1]
    return {"router": report.to_json(), "ended_s": ended_s}


def probe() -> Message:
    """Try what the engines need. Only trying tells: a module may be built in, or load on demand."""
    Port("lo", 32, False)
    qdiscs = Qdiscs()
    index = qdiscs.index("lo")
    if _is_missing(partial(qdiscs.add, index, Netem(1000, 125_000), 1)):
        return {"netem": False, "lacks": []}
    shaper = Shaper(qdiscs, index)
    if _is_missing(shaper.add):
        return {"netem": True, "lacks": [SHAPER]}
    shaper.set_rate(125_000)
    leaves = {row.kernel.qdisc: Leaf(name, 1000, False) for name, row in AQMS.items() if row.kernel}
    lacks = [qdisc for qdisc, leaf in leaves.items() if _is_missing(partial(shaper.set_leaf, leaf))]
    return {"netem": True, "lacks": lacks}


def _is_missing(add: Callable[[], None]) -> bool:
    try:
        add()
    except NetlinkError as error:
        if error.code not in (errno.ENOENT, errno.EOPNOTSUPP):
            raise
        return True
    return False
