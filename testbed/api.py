"""The functions behind the names in `testbed`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from testbed.assessment.models import find_model
from testbed.errors import InputError
from testbed.quality.fluidity import Score
from testbed.results.playbacks import playback_from
from testbed.results.store import Results, find_results
from testbed.runner.experiment import run_scenarios
from testbed.scenario import loading
from testbed.scenario.plan import Scenario
from testbed.scenario.retries import DEFAULT_RETRIES, MAX_RETRIES


@dataclass(frozen=True, slots=True)
class PlaybackScore:
    """The whole session's score, and its series. If nothing played there is no score, and the MOS is 1."""

    score: float | None
    mos: float
    trace: tuple[Score, ...]


def load_scenario(path: str | PathLike[str], overrides: Iterable[str] = ()) -> Scenario:
    """Read and check a scenario file, or a shipped one by its name. Overrides are `key.path=value`, as for --set."""
    if isinstance(overrides, Mapping):
        raise TypeError("overrides are strings such as 'repeat=10', not a mapping")
    return loading.load_scenario(
        path if isinstance(path, str) else Path(path), [overrides] if isinstance(overrides, str) else overrides
    )


def run(
    scenario: Scenario | str | PathLike[str],
    *,
    out: str | PathLike[str] | None = None,
    engine: str = "auto",
    jobs: int | None = None,
    retries: int = DEFAULT_RETRIES,
    report: bool = True,
) -> Results:
    """As `testbed run`. A failed or invalid run, or a player that failed, raises nothing: the summary marks it."""
    if jobs is not None and jobs < 1:
        raise InputError("jobs must be at least 1")
    if retries not in range(MAX_RETRIES + 1):
        raise InputError(f"retries must be a whole number from 0 to {MAX_RETRIES}")
    loaded = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    [results] = run_scenarios([loaded], None if out is None else Path(out), engine, jobs, retries=retries)
    if report:
        from testbed.report.page import write_report

        write_report(results)
    return results


def open_results(path: str | PathLike[str]) -> Results:
    """A result folder or, given results/<name>, the latest one in it."""
    return find_results(Path(path))


def score_playback(playback: Mapping[str, Any], model: str = "qoe") -> PlaybackScore:
    """Score a playback: a mapping in the form of playback.json."""
    chosen, played = find_model(model), playback_from(playback)
    return PlaybackScore(*chosen.whole(played), tuple(chosen.trace(played)))
