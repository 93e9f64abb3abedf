"""An agent: takes one role in one run.

It gets a job, answers `ready`, gets the Unix time of time 0, and answers with a report: a client when it has ended,
the others when they are told to stop.
"""

import time
from collections.abc import Callable
from contextlib import suppress

from testbed.engines.job import Job
from testbed.engines.live.channel import Channel, ClosedError, Message
from testbed.engines.live.players import dashjs, gstreamer, http, rtp
from testbed.engines.live.roles import command, origin, relay, router, rtsp_server, traffic
from testbed.engines.live.roles.role import Role
from testbed.errors import describe_failure
from testbed.media.decoding import Decoder
from testbed.media.examining import BlockinessMeter
from testbed.network import namespaces
from testbed.network.topology import Topology
from testbed.scenario.schema import Settings

_ROLES: dict[str, Callable[[Role], Message]] = {
    "router": router.run,
    "server": rtsp_server.run,
    "origin": origin.run,
    "relay": relay.run,
    "http": http.run,
    "dashjs": dashjs.run,
    "rtp": rtp.run,
    "gstreamer": gstreamer.run,
    "server-command": command.run_server,
    "client-command": command.run_client,
    "traffic": traffic.run,
}


def warm_up() -> None:
    """Do once, before forking, what is slow the first time."""
    Settings.model_validate({"name": "a", "duration": "1s", "link": {"both": {"preset": "lte"}}}).timelines()
    Decoder(on_frame=BlockinessMeter().see)


def serve(channel: Channel) -> None:
    with suppress(ClosedError):
        order = channel.receive()
        try:
            if order["kind"] in ("router", "server"):
                namespaces.sharpen_timers()
                namespaces.ask_for_short_turns()
            if order["kind"] == "probe":
                report = router.probe()
            else:
                job, topology = Job.from_json(order["job"]), Topology.from_json(order["topology"])
                report = _ROLES[order["kind"]](Role(order["name"], job, topology, channel))
        except ClosedError:
            raise
        except Exception as error:
            channel.send({"error": describe_failure(error)})
        else:
            channel.send({**report, "cpu_s": round(time.process_time(), 3)})
