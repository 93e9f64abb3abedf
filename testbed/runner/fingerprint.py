"""What must stay the same while an experiment is made, and until it is resumed."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.media import cache
from testbed.media.recipe import Recipe
from testbed.results.manifest import Manifest
from testbed.runner.user_files import SCRIPTS, changed_meanwhile
from testbed.scenario.file_set import some_of
from testbed.scenario.loading import file_slots
from testbed.scenario.plan import Condition, Scenario

_Recipes = Mapping[str, Sequence[Recipe]]


class Fingerprint:
    """Files count by their content, wherever they lie. Recipes count too, since they name the encoder.

    It covers the files that the scenario names. `UserFiles` covers those that these need in turn.
    """

    def __init__(self, scenario: Scenario, recipes: _Recipes) -> None:
        self._scenario, self._recipes = scenario, recipes
        files = dict.fromkeys(path for condition in scenario.conditions for _, path in _files_of(condition))
        self._hashes = {path: cache.content_sha256(Path(path)) for path in files}

    def __str__(self) -> str:
        """It has no credential in it, so none can be guessed from it, and a new password is no change."""
        conditions = []
        for condition in self._scenario.conditions:
            data = self._hashed(condition.data_without_credentials)
            conditions.append([condition.values, data, *map(self._hashes.get, _scripts_of(condition))])
        return self._digest(conditions)

    def check_sets(self, stored: Manifest) -> None:
        """Raises InputError, which names the files, if a swept set is not what it was."""
        for name in (name for name in self._scenario.sets if name in stored.sets):
            if changes := "; ".join(_changes(stored.sets[name], self._scenario.sets[name])):
                cause = f"the files of sweep.{name} are not those of the stored runs: {changes}"
                raise InputError(cause, "undo the change, or run into a new folder", str(self._scenario.path))

    def check(self, condition: Condition) -> None:
        """Raises InputError if a file that its runs read has changed. The source video was read long before."""
        for key, path in _files_of(condition):
            if key != "source" and not cache.still_is(Path(path), self._hashes[path]):
                raise changed_meanwhile(path)

    def _digest(self, conditions: list[list[Any]]) -> str:
        digest = hashlib.sha256("".join(recipe.key for ladder in self._recipes.values() for recipe in ladder).encode())
        for condition in conditions:
            digest.update(json.dumps(condition, sort_keys=True).encode())
        return digest.hexdigest()

    def _hashed(self, data: dict[str, Any]) -> dict[str, Any]:
        data = deepcopy(data)
        for key, holder in file_slots(data):
            holder[str(key[-1])] = self._hashes[holder[str(key[-1])]]
        return data


def _changes(before: Mapping[str, str], now: Mapping[str, str]) -> Iterator[str]:
    kinds = {
        "added": [label for label in now if label not in before],
        "gone": [label for label in before if label not in now],
        "changed": [label for label in now if before.get(label, now[label]) != now[label]],
    }
    return (f"{kind}: {some_of(labels)}" for kind, labels in kinds.items() if labels)


def _files_of(condition: Condition) -> Iterator[tuple[object, str]]:
    yield from ((key[-1], holder[str(key[-1])]) for key, holder in file_slots(condition.data))
    yield from (("command", path) for path in (*_scripts_of(condition), *condition.handed_files))


def _scripts_of(condition: Condition) -> Iterator[str]:
    """Programs that are named from the scenario's folder. A command's other words may be files that it writes."""
    for command in condition.settings.commands:
        for place, word in enumerate(command):
            named = ("/" in word and not place) or word.endswith(SCRIPTS)
            if named and not word.startswith("/") and os.path.isfile(path := Path(condition.folder, word)):  # noqa: PTH113 (it never raises)
                yield str(path)
