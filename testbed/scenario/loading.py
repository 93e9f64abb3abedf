"""From a file to a checked scenario. Every fault is found here, before anything starts."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from testbed.errors import nearest
from testbed.hiding import hide, secrets_in, spellings
from testbed.inputs.document import Document, Key, as_written, read_document
from testbed.inputs.fields import MisfitError, existing, validate
from testbed.scenario import coherence, columns, pages, plugins
from testbed.scenario.description import describe_traces
from testbed.scenario.media import PATTERN
from testbed.scenario.overrides import Override, apply_override
from testbed.scenario.packages import find_manifest
from testbed.scenario.plan import Condition, Scenario
from testbed.scenario.players import protocol_in
from testbed.scenario.protocols import MIXED_MODELS, PROTOCOLS
from testbed.scenario.schema import Settings
from testbed.scenario.shipped_files import find_file
from testbed.scenario.sweep import Point, expand

_MAX_LABEL = 120
_MAX_TRACES_TOLD = 20


def load_scenario(name: str | Path, changes: Iterable[str | Override] = ()) -> Scenario:
    path = find_file(name, "scenario")
    return scenario_of(path, *read_document(path), changes)


def scenario_of(path: Path, document: Document, text: str, changes: Iterable[str | Override]) -> Scenario:
    """`document` is what `text` holds, and is changed."""
    applied = [Override.typed(change) if isinstance(change, str) else change for change in changes]
    for change in applied:
        apply_override(document, change)
    folder = path.resolve().parent
    points = list(expand(document))
    _hide_swept_secrets(points)
    labels = Counter(point.label.lower() for point in points)
    mixed = len({PROTOCOLS[protocol_in(point.data)].models for point in points}) > 1
    conditions = []
    notes: dict[str, None] = {}
    traces: dict[str, list[str]] = {}
    for point in points:
        if mixed:
            point.data["models"] = point.data.get("models") or list(MIXED_MODELS)
        plugins.spell_out(point.data)
        pages.spell_out(point.data)
        _resolve_paths(point, document, folder, {change.origin: change.folder for change in applied})
        settings = validate(Settings, point.data, document, point.origin)
        try:
            coherence.check_coherence(settings)
            if (server := settings.server).folder:
                point.data["server"]["manifest"] = find_manifest(server.folder, server.protocol, server.manifest)
        except MisfitError as error:
            raise document.error(point.origin(error.key), *error.args) from None
        notes |= dict.fromkeys(coherence.warnings(settings))
        traces |= dict(describe_traces(settings))
        label = point.label
        if labels[label.lower()] > 1 or len(label.encode()) > _MAX_LABEL:
            label = f"{label[:50]}-{hashlib.sha256(repr(point.values).encode()).hexdigest()[:12]}"
        conditions.append(Condition(label, point.values, point.data, str(folder)))
    doubts = _first(list(dict.fromkeys(doubt for doubts in traces.values() for doubt in doubts)), "doubts")
    overrides, readings = tuple(change.text for change in applied), _first(list(traces), "readings")
    scenario = Scenario(path, text, overrides, tuple(conditions), (*notes, *doubts), readings)
    _check_columns(scenario, document)
    return scenario


def _hide_swept_secrets(points: list[Point]) -> None:
    """Swept values name runs and rows. Those that differ only in a secret are told apart by a number."""
    written = (as_written(point.data.get(key)) for point in points for key in ("server", "clients"))
    known = {
        spelling for text in written if "://" in text for found in secrets_in(text) for spelling in spellings(found)
    }
    for name in points[0].values if known else ():
        shown = {value: hide(value, known) for value in (point.values[name] for point in points)}
        counts = Counter(shown.values())
        shown = {value: text + f" {n}" * (counts[text] > 1) for n, (value, text) in enumerate(shown.items(), 1)}
        for point in points:
            point.values[name] = shown[point.values[name]]


def _first(lines: list[str], what: str) -> tuple[str, ...]:
    more = len(lines) - _MAX_TRACES_TOLD
    return (*lines[:_MAX_TRACES_TOLD], *[f"and {more} more {what} of traces; see `testbed trace FILE`"] * (more > 0))


def file_slots(data: Any, key: Key = ()) -> Iterator[tuple[Key, dict[str, Any]]]:
    """Each place in a scenario's data that names a file, with the mapping that holds it."""
    for name, value in data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ():
        here = (*key, name)
        if not isinstance(value, str):
            yield from file_slots(value, here)
        elif (
            name in ("trace", "file", "weights")
            or here == ("server", "folder")
            or (here == ("media", "source") and value != PATTERN)
        ):
            yield here, data


def _resolve_paths(point: Point, document: Document, folder: Path, elsewhere: dict[str, Path]) -> None:
    for key, holder in file_slots(point.data):
        origin = point.origin(key)
        base = elsewhere.get(document.where(origin), folder)
        if (
            key == ("media", "source")
            and holder["source"].lower() == PATTERN
            and not (base / holder["source"]).exists()
        ):
            holder["source"] = PATTERN
            continue
        try:
            holder[str(key[-1])] = str(existing(base, holder[str(key[-1])]))
        except ValueError as error:
            raise document.error(origin, *error.args) from None


def _check_columns(scenario: Scenario, document: Document) -> None:
    measures = columns.measure_columns(scenario.settings.models)
    for name in scenario.swept:
        if name in (*columns.IDENTITY, *measures) and name not in columns.LATER_MEASURES:
            raise document.error(("sweep", name), "the summary already has a column of this name", "rename it")
    cases = [{**c.values, "client": client.name} for c in scenario.conditions for client in c.settings.clients]
    for index, expectation in enumerate(scenario.settings.expect):
        key = ("expect", index)
        for comparison in expectation.comparisons:
            if comparison.column not in measures:
                cause = f"the summary has no column '{comparison.column}'"
                raise document.error(key, cause, nearest(comparison.column, measures))
        for selector in expectation.selectors:
            if selector.name not in cases[0]:
                raise document.error(key, f"'{selector.name}' is not swept", nearest(selector.name, cases[0]))
        if not any(map(expectation.applies, cases)):
            raise document.error(key, "this applies to no run", "check the values and units after `when`")
