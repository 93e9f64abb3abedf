"""How far the figures of two result folders mean the same."""

import json
from collections import defaultdict
from dataclasses import dataclass

from testbed.results.store import Results
from testbed.scenario.models import MODELS
from testbed.scenario.schema import Settings


@dataclass(frozen=True, slots=True)
class Likeness:
    """`model` is the first of both sides' `models`, and empty if they differ.

    Unless `same_pooling`, one side was stored by a version in which a trace's means left out a long wait, and a
    window the end of its damage.
    """

    model: str
    same_pooling: bool = True
    caveats: tuple[str, ...] = ()


def likeness(first: Results, second: Results) -> Likeness:
    model, other = first.manifest.models[0], second.manifest.models[0]
    ours, theirs = _scoring(first), _scoring(second)
    differing = [key for key in ours if key in theirs and ours[key] != theirs[key]]
    same_pooling, caveats = "pooling" not in differing, []
    if model != other:
        caveats.append(f"Their first models differ, `{model}` and `{other}`, so the means of those are not compared.")
    elif not same_pooling:
        caveats.append(
            "One was stored by an earlier version, whose means of a model leave out a long wait and the end of an "
            "impairment's damage. Those means are compared only where that changes nothing."
        )
    if keys := ", ".join(f"`{key}`" for key in differing if key != "pooling"):
        caveats.append(f"They differ in {keys}, which changes the figures of the same viewing.")
    return Likeness(model * (model == other), same_pooling, tuple(caveats))


def _scoring(results: Results) -> dict[str, set[object]]:
    """Every value that the runs have for each setting that bears on scoring, whatever its spelling."""
    found, written = defaultdict[str, set[object]](set), set[str]()
    for record in (record for record in results.records() if record.status == "done" and record.players):
        clients = [client for client in record.settings.get("clients", [{}]) if "command" not in client]
        for client in clients:
            kept = {key: record.settings[key] for key in ("name", "duration", *MODELS) if key in record.settings}
            written.add(json.dumps(kept | {"clients": [{k: client[k] for k in ("screen", "device") if k in client}]}))
        found["pooling"] |= {notes.get("patience_s") for notes in record.players.values()}
    for settings in (Settings.model_validate(json.loads(text)) for text in written):
        [client] = settings.clients
        values = {"duration": settings.duration_s, "screen": client.screen, "device": client.device}
        for key, value in (values | {name: repr(settings.options_of(name)) for name in MODELS}).items():
            found[key].add(value)
    return found
