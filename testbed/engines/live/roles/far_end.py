"""What a browser at the server's end of calls does until the run stops."""

import select
from collections.abc import Callable

from testbed.engines.live.browser.load import Load
from testbed.engines.live.browser.watcher import Watcher
from testbed.engines.live.channel import Message
from testbed.engines.live.roles.role import Role
from testbed.engines.live.roles.whep_server import WhepServer
from testbed.streaming.watching import call_load
from testbed.streaming.watching.call_statistics import CallStatistics

_POLL_S, _WHO = 0.5, "the server"


def attend(
    role: Role, watcher: Watcher, answer: Callable[[str, str], Message] | None = None, whep: WhepServer | None = None
) -> Message:
    """It answers each client's offer, by the client's name, and at the end tells each the statistics of its calls."""
    clock = role.ready()
    statistics = CallStatistics(role.settings.duration_s, clock.stamp_zero_s)
    load = Load(_WHO, role.settings.duration_s)
    watcher.begin(clock.stamp_zero_s)
    while True:
        ready = select.select([end.fileno() for end in (role.channel, whep) if end], (), (), _POLL_S)[0]
        watcher.read(0.0, statistics.note)
        load.sample(clock.now(), statistics.has_connected)
        role.give_up_on([*load.faults, *call_load.slow_sender(_WHO, statistics.lately())])
        if whep and whep.fileno() in ready:
            whep.serve_one()
        if role.channel.fileno() not in ready:
            continue
        if not (signal := (message := role.channel.receive()).get("signal")):
            return {"faults": [*load.faults, *call_load.slow_sender(_WHO, statistics.streams)]}
        if "offer" in signal and answer:
            role.tell(message["from"], answer(message["from"], signal["offer"]))
        else:
            streams = statistics.streams_for(signal["ufrags"])
            role.tell(message["from"], {"zero_s": statistics.zero_s, "streams": streams, "hitches": load.hitches})
