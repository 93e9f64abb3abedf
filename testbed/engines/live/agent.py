"""An agent: takes one role in one run.

It gets a job, answers `ready`, gets the Unix time of time 0, and answers with a report: a client when it has ended,
the others when they are told to stop.
"""

import time
from contextlib import suppress
from pkgutil import resolve_name

from testbed.engines.job import Job
from testbed.engines.live.channel import Channel, ClosedError
from testbed.engines.live.conductor import AGENTS
from testbed.engines.live.roles import router
from testbed.engines.live.roles.role import Role
from testbed.errors import describe_failure
from testbed.media.decoding import Decoder
from testbed.media.examining import BlockinessMeter
from testbed.network.topology import Topology
from testbed.scenario.players import PLAYERS
from testbed.scenario.protocols import PROTOCOLS
from testbed.scenario.schema import Settings


def warm_up() -> None:
    """Do once, before forking, what is slow the first time."""
    for agent in (*AGENTS.values(), *(row.server for row in PROTOCOLS.values()), *(r.agent for r in PLAYERS.values())):
        resolve_name(agent)
    Settings.model_validate({"name": "a", "duration": "1s", "link": {"both": {"preset": "lte"}}}).timelines()
    Decoder(on_frame=BlockinessMeter().see)


def serve(channel: Channel) -> None:
    with suppress(ClosedError):
        order = channel.receive()
        try:
            if order["kind"] == "probe":
                report = router.probe()
            else:
                job, topology = Job.from_json(order["job"]), Topology.from_json(order["topology"])
                report = resolve_name(order["kind"])(Role(order["name"], job, topology, channel))
        except ClosedError:
            raise
        except Exception as error:
            channel.send({"error": describe_failure(error)})
        else:
            channel.send({**report, "cpu_s": round(time.process_time(), 3)})
