"""A loaded scenario, and the runs that it stands for."""

import hashlib
import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

from testbed.redaction import Redactor
from testbed.scenario.schema import Settings
from testbed.scenario.secrets import redacted_data, redactor_for, words_in, words_in_all, words_in_file

# Settings take three times the memory of their data, so only this many conditions keep theirs.
_MOST_BUILT = 400
_built: deque["weakref.ref[Condition]"] = deque()


def derive_seed(seed: int, *purpose: object) -> int:
    """A seed for one purpose, so that no draw shifts another."""
    return int.from_bytes(hashlib.sha256("/".join(map(str, (seed, *purpose))).encode()).digest()[:6])


@dataclass(frozen=True)
class Condition:
    """One combination of swept values. `data` is the scenario with them filled in and its paths made absolute.

    `files` are the paths of the values that come from a set of files.
    """

    label: str
    values: dict[str, str]
    data: dict[str, Any]
    folder: str
    files: Sequence[str] = ()

    @cached_property
    def settings(self) -> Settings:
        _built.append(weakref.ref(self))
        if len(_built) > _MOST_BUILT and (oldest := _built.popleft()()):
            vars(oldest).pop("settings", None)
        return Settings.model_validate(self.data)

    @property
    def public_data(self) -> dict[str, Any]:
        """`data` as it may be stored and shown."""
        redactor = redactor_for(words_in(self.data), {})
        return dict(redacted_data(self.data, redactor.redact))

    @property
    def data_without_credentials(self) -> dict[str, Any]:
        """`data` for a fingerprint. A new password is no change, but any other value in a query may be a setting."""
        redactor = redactor_for(words_in(self.data), {})
        return dict(redacted_data(self.data, redactor.redact_credentials))

    @property
    def handed_files(self) -> list[str]:
        """Those of `files` that a command is given among its words."""
        words = [word.replace("$$", "$") for command in self.settings.commands for word in command]
        return [path for path in self.files if any(path in word for word in words)]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True, slots=True)
class RunPlan:
    condition: Condition
    repeat: int

    @property
    def name(self) -> str:
        return f"{self.condition.label or 'run'}_r{self.repeat}"

    @property
    def settings(self) -> Settings:
        return self.condition.settings

    @property
    def seed(self) -> int:
        """The same for one repeat of every condition, or of all on one trace of a set, so comparisons are paired."""
        return derive_seed(self.settings.seed, self.repeat)

    def to_json(self) -> dict[str, Any]:
        return {"condition": self.condition.__getstate__(), "repeat": self.repeat}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "RunPlan":
        return cls(Condition(**data["condition"]), data["repeat"])


@dataclass(frozen=True)
class Scenario:
    """A checked scenario. Make one with `load_scenario`."""

    path: Path
    text: str
    overrides: tuple[str, ...]
    conditions: tuple[Condition, ...]
    warnings: tuple[str, ...]
    # How its traces were understood.
    readings: tuple[str, ...] = ()
    # Of each swept name that is a set of files, the SHA-256 of each value.
    sets: dict[str, dict[str, str]] = field(default_factory=dict)
    # The one of them whose traces are the sample that a report is about.
    trace_set: str | None = None
    # What made it from another, if a file and overrides alone do not give it.
    command: str = ""

    @property
    def settings(self) -> Settings:
        """The first condition's, for the keys that cannot be swept."""
        return self.conditions[0].settings

    @property
    def name(self) -> str:
        return self.settings.name

    @property
    def swept(self) -> dict[str, list[str]]:
        """Each swept name with its values, as written."""
        return {
            name: list(dict.fromkeys(c.values[name] for c in self.conditions)) for name in self.conditions[0].values
        }

    @cached_property
    def words(self) -> list[str]:
        """The words of its URLs, pages and commands, in all conditions and in its file."""
        return words_in_file(self.text) + words_in_all(condition.data for condition in self.conditions)

    @cached_property
    def redactor(self) -> Redactor:
        return redactor_for(self.words, {})

    def public(self, text: str) -> str:
        """Text about the scenario, without its secrets."""
        return self.redactor.redact_yaml(text)

    def plans(self) -> Iterator[RunPlan]:
        """Every condition once before any is repeated, so that a drift of the host falls on all alike."""
        for repeat in range(1, self.settings.repeat + 1):
            for condition in self.conditions:
                yield RunPlan(condition, repeat)
