"""The worst conditions of a virtual result, as a scenario for a live engine."""

import shlex
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any, NamedTuple

from testbed.assessment.gates import pooled_set
from testbed.engines.virtual.limits import has_bulk_tcp
from testbed.errors import InputError
from testbed.inputs.document import Document, Key, as_written, parse_document
from testbed.results.counterparts import Counterparts
from testbed.results.run import RunRecord
from testbed.results.store import Results, Row
from testbed.runner.other_player import Change, changes_for
from testbed.runner.stored_scenario import stored_scenario
from testbed.scenario.expectation import Comparison
from testbed.scenario.loading import scenario_of
from testbed.scenario.overrides import Override, apply_override
from testbed.scenario.plan import Condition, Scenario
from testbed.scenario.secrets import names_in

_MOST_REPEATS = 3
_MAX_NAME = 50


@dataclass(frozen=True, slots=True)
class Confirmation:
    """`pairs` has one for each chosen condition, the worst first.

    The scenario's warnings say how they were chosen, and all in which the live runs differ.
    """

    scenario: Scenario
    pairs: list[Counterparts]


class _Ranked(NamedTuple):
    mos: float
    condition: Condition
    run: str


def plan_confirmation(virtual: Results, worst: int, player: str | None, overrides: Sequence[str]) -> Confirmation:
    """Raises InputError."""
    if (engine := virtual.manifest.engine) != "virtual":
        mend = "give results of --engine virtual; `testbed report A B` compares any two"
        raise InputError(f"these results come from the {engine} engine, which is live", mend, str(virtual.path))
    rows = virtual.rows()
    stored = stored_scenario(virtual, rows)
    if not (ranked := _ranked(stored, rows)):
        raise InputError("no run here is valid and has a `mos`", "see their report for the cause", str(virtual.path))
    common = f"name={stored.name[:_MAX_NAME]}-confirm", f"repeat={min(stored.settings.repeat, _MOST_REPEATS)}"
    template = parse_document(stored.text, str(virtual.scenario_file))
    for override in stored.overrides:
        apply_override(template, Override.typed(override))
    lives = dict[str, Condition]()
    pairs, made, told, shared = list[Counterparts](), [], list[str](), []
    for _, condition, run in ranked[:worst]:
        changes = [
            *_same_tcp(condition, virtual.run(run).record()),
            *(changes_for(condition, player) if player else ()),
        ]
        made.append([change.override for change in changes])
        live, warnings = _changed(stored, condition, [*common, *made[-1], *overrides])
        told += [*(change.told for change in changes if _at(live.data, change.key) == change.value), *warnings]
        found = _replaced(template.data, condition.data, live.public_data)
        replaced = {name: new for name, new in found if name in condition.values}
        if twin := next((other for other in lives.values() if _literal(other.data) == _literal(live.data)), None):
            first = next(pair.virtual for pair in pairs if pair.live == twin.values)
            shared.append(f"{_name(condition.values)} is now the same as {_name(first)}, and shares its live runs")
        else:
            values = {name: f"{condition.values[name]} → {new}" for name, new in replaced.items()}
            lives[live.label] = twin = replace(live, values=live.values | values)
        pairs.append(Counterparts(condition.values, twin.values, replaced))
    if pooling := _needing_a_whole_set(virtual, next(iter(lives.values()))):
        told += [f"`{text}` is about a whole set of files, and is not judged on the worst of them" for text in pooling]
        lives = {label: _without_expectations(live, pooling) for label, live in lives.items()}
    everywhere = [override for override in made[0] if all(override in others for others in made)]
    scenario = replace(
        stored,
        conditions=tuple(lives[condition.label] for condition in stored.conditions if condition.label in lives),
        overrides=(*stored.overrides, *common, *everywhere, *overrides),
    )
    typed = list(map(scenario.public, overrides))
    notes = [
        *_how_chosen(stored, ranked, len(pairs), scenario.settings.repeat),
        *told,
        *(f"only the live runs have `{text}`" for text in typed if not text.startswith("repeat=")),
        *shared,
        *_idle_expectations(scenario),
    ]
    command = _command(virtual, worst, player, typed)
    return Confirmation(replace(scenario, warnings=tuple(dict.fromkeys(notes)), command=command), pairs)


def _ranked(stored: Scenario, rows: Sequence[Row]) -> list[_Ranked]:
    """By the mean of the client that fares worst. Equals stay in the order of the sweep."""
    scores = defaultdict[tuple[str, ...], defaultdict[str, list[float]]](lambda: defaultdict(list))
    runs = {}
    for row in rows:
        if row.valid and (mos := row.measures.get("mos")) is not None:
            scores[values := tuple(row.values.values())][row.client].append(mos)
            runs[values] = row.run
    ranked = [
        _Ranked(round(min(map(fmean, scores[values].values())), 9), condition, runs[values])
        for condition in stored.conditions
        if (values := tuple(condition.values.values())) in runs
    ]
    return sorted(ranked, key=lambda one: one.mos)


