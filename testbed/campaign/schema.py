"""A campaign's YAML file."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import BeforeValidator, Field

from testbed.campaign.schedule import Window, parse_schedule, parse_window
from testbed.campaign.zones import local_zone
from testbed.errors import nearest
from testbed.inputs.document import Document, Key
from testbed.inputs.fields import Command, Name, Section, existing, one_or_many, parsed, validate, whole, written
from testbed.inputs.kinds import read_as
from testbed.redaction import Redactor
from testbed.redaction.written import secrets_of_webhooks
from testbed.scenario.loading import load_scenario
from testbed.scenario.overrides import Override
from testbed.scenario.plan import Scenario
from testbed.scenario.retries import DEFAULT_RETRIES, MAX_RETRIES
from testbed.scenario.secrets import redactor_for
from testbed.scenario.shipped_files import find_file, is_bare, shipped
from testbed.scenario.sweep import ENV, VARIABLE

PREVIOUS = "previous"
FINISH_NAMES = ("out", "status", "regressions")


def _zone(text: Any) -> tzinfo:
    zones = {name.lower(): name for name in available_timezones()}
    if str(text).lower() not in zones:
        raise ValueError(f"there is no time zone '{text}'", "write one such as Europe/Brussels, or UTC")
    return ZoneInfo(zones[str(text).lower()])


def _changes(value: Any) -> Any:
    if isinstance(value, dict) or (isinstance(value, list) and all(isinstance(item, str) for item in value)):
        return value
    raise ValueError("expected keys and values here", "write {repeat: 5, media.fps: 30}")


Changes = Annotated[Any, parsed(_changes, "key.path: value", "object", "array")]


class Entry(Section):
    """One scenario of a campaign. Its path or shipped name alone will do."""

    short_for = "scenario"
    scenario: str = Field(description="A file, or the name of a shipped scenario.")
    overrides: Changes = written({}, description="After the campaign's own. To run one file twice, override `name`.")


class Campaign(Section):
    """Scenarios that are run together, once or on a schedule."""

    name: Name = Field(description="Names its folder.")
    scenarios: Annotated[tuple[Entry, ...], BeforeValidator(one_or_many)] = Field(min_length=1)
    overrides: Changes = written({}, description="For every scenario, as with `--set`.")
    engine: Literal["auto", "netem", "userspace", "virtual"] = "auto"
    jobs: Annotated[int, whole("1", "1000")] | None = written(None, description="Runs at once.")
    inventory: str | None = written(None, description="As for `--inventory`.")
    cluster: str | None = written(None, description="As for `--cluster`.")
    schedule: Annotated[str, parsed(parse_schedule, "cron schedule")] | None = None
    timezone: Annotated[Any, parsed(_zone, "time zone")] | None = written(
        None, description="Of `schedule` and `window`. This machine's unless set."
    )
    window: Annotated[Window, parsed(parse_window, "22:00-06:00", "string", "object")] | None = written(
        None, description="No run starts unless it will end inside these hours."
    )
    retries: Annotated[int, whole("0", "100")] = written("1", description="Further passes over the runs that failed.")
    invalid_retries: Annotated[int, whole("0", str(MAX_RETRIES))] = written(
        str(DEFAULT_RETRIES), description="Further attempts at an invalid run within a pass, as for `--retries`."
    )
    shuffle: bool = written(False, description="Run in a random order, another each night.")
    baseline: str = written(
        PREVIOUS, description="For each case the last night with valid runs, or a folder of results."
    )
    on_finish: Command | None = written(None, description="Run at the end, with `$out`, `$status` and `$regressions`.")


@dataclass(frozen=True)
class CampaignFile:
    """Checked, with every scenario loaded."""

    path: Path
    text: str
    settings: Campaign
    scenarios: list[Scenario]
    inventory: Path | None
    baseline: Path | None

    @cached_property
    def zone(self) -> tzinfo:
        return self.settings.timezone or local_zone()

    def with_retries(self, retries: int | None) -> "CampaignFile":
        """With `--retries` in place of the file's `invalid_retries`, if it was given."""
        if retries is None:
            return self
        return replace(self, settings=self.settings.model_copy(update={"invalid_retries": retries}))

    @property
    def words(self) -> list[str]:
        """All that can hold a secret."""
        of_scenarios = [word for scenario in self.scenarios for word in scenario.words]
        return [*(self.settings.on_finish or ()), *of_scenarios]

    def redactor(self, environment: Mapping[str, str]) -> Redactor:
        """A redactor that knows the secrets of its scenarios and of `on_finish`."""
        redactor = redactor_for(self.words, environment)
        redactor.add(secrets_of_webhooks(self.settings.on_finish or ()))
        return redactor


def load_campaign(name: str | Path) -> CampaignFile:
    """A bare name means a shipped campaign."""
    path = find_file(name, "campaign")
    document, text = read_as(path, "campaign")
    settings = validate(Campaign, document.data, document)
    folder = path.resolve().parent

    def file(key: Key, given: str) -> Path:
        try:
            return existing(folder, given)
        except ValueError as error:
            raise document.error(key, *error.args) from None

    scenarios = []
    for index, entry in enumerate(settings.scenarios):
        key, known = ("scenarios", index), shipped("scenario")
        source = known.get(entry.scenario) if is_bare(entry.scenario, folder) else file(key, entry.scenario)
        if not source:
            raise document.error(key, "there is no such shipped scenario", nearest(entry.scenario, known))
        changes = _overrides(document, ("overrides",), settings.overrides, folder)
        changes += _overrides(document, ("scenarios", index, "overrides"), entry.overrides, folder)
        scenarios.append(load_scenario(source, changes))
    for word in settings.on_finish or ():
        for found in VARIABLE.finditer(word):
            if (name := found[2] or found[3]) and name not in FINISH_NAMES and not name.startswith(ENV):
                mend = f"use {', '.join('$' + known for known in FINISH_NAMES)}; a dollar sign is written $$"
                raise document.error(("on_finish",), f"{found[0]} is not known here", mend)
    inventory = file(("inventory",), settings.inventory) if settings.inventory else None
    baseline = None if settings.baseline == PREVIOUS else file(("baseline",), settings.baseline)
    return CampaignFile(path, text, settings, scenarios, inventory, baseline)


def _overrides(document: Document, key: Key, given: Any, folder: Path) -> list[Override]:
    if isinstance(given, list):
        return [Override(text, document.where((*key, index)), folder) for index, text in enumerate(given)]
    return [Override.of(path, value, document.where((*key, path)), folder) for path, value in given.items()]
