"""The users' code that a scenario names."""

from collections.abc import Mapping, Sequence

from testbed.engines.user_code.entry import Entry
from testbed.inputs.fields import Plugin
from testbed.network.topology import SERVER
from testbed.scenario.pages import Script
from testbed.scenario.schema import Settings

# The kind of problem of a run in which it failed.
KIND = "user_code"


def entries_of(settings: Settings, folders: Mapping[str, Sequence[str]] | None = None) -> dict[str, Entry]:
    """By the name of the client or server that runs it. `folders` has, by that name, where else to look for imports."""
    server = settings.server
    policy = server.policy if server.adaptation != "none" else None
    named = [(SERVER, server.script or policy, "decide")]
    named += [(client.name, client.script or client.rule, "choose") for client in settings.clients]
    entries = {}
    for host, code, method in named:
        more = tuple((folders or {}).get(host, ()))
        if isinstance(code, Plugin):
            entries[host] = Entry(code.file or "", code.module or "", code.name, method, code.timeout_s, more)
        elif isinstance(code, Script):
            entries[host] = Entry(code.file, "", code.function, "", code.timeout_s, more)
    return entries
