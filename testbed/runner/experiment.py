"""From checked scenarios to result folders."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from multiprocessing.pool import ThreadPool
from pathlib import Path

from testbed.assessment.models import model_in, weights_in
from testbed.engines.choice import Choice
from testbed.engines.site import Site
from testbed.engines.this_machine import Engines
from testbed.errors import InputError, MachineError
from testbed.media import cache, camera
from testbed.media.grades import Size, graded_size
from testbed.media.recipe import Recipe
from testbed.processes import cores
from testbed.results import writer as writing
from testbed.results.manifest import FILE as MANIFEST_FILE
from testbed.results.manifest import Manifest
from testbed.results.run import RunFolder
from testbed.results.store import Results, find_results
from testbed.runner import disk
from testbed.runner.fingerprint import Fingerprint
from testbed.runner.pool import Observer, Pool, Task
from testbed.runner.rescoring import add_models, update_scores
from testbed.runner.same_network import check_same_network
from testbed.runner.user_files import UserFiles
from testbed.scenario.models import FITTED_MODELS, MODELS
from testbed.scenario.plan import Scenario
from testbed.scenario.retries import DEFAULT_RETRIES
from testbed.scenario.schema import Settings
from testbed.scenario.secrets import from_environment, words_of
from testbed.scenario.trace_survey import check_same_readings

DEFAULT_ROOT = Path("results")


@dataclass(frozen=True, slots=True)
class _Experiment:
    scenario: Scenario
    recipes: dict[str, tuple[Recipe, ...]]
    manifest: Manifest
    folder: Path | None
    fingerprint: Fingerprint
    environment: dict[str, str]
    files: UserFiles


def recipes_of(scenario: Scenario) -> dict[str, tuple[Recipe, ...]]:
    """By the label of each condition that needs media. Raises InputError if a source cannot be read."""
    wanted = [(c.label, c.settings) for c in scenario.conditions if c.settings.needs_media]
    return {label: cache.recipes_for(settings) for label, settings in wanted}


def run_scenarios(
    scenarios: Sequence[Scenario],
    out: Path | None = None,
    engine: str = "auto",
    jobs: int | None = None,
    resume: bool = False,
    observer: Observer | None = None,
    site: Site | None = None,
    arrange: Callable[[Iterable[Task]], Iterable[Task]] = iter,
    nested: bool = False,
    may_start: Callable[[Task], bool] = lambda _: True,
    live: bool = False,
    retries: int = DEFAULT_RETRIES,
) -> list[Results]:
    """All their runs share one pool. Whatever can be refused is refused before anything is written.

    `arrange` may reorder the runs, and `may_start` end them early.
    With `nested`, even one scenario goes into `out`/<name>.
    With `live`, the virtual engine is never taken, and the time that the runs need is told before they start.
    """
    observer = observer or Observer()
    names = [scenario.name.lower() for scenario in scenarios]
    if twice := next((s for s in scenarios if names.count(s.name.lower()) > 1), None):
        raise InputError(f"two scenarios are named '{twice.name}'", "give each its own `name`", str(twice.path))
    try:
        with ExitStack() as stack:
            site = site or stack.enter_context(closing(Engines()))
            stack.enter_context(cache.in_use())
            experiments = []
            for scenario in scenarios:
                folder = out / scenario.name if out and (nested or len(scenarios) > 1) else out
                experiments.append(_plan(scenario, site, engine, live, folder, resume, observer))
            if note := disk.check_space(sum(map(_bytes_to_come, experiments)), out or DEFAULT_ROOT):
                observer.note(note)
            clips = _encode(experiments, observer)
            _make_cameras(experiments, observer)
            writers = [stack.enter_context(closing(_open(experiment, resume))) for experiment in experiments]
            for writer in writers:
                # A folder that is resumed must never hold two versions of the score.
                update_scores(writer, observer)
            finished = [writer.finished() for writer in writers]

            def tasks() -> Iterator[Task]:
                for experiment, writer, skipped in zip(experiments, writers, finished, strict=True):
                    for plan in experiment.scenario.plans():
                        if plan.name not in skipped:
                            ladder = experiment.recipes.get(plan.condition.label, ())
                            media = tuple(clips[recipe] for recipe in ladder)
                            code = experiment.files.code_files(plan.condition)
                            yield Task(
                                plan, experiment.manifest.engine, media, writer, experiment.environment, [], code
                            )

            def is_due(task: Task) -> bool:
                experiment = experiments[writers.index(task.writer)]
                experiment.fingerprint.check(task.plan.condition)
                experiment.files.check(task.plan.condition)
                return may_start(task)

            def check_run(task: Task, folder: RunFolder) -> None:
                _check_files(experiments[writers.index(task.writer)], task, folder)

            durations_s = [task.plan.settings.duration_s for task in tasks()]
            jobs = jobs or min(site.capacity(e.scenario, e.manifest.engine) for e in experiments)
            jobs = min(jobs, site.jobs_limit() or jobs)
            for writer, skipped in zip(writers, finished, strict=True):
                resumed = f"; {len(skipped)} of {writer.results.manifest.runs} runs are there" if skipped else ""
                observer.note(f"{writer.results.manifest.name}: writing to {writer.results.path}{resumed}")
            if live and durations_s:
                observer.note(_time_needed(durations_s, jobs))
            pool = Pool(site, observer, len(durations_s), sum(durations_s), is_due, retries, check_run)
            pool.run(arrange(tasks()), jobs)
            for writer in writers:
                update_scores(writer, observer)
                add_models(writer, writer.results.manifest.models, observer)
            return [writer.results for writer in writers]
    except OSError as error:
        mend = "check the free space and the folder's permissions, then run again with --resume"
        raise MachineError(f"cannot write the results: {error.strerror}", mend, str(error.filename or "")) from None


def _plan(
    scenario: Scenario, site: Site, asked: str, live: bool, folder: Path | None, resume: bool, observer: Observer
) -> _Experiment:
    words = (word for condition in scenario.conditions for word in words_of(condition.settings))
    environment, recipes = from_environment(words, scenario.path), recipes_of(scenario)
    for condition in scenario.conditions:
        _try_out(condition.settings)
    if resume and folder is None:
        folder = find_results(DEFAULT_ROOT / scenario.name).path
    choice = site.choose(asked, scenario)
    if live and choice.engine == "virtual":
        raise MachineError(choice.reason, "mend that, or use other machines with --inventory or --cluster")
    cameras = {c.label: (camera.recipe_of(c.settings),) for c in scenario.conditions if c.settings.has_camera}
    fingerprint = Fingerprint(scenario, recipes | cameras)
    files = UserFiles(scenario, local=choice.site == "local")
    files.try_code()
    manifest = replace(_manifest(scenario, choice, fingerprint), files=files.hashes)
    if folder:
        if resume and (folder / MANIFEST_FILE).exists():
            stored = Manifest.read(folder)
            fingerprint.check_sets(stored)
            files.adopt(stored)
        writing.check_usable(folder, manifest, resume)
        if resume and (folder / MANIFEST_FILE).exists():
            check_same_readings(Manifest.read(folder).notes, scenario.readings, folder)
            if choice.site != "lab":
                check_same_network(scenario, manifest, Results(folder))
    observer.note(f"{scenario.name}: engine {choice.engine} ({choice.reason})")
    for note in manifest.notes:
        observer.note(f"{scenario.name}: {note}")
    return _Experiment(scenario, recipes, manifest, folder, fingerprint, environment, files)


def _check_files(experiment: _Experiment, task: Task, folder: RunFolder) -> None:
    """Raises InputError if the run may have read a changed file. Any new ones go into the manifest."""
    files = experiment.files
    experiment.fingerprint.check(task.plan.condition)
    files.learn(task.plan.condition, folder)
    files.check(task.plan.condition)
    manifest = task.writer.results.manifest
    if files.hashes and manifest.files != files.hashes:
        task.writer.change_manifest(replace(manifest, files=files.hashes))


def _time_needed(durations_s: Sequence[float], jobs: int) -> str:
    runs = len(durations_s)
    minutes = math.ceil(math.ceil(runs / jobs) * sum(durations_s) / runs / 60)
    return (
        f"{runs} live run{'s' * (runs > 1)}, {min(runs, jobs)} at a time: about {minutes} min, if none is tried again"
    )


def _bytes_to_come(experiment: _Experiment) -> float:
    folder = experiment.folder
    there = len(Results(folder).run_names()) if folder and (folder / MANIFEST_FILE).exists() else 0
    return disk.scenario_bytes(experiment.scenario) * max(0.0, 1 - there / experiment.manifest.runs)


def _try_out(settings: Settings) -> None:
    """Users' weights are refused before anything starts."""
    for name in FITTED_MODELS:
        (weights_in if MODELS[name].pictures else model_in)(settings, name)


