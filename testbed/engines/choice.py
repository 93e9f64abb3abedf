"""Which engine a scenario gets."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from testbed.engines.virtual.limits import why_not_virtual
from testbed.errors import InputError, MachineError, nearest
from testbed.network import machine, netem_limits
from testbed.network.topology import SERVER
from testbed.scenario.plan import Scenario
from testbed.scenario.players import CHECK_SANDBOX, PLAYERS
from testbed.scenario.protocols import FIND_CADDY
from testbed.scenario.schema import Settings

ENGINES = ("auto", "netem", "userspace", "virtual")

# Given a number of hosts, whether hops are bridged, and a congestion control, tries to build such a network. Says
# whether the kernel has NetEm, or raises MachineError.
Probe = Callable[[int, bool, str | None], bool]
# Names the qdiscs for `aqm` that the kernel lacks.
Missing = Callable[[], Iterable[str]]


@dataclass(frozen=True, slots=True)
class Choice:
    """`notes` says what the engine cannot do exactly in this scenario."""

    engine: str
    reason: str
    notes: tuple[str, ...] = ()
    site: str = "local"


def choose(asked: str, scenario: Scenario, probe: Probe, kernel: str, missing: Missing = tuple) -> Choice:
    """An engine that was asked for by name is never swapped."""
    if asked not in ENGINES:
        raise InputError(f"there is no engine '{asked}'", nearest(asked, ENGINES))
    every = [condition.settings for condition in scenario.conditions]
    not_virtual = next(filter(None, map(why_not_virtual, every)), None)
    if asked == "virtual":
        if not_virtual:
            raise InputError(f"cannot be simulated: {not_virtual}", "use a live engine", str(scenario.path))
        return Choice(asked, "asked for")
    switched = any(len(s.clients) + len(s.flows) > 1 or s.clients[0].has_access_link for s in every)
    try:
        has_netem = probe(2 if switched else 1, False, None)
    except MachineError as error:
        if asked == "auto" and not not_virtual:
            reason = f"no live engine works here, since {error.cause}; see `testbed doctor`"
            return Choice("virtual", reason)
        raise
    for algorithm in sorted({settings.tcp_algorithm for settings in every}):
        probe(1, False, algorithm)
    chosen = netem_or_userspace(asked, scenario, has_netem, kernel, missing)
    try:
        if chosen.engine == "netem":
            probe(1, True, None)
    except MachineError as error:
        if asked == "netem":
            raise
        return Choice("userspace", error.cause)
    return chosen


def netem_or_userspace(
    asked: str, scenario: Scenario, has_netem: bool, kernel: str, missing: Missing = tuple
) -> Choice:
    if asked == "userspace":
        return Choice(asked, "asked for")
    needed = {qdisc for c in scenario.conditions for qdisc in netem_limits.qdiscs_for(c.settings)}
    lacking = needed.intersection(missing()) if has_netem and needed else ()
    if lacking or not has_netem:
        error = machine.no_qdiscs(kernel, lacking) if has_netem else machine.no_netem(kernel)
        if asked == "netem":
            raise error
        return Choice("userspace", error.cause)
    notes = netem_notes(scenario)
    if asked == "auto" and (grave := next((note for note in netem_limits.GRAVE if note in notes), None)):
        return Choice("userspace", grave)
    return Choice("netem", "asked for" if asked == "netem" else "the kernel has it", notes)


def netem_notes(scenario: Scenario) -> tuple[str, ...]:
    return tuple(dict.fromkeys(note for c in scenario.conditions for note in netem_limits.inexact_on_netem(c.settings)))


def finders_of(settings: Settings) -> Iterator[tuple[str, str]]:
    """Each role that needs a program of ours, with the function that finds it. A call's two ends need the same."""
    yield from ((client.name, client.row.find) for client in settings.clients if client.row.find)
    if settings.call_end:
        yield SERVER, PLAYERS[settings.server.row.player].find
    if settings.server.has_tls:
        yield SERVER, FIND_CADDY
    if settings.has_third_party_content:
        yield from ((client.name, CHECK_SANDBOX) for client in settings.clients if client.row.in_browser)
        if settings.call_end:
            yield SERVER, CHECK_SANDBOX


def programs_of(settings: Settings) -> Iterator[tuple[str, str]]:
    """The (role, program) of each command."""
    for role, command in ((SERVER, settings.server.command), *((c.name, c.command) for c in settings.clients)):
        if command:
            yield role, command[0].replace("$$", "$")
