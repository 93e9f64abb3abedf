"""Sets a study's server up, and runs it."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from aiohttp import web
from filelock import FileLock, Timeout

from testbed.engines.live.server_log import SERVER_LOG
from testbed.engines.this_machine import Engines
from testbed.errors import MachineError
from testbed.media import cache
from testbed.results.files import csv_text, replace_file
from testbed.scenario.plan import Condition, Scenario, derive_seed
from testbed.study import places, storage
from testbed.study.enrolment import SERVING, enrol, files_of
from testbed.study.identity import rehearsal_of
from testbed.study.live import LiveTrial, page_scripts, scenario_of
from testbed.study.loading import StudyFile
from testbed.study.plan import Step, used_stimuli
from testbed.study.site import Offering, Site, StimulusError
from testbed.study.sitting import Sitting
from testbed.study.stimuli import FOLDER, file_name, make_stimuli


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
            stack.enter_context(FileLock(folder / SERVING, timeout=1))
            listener = stack.enter_context(
                socket.create_server(address, family=socket.AF_INET6 if ":" in address[0] else socket.AF_INET)
            )
        except Timeout:
            raise MachineError("this study is being served already", "stop that first", str(folder)) from None
        except OSError as error:
            raise MachineError(f"cannot serve: {error.strerror}", "check --out, --host and --port") from None
        store = stack.enter_context(closing(storage.Database(places.to_write(folder, database), write=True)))
        study, seen = enrol(store, study, folder, synthetic, tell)
        token, tokens = store.tokens(settings.name, study.settings.subjects)
        if synthetic:
            store.tokens(rehearsal_of(settings.name), len(tokens))
        made, engines = make_stimuli(study, folder, None, tell, seen), stack.enter_context(closing(Engines()))
        stimuli = used_stimuli(study)
        paths = {stimulus.name: folder / FOLDER / file_name(stimulus) for stimulus in stimuli}
        hashes = {path: cache.content_sha256(path) for stimulus in stimuli for path in files_of(stimulus)}
        hashes |= {path: made[name]["sha256"] for name, path in paths.items()}
        live = {
            stimulus.condition.name: scenario_of(stimulus, made[stimulus.name], paths[stimulus.name], study.screen_name)
            for stimulus in stimuli
            if stimulus.condition.live
        }
        scripts = page_scripts() if live else {}
        if live:
            conditions = tuple(Condition(name, {}, data | {"clients": [{}]}, "") for name, data in live.items())
            choice = engines.choose(engine, Scenario(study.path, "", (), conditions, ()))
            tell(f"engine {(engine := choice.engine)} ({choice.reason})")

        def checked(step: Step) -> Path:
            for path in (paths[step.stimulus.name], *files_of(step.stimulus)):
                if not path.exists():
                    raise StimulusError("this is missing", "restore it, or start the server again", str(path))
                if not cache.still_is(path, hashes[path]):
                    raise StimulusError("this has changed while the study is served", "restore it", str(path))
            return paths[step.stimulus.name]

        def open_trial(sitting: Sitting, number: int, play: int) -> LiveTrial:
            stimulus = sitting.steps[number].stimulus
            seed = derive_seed(settings.seed, "link", sitting.subject, number)
            data = scenario_of(stimulus, made[stimulus.name], paths[stimulus.name], study.screen_name, seed)
            name = f"{'rehearsal_' * synthetic}subject-{sitting.subject}_step-{number}_play-{play}"
            return LiveTrial(engines.host(), engine, data, made[stimulus.name], folder / "trials" / name)

        sittings = {own: Sitting(study, number, store, made, synthetic) for number, own in enumerate(tokens, 1)}
        site = Site(
            Offering(settings.name, sittings, token, checked, open_trial, scripts, settings.stars, synthetic, tell)
        )
        host = (
            socket.gethostname()
            if address[0] in ("0.0.0.0", "::")
            else f"[{address[0]}]"
            if ":" in address[0]
            else address[0]
        )
        base, links = f"http://{host}:{listener.getsockname()[1]}", folder / places.LINKS
        rows = [
            ("experimenter", f"{base}/progress/{token}"),
            *((str(n), f"{base}/s/{own}/") for n, own in enumerate(tokens, 1)),
        ]
        replace_file(links, csv_text([("subject", "link"), *rows]), mode=0o600)
        apart = ", as a rehearsal that is kept apart and uses up no link" * synthetic
        tell(f"votes go to {store.shown}{apart}\neach subject's link is in {links}\nprogress: {rows[0][1]}")
        asyncio.run(_run(site.application(), listener))


async def _run(application: web.Application, listener: socket.socket) -> None:
    runner = web.AppRunner(application, logger=SERVER_LOG, access_log=None, shutdown_timeout=2)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        await asyncio.Event().wait()
    finally:
        await runner.cleanup()
