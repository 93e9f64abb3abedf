"""Refuses to resume results whose runs met another network than new ones would, though the scenario is the same."""

from testbed.engines.virtual.limits import has_bulk_tcp
from testbed.errors import InputError
from testbed.results.manifest import Manifest
from testbed.results.store import Results
from testbed.scenario.plan import Scenario
from testbed.scenario.protocols import DEFAULT_CONGESTION_CONTROL
from testbed.scenario.schema import Settings


def check_same_network(scenario: Scenario, new: Manifest, stored: Results) -> None:
    """Raises InputError if the default congestion control or a model that the runs depend on may differ."""
    _check_same_tcp(scenario, stored)
    release = stored.manifest.versions.get("qoe-testbed")
    if release == new.versions.get("qoe-testbed") or len(stored.run_names()) >= new.runs:
        return
    if any(_depends_on_models(condition.settings, new.engine) for condition in scenario.conditions):
        cause = f"release {release} made the stored runs, and its models of TCP and of queues may differ"
        raise InputError(cause, "run into a new folder", str(stored.path))


def _depends_on_models(settings: Settings, engine: str) -> bool:
    """Whether the link has active queue management, or loses packets while a virtual connection opens."""
    for link in settings.timelines().values():
        for timeline in link.values():
            if engine != "netem" and any(shape.managed for _, _, shape in timeline.steps()):
                return True
            if engine == "virtual" and any(timeline.at(client.start_s)[0].loss for client in settings.clients):
                return True
    return False


def _check_same_tcp(scenario: Scenario, stored: Results) -> None:
    """Refuse to add runs to those that had another congestion control by default."""
    every = [condition.settings for condition in scenario.conditions]
    if not any(settings.commands or has_bulk_tcp(settings) for settings in every):
        return
    allowed = {None, DEFAULT_CONGESTION_CONTROL, *(settings.tcp_algorithm for settings in every)}
    for record in stored.records():
        if record.congestion_control not in allowed:
            cause = f"the stored runs had the `congestion_control` {record.congestion_control}, and new ones would not"
            raise InputError(cause, "run into a new folder", str(stored.path))