def _encode(experiments: Iterable[_Experiment], observer: Observer) -> dict[Recipe, Path]:
    """On all cores. The threads are daemons, so that Ctrl-C need not wait for an encoder."""
    sizes: dict[Recipe, set[Size]] = defaultdict(set)
    for experiment in experiments:
        for condition in experiment.scenario.conditions:
            for recipe in experiment.recipes.get(condition.label, ()):
                sizes[recipe] |= {graded_size(recipe, screen) for screen in condition.settings.screens}

    def prepare(recipe: Recipe) -> tuple[Recipe, Path]:
        if not cache.is_cached(recipe):
            form = f"{recipe.width}x{recipe.height}, {recipe.bitrate_bps / 1000:g} kbit/s"
            observer.note(f"encoding {Path(recipe.source).name} at {form}, once")
        return recipe, cache.prepare(recipe, sizes[recipe])

    with ThreadPool(cores()) as threads:
        return dict(threads.imap(prepare, sorted(sizes, key=lambda recipe: (-recipe.bitrate_bps, repr(recipe)))))


def _make_cameras(experiments: Iterable[_Experiment], observer: Observer) -> None:
    """Now, so that no run is under way meanwhile."""
    every = (condition.settings for experiment in experiments for condition in experiment.scenario.conditions)
    for recipe in dict.fromkeys(camera.recipe_of(settings) for settings in every if settings.has_camera):
        if not camera.is_made(recipe):
            observer.note(f"making a camera of {Path(recipe.source).name} at {recipe.width}x{recipe.height}, once")
        camera.prepare(recipe)


def _open(experiment: _Experiment, resume: bool) -> writing.ResultWriter:
    folder = experiment.folder or writing.new_folder(DEFAULT_ROOT / experiment.scenario.name)
    return writing.ResultWriter(
        folder, experiment.manifest, experiment.scenario.public(experiment.scenario.text), resume
    )


def _manifest(scenario: Scenario, choice: Choice, fingerprint: Fingerprint) -> Manifest:
    settings = scenario.settings
    return Manifest(
        name=scenario.name,
        source=str(scenario.path),
        overrides=list(map(scenario.public, scenario.overrides)),
        swept=scenario.swept,
        models=list(settings.models),
        expect=[expectation.text for expectation in settings.expect],
        runs=len(scenario.conditions) * settings.repeat,
        engine=choice.engine,
        engine_reason=choice.reason,
        fingerprint=str(fingerprint),
        site=choice.site,
        sets=scenario.sets,
        trace_set=scenario.trace_set,
        command=scenario.command,
        notes=[*scenario.readings, *scenario.warnings, *choice.notes],
    )