def _needing_a_whole_set(virtual: Results, live: Condition) -> list[str]:
    """The expectations that pool a set of files, and that a single file need not meet."""
    if not pooled_set(virtual.manifest.sets, virtual.manifest.trace_set):
        return []
    return [one.text for one in live.settings.expect if not all(map(_binds_each_file, one.comparisons))]


def _binds_each_file(comparison: Comparison) -> bool:
    if comparison.aggregate == "min":
        return comparison.operator in (">", ">=")
    if comparison.aggregate == "max":
        return comparison.operator in ("<", "<=")
    return comparison.percent is None


def _without_expectations(condition: Condition, texts: Sequence[str]) -> Condition:
    kept = [expectation.text for expectation in condition.settings.expect if expectation.text not in texts]
    return replace(condition, data=condition.data | {"expect": kept})


def _same_tcp(condition: Condition, record: RunRecord) -> Iterator[Change]:
    """The change that holds a lab's hosts, which have a default of their own, to the virtual run's algorithm."""
    settings = condition.settings
    if (algorithm := record.congestion_control) and has_bulk_tcp(settings) and not settings.congestion_control:
        yield Change(("congestion_control",), algorithm, f"TCP uses {algorithm}, as in the virtual runs")


def _changed(stored: Scenario, condition: Condition, overrides: Sequence[str]) -> tuple[Condition, tuple[str, ...]]:
    """Checked as any scenario is, with the warnings of that. Its runs keep the names of the virtual ones."""
    # They may pick runs by swept values, which one condition alone does not have.
    data = {key: value for key, value in condition.data.items() if key != "expect"}
    where = f"{stored.name}, {_name(condition.values)}" if condition.values else stored.name
    alone = scenario_of(stored.path, Document(_literal(data), where), stored.text, overrides)
    live = alone.conditions[0]
    if live.values or live.settings.seed != condition.settings.seed:
        mend = "to change `sweep` or `seed`, run the scenario again with --engine virtual"
        raise InputError("the conditions and their seeds are those of the stored runs", mend, "--set")
    if live.settings.repeat > (most := stored.settings.repeat):
        mend = f"run the scenario again with --engine virtual --set repeat={live.settings.repeat}"
        raise InputError(f"each live run needs a virtual one of its seed, and `repeat` was {most}", mend, "--set")
    return replace(condition, data={"expect": condition.data.get("expect")} | live.data), alone.warnings


def _literal(data: Any) -> Any:
    """A copy without the keys that are left empty, in which no dollar sign can be taken for a swept value."""
    if isinstance(data, dict):
        return {key: _literal(value) for key, value in data.items() if value is not None}
    if isinstance(data, list):
        return list(map(_literal, data))
    return data.replace("$", "$$") if isinstance(data, str) else data


def _replaced(template: Any, old: Any, new: Any) -> Iterator[tuple[str, str]]:
    """Each swept name whose place holds something else now, with that: no row may claim a value that did not run."""
    if old == new:
        return
    if isinstance(template, dict | list):
        for step in template if isinstance(template, dict) else range(len(template)):
            yield from _replaced(*(_at(data, (step,)) for data in (template, old, new)))
    else:
        yield from ((name, "unset" if new is None else as_written(new)) for name in names_in([as_written(template)]))


def _at(data: Any, key: Key) -> Any:
    for step in key:
        try:
            data = data[step]
        except (LookupError, TypeError):
            return None
    return data


def _name(values: dict[str, str]) -> str:
    return ", ".join(f"{name} {value}" for name, value in values.items())


def _command(virtual: Results, worst: int, player: str | None, overrides: Sequence[str]) -> str:
    flags = ["--player", player] if player else []
    flags += [word for override in overrides for word in ("--set", override)]
    return shlex.join(["testbed", "confirm", str(virtual.path.resolve()), "--worst", str(worst), *flags])


def _how_chosen(stored: Scenario, ranked: Sequence[_Ranked], chosen: int, repeats: int) -> Iterator[str]:
    if chosen < len(ranked):
        yield f"the worst {chosen} of {len(ranked)} conditions are taken, by their mean MOS on the virtual engine"
    if tied := sum(one.mos == ranked[chosen - 1].mos for one in ranked[chosen:]):
        yield f"{tied} more had the same MOS of {ranked[chosen - 1].mos:.2f}; raise --worst to take them too"
    if unranked := len(stored.conditions) - len(ranked):
        yield f"{unranked} of the {len(stored.conditions)} conditions had no valid virtual run, and could be worse"
    if repeats < (most := stored.settings.repeat):
        yield f"{repeats} of the {most} repeats are run and compared; `--set repeat={most}` takes all"


def _idle_expectations(scenario: Scenario) -> Iterator[str]:
    cases = [{**c.values, "client": client.name} for c in scenario.conditions for client in c.settings.clients]
    for expectation in scenario.settings.expect:
        if not any(map(expectation.applies, cases)):
            yield f"`{expectation.text}` applies to none of these runs, and is not judged"
