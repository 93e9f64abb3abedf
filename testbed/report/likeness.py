"""The settings in which two result folders differ, and which change the figures of the same playback."""

import json
from collections import defaultdict

from testbed.quality import qoe
from testbed.results.store import Results
from testbed.scenario.models import MODELS
from testbed.scenario.schema import Settings

# Both sides of a comparison are scored on one screen and with one set of `qoe` weights, so those cannot differ.
_OTHER_MODELS = [name for name in MODELS if name != qoe.NAME]


def caveats_of(first: Results, second: Results) -> list[str]:
    ours = _scoring_settings(first)
    theirs = _scoring_settings(second)
    differing = [f"`{key}`" for key in ours if key in theirs and ours[key] != theirs[key]]
    if not differing:
        return []
    return [f"They differ in {', '.join(differing)}, which changes the figures of the same playback."]


def _scoring_settings(results: Results) -> dict[str, set[object]]:
    """Every value that the runs have for each such setting, whatever its spelling."""
    # Validation is slow, and most runs have the same settings.
    distinct: set[str] = set()
    for record in results.records():
        if not record.has_players:
            continue
        kept = {key: record.settings[key] for key in ("name", "duration", *_OTHER_MODELS) if key in record.settings}
        distinct.add(json.dumps(kept))
    found: defaultdict[str, set[object]] = defaultdict(set)
    for text in distinct:
        settings = Settings.model_validate(json.loads(text))
        found["duration"].add(settings.duration_s)
        for name in _OTHER_MODELS:
            found[name].add(repr(settings.options_of(name)))
    return found
