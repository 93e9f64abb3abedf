"""A shell or one command behind a scenario's link, with the way out open."""

import os
import signal
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from testbed.engines.job import Job
from testbed.engines.link_log import LinkLog
from testbed.engines.this_machine import Engines
from testbed.engines.verdict import problems_of
from testbed.errors import InputError
from testbed.inputs.document import parse_document
from testbed.network.topology import HOST_ADDRESS, SERVER_ADDRESS
from testbed.processes import module_command
from testbed.results.rows import LinkStretch
from testbed.results.run import RunFolder
from testbed.scenario.loading import load_scenario, scenario_of
from testbed.scenario.plan import RunPlan, Scenario

_NAME = "shell"
_BARE = f"name: {_NAME}\nduration: 24h\n"
_OF_THE_LINK = ("name", "duration", "seed", "link", "impairments", "cross_traffic", "congestion_control")


@dataclass(frozen=True, slots=True)
class Visit:
    """`lanes` tell what each direction of each link did, from start to end."""

    status: int
    lanes: list[LinkStretch]
    problems: list[str]
    was_cut_short: bool


def link_of(name: str | None, overrides: Sequence[str]) -> Scenario:
    """The scenario with nothing but its link, its cross traffic, and its first client's access link."""
    origin = "testbed shell"
    loaded = (
        load_scenario(name, overrides)
        if name
        else scenario_of(Path(_NAME), parse_document(_BARE, origin, numbered=False), "", overrides)
    )
    links: list[dict[str, Any]] = []
    for condition in loaded.conditions:
        first = (condition.data.get("clients") or [{}])[0]
        client = {key: first[key] for key in ("link", "impairments") if key in first} | {"command": ["/bin/sh"]}
        data = {key: condition.data[key] for key in _OF_THE_LINK if key in condition.data}
        links.append(data | {"server": {"outside": True}, "clients": [client | {"name": _NAME}]})
        if links[-1] != links[0]:
            swept = next(name for name, value in condition.values.items() if value != loaded.conditions[0].values[name])
            mend = f"choose one, as with --set sweep.{swept}={condition.values[swept]}"
            raise InputError("the scenario sweeps over several links", mend, str(loaded.path))
    return replace(loaded, conditions=(replace(loaded.conditions[0], data=links[0]),))


def visit(scenario: Scenario, engine: str, command: Sequence[str], on_start: Callable[[str], None]) -> Visit:
    """Without a command, the user's shell. `on_start` is told the engine."""
    from testbed.engines.live import entering
    from testbed.engines.live.conductor import Part, cast
    from testbed.engines.live.roles import door

    plan = RunPlan(scenario.conditions[0], 1)
    with closing(Engines()) as engines, tempfile.TemporaryDirectory(prefix="testbed-shell-") as folder:
        job = Job(plan, engines.choose(engine, scenario).engine, RunFolder(Path(folder)), ())
        words = [*module_command(entering.__name__), folder, "" if command else "yes"]
        words += command or [os.environ.get("SHELL") or "/bin/sh"]
        with engines.host().conducting(job, cast(plan.settings) | {_NAME: Part(door.AGENT, _NAME)}) as conductor:
            on_start(job.engine)
            with _keys_are_the_commands():
                guest = subprocess.Popen(words, env=_environment(), close_fds=False)
                evidence = conductor.finish()
        status = guest.wait()
    log = LinkLog(plan.settings, evidence)
    problems = [problem.text for problem in problems_of(evidence, log.windows())]
    return Visit(status, list(log.wholes()), problems, evidence.end_s >= plan.settings.duration_s)


def _environment() -> dict[str, str]:
    """A proxy may be the only way out, but it cannot lead back into the run."""
    environment = os.environ | {"TESTBED_HOST": HOST_ADDRESS}
    if any(name.lower().endswith("_proxy") for name in environment):
        for name in ("no_proxy", "NO_PROXY"):
            before = environment.get(name) or environment.get(name.swapcase())
            environment[name] = (
                before if before == "*" else ",".join(filter(None, (before, HOST_ADDRESS, SERVER_ADDRESS)))
            )
    return environment


@contextmanager
def _keys_are_the_commands() -> Iterator[None]:
    before = {number: signal.signal(number, lambda *_: None) for number in (signal.SIGINT, signal.SIGQUIT)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
