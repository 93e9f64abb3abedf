"""One night of a campaign."""

import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from random import Random

from testbed.assessment.gates import checks_of
from testbed.campaign.on_finish import run_on_finish
from testbed.campaign.schema import CampaignFile
from testbed.errors import Error, InputError, MachineError
from testbed.lab.sites import open_site
from testbed.report import history, outcomes
from testbed.report.groups import groups_of
from testbed.report.page import write_report
from testbed.report.regressions import regressions_of
from testbed.results import manifest
from testbed.results.nights import CampaignFolder, Night, State
from testbed.results.store import Results, find_results
from testbed.results.writer import new_folder
from testbed.runner.experiment import run_scenarios
from testbed.runner.pool import Observer, Task
from testbed.scenario.secrets import from_environment

_RETRY_PAUSE_S = 5.0
_LONGEST_PAUSE_S = 600.0
_SHOWN = 20
# What it is called, and its results by scenario.
_Baseline = tuple[str, dict[str, Results]]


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
    given, environment = _given_baseline(campaign), from_environment(campaign.settings.on_finish or (), campaign.path)
    night = None
    with ExitStack() as stack:
        try:
            stack.enter_context(folder.held())
        except OSError as error:
            run_on_finish(campaign, environment, folder.path, MachineError.exit_status, 0)
            raise _unwritable(error, folder) from None
        try:
            nights = folder.nights()
            resumed = nights.pop() if resume and nights else None
            night = _begin(campaign, folder, resumed, now())
            failure = _run_passes(campaign, folder, night, observer, closes, now)
            if isinstance(failure, InputError):
                folder.write(resumed or replace(night, state="incomplete", problems=[failure.cause]))
                raise failure
            night = _compare(replace(night, finished=now().isoformat()), folder, given, nights)
            night = _conclude(folder, night, failure)
        except (OSError, Error) as error:
            fault = _unwritable(error, folder) if isinstance(error, OSError) else error
            place, found = (folder.path / night.name, len(night.regressions)) if night else (folder.path, 0)
            if problem := run_on_finish(campaign, environment, place, fault.exit_status, found):
                observer.note(problem)
            raise fault from None
        status = failure.exit_status if failure else int(bool(night.problems))
        if problem := run_on_finish(campaign, environment, folder.path / night.name, status, len(night.regressions)):
            night, status = replace(night, problems=[*night.problems, problem]), status or 1
            with suppress(OSError):
                folder.write(night)
                history.write_index(folder)
        return night, status


def _unwritable(error: OSError, folder: CampaignFolder) -> MachineError:
    mend = "check the free space and the folder's permissions, then run again with --resume"
    return MachineError(f"cannot write the campaign: {error.strerror}", mend, str(folder.path))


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
    folder.write(night, campaign.redactor({}).redact_yaml(campaign.text))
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

    def arrange(tasks: Iterable[Task]) -> Iterable[Task]:
        if settings.shuffle:
            Random(night.name).shuffle(tasks := list(tasks))
        return tasks

    def fits(length_s: float) -> bool:
        nonlocal out_of_time
        out_of_time |= bool(closes and now() + timedelta(seconds=length_s) >= closes)
        return not out_of_time

    def may_start(task: Task) -> bool:
        return fits(0 if task.engine == "virtual" else task.plan.settings.duration_s)

    failure: Error | None = None
    for attempt in range(settings.retries + 1):
        if attempt:
            if not fits(pause_s := min(_LONGEST_PAUSE_S, _RETRY_PAUSE_S * 4 ** (attempt - 1))):
                break
            observer.note(f"{failure or 'some runs failed'}\ntrying again ({attempt} of {settings.retries})")
            time.sleep(pause_s)
            if not fits(0):
                break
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
                    may_start=may_start,
                    retries=settings.invalid_retries,
                )
            failure = None
            if all(record.status == "done" for results in every for record in results.records()):
                break
        except Error as error:
            failure = error
        if out_of_time or isinstance(failure, InputError):
            break
    return failure or (Error("the window closed first", "run again with --resume") if out_of_time else None)


def _compare(night: Night, folder: CampaignFolder, given: _Baseline | None, earlier: list[Night]) -> Night:
    made, regressions, doubts, names, compared, untested = folder.results(night), [], [], list[str](), 0, 0
    regressed = {}
    for name in night.scenarios:
        if name not in made:
            doubts.append(f"{name}: not compared, since it did not run")
            continue
        baselines = [given] if given else ((other.name, folder.results(other)) for other in reversed(earlier))
        said = regressions_of(made[name], ((label, found[name]) for label, found in baselines if name in found))
        regressions += [f"{name}: {text}" for text in said.found]
        regressed[name] = said.metrics
        doubts += [f"{name}: {text}" for text in said.doubts]
        names, compared, untested = [*names, *said.baselines], compared + said.compared, untested + said.untested
    baseline = max(names, default=None)
    if older := sorted(set(names) - {baseline}):
        doubts.append(f"cases that {baseline} has too few valid runs of were set against {', '.join(older)}")
    return replace(
        night,
        baseline=baseline,
        regressions=regressions,
        regressed=regressed,
        doubts=doubts,
        compared=compared,
        untested=untested,
    )


def _conclude(folder: CampaignFolder, night: Night, failure: Error | None) -> Night:
    problems = [": ".join(filter(None, (failure.where, failure.cause)))] if failure else []
    done = 0
    for name, results in folder.results(night).items():
        rows = results.rows()
        done += len({row.run for row in rows if row.status == "done"})
        problems += [f"{name}: {text}" for text in outcomes.findings_of(groups_of(rows), only_unexplained=True)]
        missed = [
            check for check in checks_of(results, rows) if check.outcome != "passed" and not check.is_player_failure
        ]
        problems += [f"{name}: {check.rule}, {check.case}: {check.message}" for check in missed[:_SHOWN]]
        write_report(results)
    state: State = "done" if done == night.runs else "incomplete"
    folder.write(night := replace(night, state=state, problems=problems))
    history.write_index(folder)
    return night


def _given_baseline(campaign: CampaignFile) -> _Baseline | None:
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
    return str(path), found
