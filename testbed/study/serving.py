"""Sets a study's server up, and runs it."""

import asyncio
import hashlib
import socket
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

from aiohttp import web
from filelock import FileLock, Timeout

from testbed.engines.this_machine import Engines
from testbed.errors import InputError, MachineError
from testbed.media import cache
from testbed.media.recipe import FIRST_METHOD
from testbed.results.files import csv_text, replace_file
from testbed.scenario.plan import Condition, Scenario, derive_seed
from testbed.study import storage
from testbed.study.live import LiveTrial, page_scripts, scenario_of
from testbed.study.loading import StudyFile
from testbed.study.plan import steps_of, used_stimuli
from testbed.study.site import Offering, Site
from testbed.study.sitting import Sitting
from testbed.study.stimuli import as_begun, key_of, make_stimuli


def serve(
    study: StudyFile,
    folder: Path,
    address: tuple[str, int],
    database: str | None,
    engine: str,
    synthetic: bool,
    tell: Callable[[str], None],
) -> None:
    """Until it is interrupted."""
    settings = study.settings
    with ExitStack() as stack, cache.in_use():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder / ".serving", blocking=False))
            listener = stack.enter_context(
                socket.create_server(address, family=socket.AF_INET6 if ":" in address[0] else socket.AF_INET)
            )
        except Timeout:
            raise MachineError("this study is being served already", "stop that first", str(folder)) from None
        except OSError as error:
            raise MachineError(f"cannot serve: {error.strerror}", "check --out, --host and --port") from None
        # Before any stimulus is made again, since a study that has changed is refused.
        store = stack.enter_context(closing(storage.Database(database or str(folder / storage.FILE), create=True)))
        study, token, tokens = _enrol(store, as_begun(study, folder))
        made, engines = make_stimuli(study, folder, None, tell), stack.enter_context(closing(Engines()))
        live = {s.condition.name: scenario_of(s, made[s.name]) for s in used_stimuli(study) if s.condition.live}
        scripts = page_scripts() if live else {}
        if live:
            conditions = tuple(Condition(name, {}, data | {"clients": [{}]}, "") for name, data in live.items())
            choice = engines.choose(engine, Scenario(study.path, "", (), conditions, ()))
            tell(f"engine {(engine := choice.engine)} ({choice.reason})")

        def open_trial(sitting: Sitting, number: int, play: int) -> LiveTrial:
            stimulus = sitting.steps[number].stimulus
            data = scenario_of(
                stimulus, made[stimulus.name], derive_seed(settings.seed, "link", sitting.subject, number)
            )
            return LiveTrial(
                engines.host(), engine, data, folder / "trials" / f"subject-{sitting.subject}_step-{number}_play-{play}"
            )

        sittings = {own: Sitting(study, number, store, made, synthetic) for number, own in enumerate(tokens, 1)}
        site = Site(
            Offering(
                settings.name,
                sittings,
                token,
                lambda step: folder / "stimuli" / made[step.stimulus.name]["file"],
                open_trial,
                scripts,
                settings.stars,
                tell,
            )
        )
        host = (
            socket.gethostname()
            if address[0] in ("0.0.0.0", "::")
            else f"[{address[0]}]"
            if ":" in address[0]
            else address[0]
        )
        base, links = f"http://{host}:{listener.getsockname()[1]}", folder / "links.csv"
        rows = [
            ("experimenter", f"{base}/progress/{token}"),
            *((str(n), f"{base}/s/{own}/") for n, own in enumerate(tokens, 1)),
        ]
        replace_file(links, csv_text([("subject", "link"), *rows]), mode=0o600)
        tell(f"votes go to {store.shown}\neach subject's link is in {links}\nprogress: {rows[0][1]}")
        asyncio.run(_run(site.application(), listener))


async def _run(application: web.Application, listener: socket.socket) -> None:
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=2)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        await asyncio.Event().wait()
    finally:
        await runner.cleanup()


def _enrol(store: storage.Database, study: StudyFile) -> tuple[StudyFile, str, list[str]]:
    """Where no stimulus is a file, only the database shows that the first version began the study."""
    name, subjects = study.settings.name, study.settings.subjects
    try:
        return study, *store.enrol(name, _fingerprint(study), subjects)
    except InputError:
        study = replace(study, method=FIRST_METHOD)
        return study, *store.enrol(name, _fingerprint(study), subjects)


def _fingerprint(study: StudyFile) -> str:
    """All that gives a vote its meaning. The wording and the number of subjects may change."""
    every = [*(stimulus for row in study.grid for stimulus in row), *study.recordings, *study.overview, *study.training]
    stimuli = [(s.name, key_of(study, s), s.condition.reference, s.network) for s in every]
    plan = [(step.part, step.stimulus.name) for step in steps_of(study, 1)]
    settings = study.settings
    return hashlib.sha256(
        repr([stimuli, plan, settings.design, settings.seed, sorted(settings.questions)]).encode()
    ).hexdigest()
