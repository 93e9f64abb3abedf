"""From a file to a checked scenario. Every fault is found here, before anything starts."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from itertools import chain
from pathlib import Path
from typing import Any

from testbed.errors import InputError, nearest
from testbed.inputs.document import Document, Key
from testbed.inputs.fields import MisfitError, existing, validate
from testbed.inputs.kinds import read_as
from testbed.redaction import Redactor
from testbed.scenario import coherence, metrics, pages, plugins
from testbed.scenario.file_set import SweptFile, error_of, file_sets
from testbed.scenario.media import PATTERN
from testbed.scenario.overrides import Override, apply_override
from testbed.scenario.packages import find_manifest
from testbed.scenario.plan import Condition, Scenario, derive_seed
from testbed.scenario.players import protocol_in
from testbed.scenario.profile import TraceUse
from testbed.scenario.protocols import MIXED_MODELS, PROTOCOLS
from testbed.scenario.schema import Settings
from testbed.scenario.secrets import redactor_for, words_in_all
from testbed.scenario.shipped_files import find_file
from testbed.scenario.sweep import Point, expand
from testbed.scenario.trace_survey import TraceSurvey

_MAX_LABEL = 120


def load_scenario(name: str | Path, changes: Iterable[str | Override] = ()) -> Scenario:
    path = find_file(name, "scenario")
    return scenario_of(path, *read_as(path, "scenario"), changes)


def scenario_of(path: Path, document: Document, text: str, changes: Iterable[str | Override]) -> Scenario:
    """`document` is what `text` holds, and is changed."""
    applied = [Override.typed(change) if isinstance(change, str) else change for change in changes]
    for change in applied:
        apply_override(document, change)
    folder, elsewhere = path.resolve().parent, {change.origin: change.folder for change in applied}

    def folder_of(key: Key) -> Path:
        return elsewhere.get(document.where(key), folder)

    sets = file_sets(document, folder_of)
    points = list(expand(document, sets))
    _hide_swept_secrets(points)
    mixed = len({PROTOCOLS[protocol_in(point.data)].models for point in points}) > 1
    notes = dict.fromkeys(note for found in sets.values() for note in found.notes)
    faults = {fault.where: fault for found in sets.values() for fault in found.faults}
    traced = {name for point in points if sets for name in _swept_traces(point).values()}
    trace_set = max((name for name in sets if name in traced), key=lambda name: len(sets[name].files), default=None)
    survey = TraceSurvey()
    for point in _file_by_file(points):
        if mixed:
            point.data.setdefault("models", list(MIXED_MODELS))
        try:
            settings = _checked(point, document, folder_of)
            survey.add(settings, _swept_uses(point))
        except InputError as error:
            if not (paths := [f.path for f in point.files.values() if f"{error.where}:".startswith(f"{f.path}:")]):
                raise
            faults.setdefault(paths[0], error)
            continue
        notes |= dict.fromkeys(coherence.warnings(settings))
        if trace_set:
            # With one seed, all traces would lose the same packets, and an interval over them would be too narrow.
            point.data["seed"] = str(derive_seed(settings.seed, point.files[trace_set].sha256))
    if faults:
        raise error_of(list(faults.values()))
    survey.check_units()
    scenario = Scenario(
        path,
        text,
        tuple(change.text for change in applied),
        tuple(_conditions(points, folder)),
        (*notes, *survey.warnings()),
        survey.readings(),
        {name: {file.label: file.sha256 for file in found.files} for name, found in sets.items()},
        trace_set,
    )
    _check_columns(scenario, document)
    return scenario


def _file_by_file(points: list[Point]) -> Iterator[Point]:
    """So that each trace is read once, though few are kept."""
    alike: defaultdict[tuple[SweptFile, ...], list[Point]] = defaultdict(list)
    for point in points:
        alike[tuple(point.files.values())].append(point)
    return chain.from_iterable(alike.values())


def _checked(point: Point, document: Document, folder_of: Callable[[Key], Path]) -> Settings:
    """Completes the point's data. A fault of a swept trace is placed at its file."""
    plugins.spell_out(point.data)
    pages.spell_out(point.data)
    _resolve_paths(point, document, folder_of)
    settings = validate(Settings, point.data, document, point.origin)
    try:
        coherence.check_coherence(settings)
        if (server := settings.server).folder:
            point.data["server"]["manifest"] = find_manifest(server.folder, server.protocol, server.manifest)
    except MisfitError as error:
        cause, mend = error.args
        if name := _swept_traces(point).get(error.key):
            raise InputError(cause, mend, point.files[name].path) from None
        raise document.error(point.origin(error.key), cause, mend) from None
    return settings


def _swept_traces(point: Point) -> dict[Key, str]:
    """Each `trace` that takes its file from a set, with the set's name."""
    names = {file.path: name for name, file in point.files.items()}
    slots = ((key[:-1] if key[-1] == "file" else key, holder[str(key[-1])]) for key, holder in file_slots(point.data))
    return {key: names[path] for key, path in slots if key[-1:] == ("trace",) and path in names}


def _swept_uses(point: Point) -> dict[TraceUse, str]:
    return {
        TraceUse.model_validate(reduce(_inside, key, point.data)): point.values[name]
        for key, name in _swept_traces(point).items()
    }


def _inside(data: Any, step: str | int) -> Any:
    return data[step]


def _conditions(points: list[Point], folder: Path) -> Iterator[Condition]:
    labels = Counter(point.label.lower() for point in points)
    for point in points:
        label = point.label
        if labels[label.lower()] > 1 or len(label.encode()) > _MAX_LABEL:
            label = f"{label[:50]}-{hashlib.sha256(repr(point.values).encode()).hexdigest()[:12]}"
        yield Condition(label, point.values, point.data, str(folder), [file.path for file in point.files.values()])


def _hide_swept_secrets(points: list[Point]) -> None:
    """Redact the swept values, which name runs and rows. Those that differ only in a credential get a number."""
    words = words_in_all(point.data for point in points)
    redactor = redactor_for(words, {})
    for name in points[0].values if words else ():
        shown = {value: _shown(value, redactor) for value in dict.fromkeys(point.values[name] for point in points)}
        counts = Counter(shown.values())
        for number, (value, text) in enumerate(shown.items(), 1):
            if counts[text] > 1:
                shown[value] = f"{text} {number}"
        for point in points:
            point.values[name] = shown[point.values[name]]


def _shown(value: str, redactor: Redactor) -> str:
    """What may be a setting leaves a short hash, so that a comparison pairs the same conditions in any order."""
    redacted = redactor.redact(value)
    setting = redactor.redact_credentials(value)
    if redacted == setting:
        return redacted
    return f"{redacted} {hashlib.sha256(setting.encode()).hexdigest()[:4]}"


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


def _resolve_paths(point: Point, document: Document, folder_of: Callable[[Key], Path]) -> None:
    for key, holder in file_slots(point.data):
        origin = point.origin(key)
        base = folder_of(origin)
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
            cause, mend = error.args
            if "*" in holder[str(key[-1])]:
                mend = "for every file that matches, write $NAME there, and sweep: {NAME: {files: PATTERN}}"
            raise document.error(origin, cause, mend) from None


def _check_columns(scenario: Scenario, document: Document) -> None:
    measures = metrics.summary_columns(scenario.settings.models)
    for name in scenario.swept:
        if name in metrics.IDENTITY or name in metrics.METRICS:
            raise document.error(
                ("sweep", name), "a metric or a column of the summary already has this name", "rename it"
            )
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
