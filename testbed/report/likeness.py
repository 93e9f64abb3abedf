"""The settings in which two result folders differ, and which change their figures on the same link."""

import json
from collections import defaultdict

from testbed.quality import qoe
from testbed.results.store import Results
from testbed.scenario.models import MODELS
from testbed.scenario.schema import Settings

# Both sides of a comparison are scored on one screen and with one set of `qoe` weights, so those cannot differ.
_OTHER_MODELS = [name for name in MODELS if name != qoe.NAME]


def caveats_of(first: Results, second: Results) -> list[str]:
    return [*_scoring_caveats(first, second), *_tcp_caveats(first, second)]


def _tcp_caveats(first: Results, second: Results) -> list[str]:
    ours = _congestion_controls(first)
    theirs = _congestion_controls(second)
    if not ours or not theirs or ours == theirs:
        return []
    both = f"{' and '.join(ours)} against {' and '.join(theirs)}"
    return [f"They differ in TCP's `congestion_control`, {both}, which changes the figures on the same link."]


def _congestion_controls(results: Results) -> list[str]:
    """The algorithms that ran. A lab's hosts can each have their own."""
    found: set[str] = set()
    for record in results.records():
        found.add(record.congestion_control or "")
        for name, host in record.hosts.items():
            if name != "router":
                found.add(host.get("congestion_control", ""))
    return sorted(found - {""})


def _scoring_caveats(first: Results, second: Results) -> list[str]:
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
