"""One night of a campaign."""

import subprocess
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from random import Random

from testbed.assessment.gates import checks_of
from testbed.campaign.schema import CampaignFile
from testbed.errors import Error, InputError, MachineError
from testbed.lab.sites import open_site
from testbed.report import history
from testbed.report.page import write_report
from testbed.results import manifest
from testbed.results.nights import CampaignFolder, Night, State
from testbed.results.store import Results, find_results
from testbed.results.writer import new_folder
from testbed.runner.experiment import run_scenarios
from testbed.runner.pool import Observer, Task
from testbed.scenario.sweep import VARIABLE

_RETRY_PAUSE_S = 5.0
_LONGEST_PAUSE_S = 600.0
_FINISH_LIMIT_S = 3600
_SHOWN = 20


def utc_now() -> datetime:
    return datetime.now(UTC)


def run_night(
    campaign: CampaignFile,
    folder: CampaignFolder,
    observer: Observer,
    resume: bool = False,
    any_time: bool = False,
    now: Callable[[], datetime] = utc_now,
) -> tuple[Night, int]:
    """Gives the night, and the exit status that it calls for. With `resume`, the latest night is completed."""
    settings = campaign.settings
    window = None if any_time else settings.window
    if window and not window.holds(now(), campaign.zone):
        raise MachineError(f"it is outside the campaign's window, {window}", "wait, or add --now", str(campaign.path))
    closes = window.next_edge(now(), campaign.zone) if window else None
    baseline = _given_baseline(campaign)
    try:
        with folder.held():
            nights = folder.nights()
            earlier = nights[:-1] if resume else nights
            night = _begin(campaign, folder, nights[-1] if resume and nights else None, now())
            failure = _run_passes(campaign, folder, night, observer, closes, now)
            if isinstance(failure, InputError):
                if resume and nights:
                    folder.write(nights[-1])
                    raise failure
                folder.write(replace(night, state="incomplete", problems=[failure.cause]))
                raise failure
            last = next((other for other in reversed(earlier) if other.state == "done"), None)
            if baseline is None and last:
                night, baseline = replace(night, baseline=last.name), folder.results(last)
            elif campaign.baseline:
                night = replace(night, baseline=str(campaign.baseline))
            night = _conclude(folder, replace(night, finished=now().isoformat()), failure, baseline or {})
            status = failure.exit_status if failure else int(bool(night.problems))
            if problem := _on_finish(campaign, folder, night, status):
                night, status = replace(night, problems=[*night.problems, problem]), status or 1
                folder.write(night)
                history.write_index(folder)
            return night, status
    except OSError as error:
        mend = "check the free space and the folder's permissions, then run again with --resume"
        raise MachineError(f"cannot write the campaign: {error.strerror}", mend, str(folder.path)) from None


def _begin(campaign: CampaignFile, folder: CampaignFolder, resumed: Night | None, moment: datetime) -> Night:
    names = [scenario.name for scenario in campaign.scenarios]
    if resumed:
        if (resumed.campaign, resumed.scenarios) != (campaign.settings.name, names):
            cause = "the campaign's name or scenarios have changed since that night"
            raise InputError(cause, "undo the change, or start a new night", str(folder.path / resumed.name))
        folder.write(night := replace(resumed, state="running", finished=None))
        return night
    runs = sum(len(scenario.conditions) * scenario.settings.repeat for scenario in campaign.scenarios)
    night = Night(new_folder(folder.path, moment).name, campaign.settings.name, names, runs, moment.isoformat())
    folder.write(night, campaign.text)
    return night


