"""An agent: takes one role in one run.

It gets a job, answers `ready`, gets the Unix time of time 0, and answers with a report: a client when it has ended,
the others when they are told to stop. At any time it may say `error` or `invalid` instead. In between, it may
`signal` to another agent, which does not cross the link.
"""

import codecs
import time
from contextlib import suppress
from pkgutil import iter_modules, resolve_name

from testbed import redaction
from testbed.engines.job import Job
from testbed.engines.live import roles
from testbed.engines.live.certificate import Certificate
from testbed.engines.live.channel import Channel, ClosedError
from testbed.engines.live.roles import router
from testbed.engines.live.roles.role import Role
from testbed.engines.verdict import SpoiltError
from testbed.media.decoding import Decoder
from testbed.media.examining import BlockinessMeter
from testbed.network import resolver
from testbed.network.gateway import OpenSocket
from testbed.network.topology import Topology
from testbed.results.problems import problem_of
from testbed.scenario.players import PLAYERS, WATCHERS
from testbed.scenario.schema import Settings


def warm_up() -> None:
    """Do once, before forking, what is slow the first time."""
    others = (f"{roles.__name__}.{module.name}" for module in iter_modules(roles.__path__))
    for agent in (*others, *(row.agent for row in (PLAYERS | WATCHERS).values())):
        resolve_name(agent)
    Settings.model_validate({"name": "a", "duration": "1s", "link": {"both": {"preset": "lte"}}}).timelines()
    Decoder(on_frame=BlockinessMeter().see)
    # Playlists are read with it.
    codecs.lookup("utf-8-sig")


def serve(channel: Channel, open_outside: OpenSocket | None = None) -> None:
    with suppress(ClosedError):
        order = channel.receive()
        try:
            if order["kind"] == "probe":
                report = router.probe()
            else:
                job, topology = Job.from_json(order["job"]), Topology.from_json(order["topology"])
                redaction.PROCESS.update(job.redactor())
                if topology.outside and not open_outside:
                    resolver.use_aliases()
                role = Role(order["name"], job, topology, channel, open_outside, Certificate(*order["certificate"]))
                report = resolve_name(order["kind"])(role) or {}
                report |= {"lateness": role.lateness.to_json()} if "lateness" in vars(role) else {}
                report["cpu_samples"] = role.sampler.finish()
        except ClosedError:
            raise
        except SpoiltError as error:
            channel.send({"invalid": problem_of(error)})
        except Exception as error:
            problem = problem_of(error)
            channel.send({"error": problem.text, "kind": problem.kind})
        else:
            channel.send({**report, "cpu_s": round(time.process_time(), 3)})
