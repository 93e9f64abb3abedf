"""The scenario that stored results were made from, rebuilt from their records.

Each record holds its settings with the swept values and overrides filled in and the paths made absolute. So neither
the scenario's file nor the folder from which it was run is needed, and a pattern is not matched again. The scenario
has no `trace_set`, since a report must not sum up over a few of its traces as if they were the set.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict
from datetime import datetime
from pathlib import Path

from testbed.assessment.pictures.stored import settings_of
from testbed.errors import InputError
from testbed.inputs.document import MAX_BYTES
from testbed.inputs.text import read_text
from testbed.media import cache
from testbed.media.recipe import Recipe
from testbed.results.manifest import Manifest
from testbed.results.run import RunRecord
from testbed.results.store import Results, Row
from testbed.runner.experiment import recipes_of
from testbed.runner.fingerprint import Fingerprint
from testbed.runner.user_files import UserFiles
from testbed.scenario.loading import file_slots
from testbed.scenario.plan import Condition, Scenario

_AGAIN = "run the scenario again with --engine virtual"
_MOST_NAMED = 5


def stored_scenario(results: Results, rows: Sequence[Row]) -> Scenario:
    """Raises InputError unless its files and media are still what the runs had."""
    manifest = results.manifest
    runs = {tuple(row.values.values()): row.run for row in rows}
    if len(runs) < (wanted := math.prod(map(len, manifest.swept.values()))):
        cause = f"{wanted - len(runs)} of the {wanted} conditions have no run"
        raise InputError(cause, "finish them with `testbed run --resume`", str(results.path))
    records = [results.run(name).record() for name in runs.values()]
    conditions = []
    for record in records:
        settings_of(record, results.run(record.run))
        label = record.run.removesuffix(f"_r{record.repeat}")
        conditions.append(Condition(label, record.values, record.settings, str(Path.cwd())))
    text = read_text(results.scenario_file, MAX_BYTES)
    scenario = Scenario(Path(manifest.source), text, tuple(manifest.overrides), tuple(conditions), ())
    _check_unchanged(scenario, results, records)
    return scenario


def _check_unchanged(scenario: Scenario, results: Results, records: Sequence[RunRecord]) -> None:
    slots = (slot for condition in scenario.conditions for slot in file_slots(condition.data))
    files = list(dict.fromkeys(Path(holder[str(key[-1])]) for key, holder in slots))
    if gone := next((file for file in files if not file.exists()), None):
        raise InputError("the stored runs read this, and it is missing", f"put it back, or {_AGAIN}", str(gone))
    UserFiles(scenario).adopt(results.manifest, f"undo the change, or {_AGAIN}")
    recipes = recipes_of(scenario)
    if str(Fingerprint(scenario, recipes)) == results.manifest.fingerprint:
        return
    for condition, record in zip(scenario.conditions, records, strict=True):
        for recipe, clip in zip(recipes.get(condition.label, ()), record.clips, strict=False):
            _check_recipe(Recipe.from_json(clip["recipe"]), recipe, results)
    cause = f"{_suspects(files, results.manifest) or 'a run.json'} has changed since these runs were made"
    raise InputError(cause, f"undo the change, or {_AGAIN}", str(results.path))


def _suspects(files: Sequence[Path], manifest: Manifest) -> str:
    """The fingerprint is one hash of all. Only the files of a set have their own, so the others go by their times."""
    known = {sha256 for found in manifest.sets.values() for sha256 in found.values()}
    files = [file for file in files if cache.content_sha256(file) not in known]
    made_s = datetime.fromisoformat(manifest.created).timestamp()
    newer = [file for file in files if any(path.stat().st_ctime >= made_s for path in (file, *file.rglob("*")))]
    names = [str(file) for file in newer or files]
    return " or ".join(names[:_MOST_NAMED]) + " or another file" * (len(names) > _MOST_NAMED)


def _check_recipe(then: Recipe, now: Recipe, results: Results) -> None:
    if then.source_sha256 != now.source_sha256:
        cause = "this video has changed since the stored runs were made"
        raise InputError(cause, f"undo the change, or {_AGAIN}", now.source)
    if changes := [f"{key} {old}, now {new}" for key, old in asdict(then).items() if old != (new := getattr(now, key))]:
        cause = f"this version would encode the media otherwise than these runs had it ({'; '.join(changes)})"
        raise InputError(cause, _AGAIN, str(results.path))