def _run_passes(
    campaign: CampaignFile,
    folder: CampaignFolder,
    night: Night,
    observer: Observer,
    closes: datetime | None,
    now: Callable[[], datetime],
) -> Error | None:
    """Gives what stopped the last pass, if anything did."""
    settings, out_of_time = campaign.settings, False

    def arrange(tasks: Iterable[Task]) -> Iterator[Task]:
        nonlocal out_of_time
        if settings.shuffle:
            Random(night.name).shuffle(tasks := list(tasks))
        for task in tasks:
            needs = timedelta(seconds=0 if task.engine == "virtual" else task.plan.settings.duration_s)
            if closes and now() + needs >= closes:
                out_of_time = True
                return
            yield task

    failure: Error | None = None
    for attempt in range(settings.retries + 1):
        if attempt:
            observer.note(f"{failure or 'some runs failed'}\ntrying again ({attempt} of {settings.retries})")
            time.sleep(min(_LONGEST_PAUSE_S, _RETRY_PAUSE_S * 4 ** (attempt - 1)))
        try:
            with closing(open_site(campaign.inventory, settings.cluster, settings.engine)) as site:
                place = folder.path / night.name
                every = run_scenarios(
                    campaign.scenarios,
                    place,
                    settings.engine,
                    settings.jobs,
                    True,
                    observer,
                    site,
                    arrange,
                    nested=True,
                )
            failure = None
            if all(record.status == "done" for results in every for record in results.records()):
                break
        except Error as error:
            failure = error
        if out_of_time or isinstance(failure, InputError) or (closes and now() >= closes):
            break
    return failure or (Error("the window closed first", "run again with --resume") if out_of_time else None)


def _conclude(folder: CampaignFolder, night: Night, failure: Error | None, baseline: dict[str, Results]) -> Night:
    problems = [": ".join(filter(None, (failure.where, failure.cause)))] if failure else []
    regressions: list[str] = []
    untested = done = 0
    for name, results in folder.results(night).items():
        rows = results.rows()
        done += len({row.run for row in rows if row.status == "done"})
        missed = [check for check in checks_of(results, rows) if check.outcome != "passed"]
        problems += [f"{name}: {check.rule}, {check.case}: {check.message}" for check in missed[:_SHOWN]]
        write_report(results)
        if name in baseline:
            worse, unsure = history.regressions_of(baseline[name], results)
            regressions, untested = [*regressions, *(f"{name}: {text}" for text in worse)], untested + unsure
    state: State = "done" if done == night.runs else "incomplete"
    night = replace(night, state=state, problems=problems, regressions=regressions, untested=untested)
    folder.write(night)
    history.write_index(folder)
    return night


def _given_baseline(campaign: CampaignFile) -> dict[str, Results] | None:
    """A night's folder, or the results of one scenario."""
    if not (path := campaign.baseline):
        return None
    found: dict[str, Results] = {}
    for candidate in (path, *(path / scenario.name for scenario in campaign.scenarios)):
        if (candidate / manifest.FILE).exists() or any(candidate.glob(f"[0-9]*Z*/{manifest.FILE}")):
            results = find_results(candidate)
            found[results.manifest.name] = results
    if not found.keys() & {scenario.name for scenario in campaign.scenarios}:
        mend = "give an earlier night's folder, or a result folder of one of them"
        raise InputError("the baseline holds results of none of the campaign's scenarios", mend, str(path))
    return found


def _on_finish(campaign: CampaignFile, folder: CampaignFolder, night: Night, status: int) -> str | None:
    """Gives the problem, if the command fails."""
    if not campaign.settings.on_finish:
        return None
    place: Path = folder.path / night.name
    values = {"$": "$", "out": str(place), "status": str(status), "regressions": str(len(night.regressions))}
    words = [VARIABLE.sub(lambda m: values[m[1] or m[2] or m[3]], word) for word in campaign.settings.on_finish]
    with (place / "on_finish.log").open("ab") as log, suppress(subprocess.TimeoutExpired):
        try:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            done = subprocess.run(words, cwd=campaign.path.parent, timeout=_FINISH_LIMIT_S, **streams)  # type: ignore[call-overload]
        except OSError as error:
            return f"on_finish: cannot run {words[0]}: {error.strerror}"
        return f"on_finish: {words[0]} ended with status {done.returncode}" if done.returncode else None
    return f"on_finish: {words[0]} did not end within an hour"
