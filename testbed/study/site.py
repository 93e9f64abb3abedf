"""The rating pages' web server."""

import asyncio
import json
import math
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import aiohttp
from aiohttp import web
from jinja2 import Environment, FileSystemLoader

from testbed.errors import Error, InputError
from testbed.study.live import LiveTrial
from testbed.study.plan import Step
from testbed.study.sitting import OutOfTurnError, Sitting
from testbed.study.validity import UNRECORDED, Fault, PageRecord, Transfer, interrupted
from testbed.study.watched import Watched
from testbed.study.wording import Wording

T = TypeVar("T")
PAGES = Path(__file__).with_name("pages")
_MAX_BODY_BYTES = 4 << 20
_CHUNK_BYTES = 16 << 10
_SILENCE_S = 30.0
_MALFORMED = (ValueError, TypeError, LookupError, ArithmeticError, AttributeError, RecursionError)
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; media-src 'self' blob:; img-src data:; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_DEVICE = {"user_agent": str, "screen": str, "device": str, "cpu_pressure": str, "cores": int, "dropped_frames": int}
_NO_RECORD = Fault(UNRECORDED, "the page sent no record of the play")


class StimulusError(InputError):
    """A clip or a trace is missing, or is not what the study began with."""


@dataclass
class _Stream:
    step: int
    play: int
    trial: LiveTrial
    session: aiohttp.ClientSession
    timer: asyncio.TimerHandle | None = None


@dataclass
class _Seat:
    sitting: Sitting
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    stream: _Stream | None = None


@dataclass(frozen=True)
class Offering:
    """`open_trial` takes the sitting, the step's number and which play it is. `scripts` are by name.

    `checked` gives a step's clip or package. It raises StimulusError if that or a trace is missing or changed.
    """

    name: str
    sittings: dict[str, Sitting]
    token: str
    checked: Callable[[Step], Path]
    open_trial: Callable[[Sitting, int, int], LiveTrial]
    scripts: dict[str, Path]
    stars: bool
    rehearsal: bool
    tell: Callable[[str], None]


class Site:
    """A token in the address is the only key: a subject's opens that subject's current step, and nothing else."""

    def __init__(self, offering: Offering) -> None:
        self._offering = offering
        self._seats = {token: _Seat(sitting) for token, sitting in offering.sittings.items()}
        self._wording: Wording = next(iter(offering.sittings.values())).wording
        self._database = ThreadPoolExecutor(1)
        self._tasks: set[asyncio.Task[None]] = set()

    def application(self) -> web.Application:
        application = web.Application(client_max_size=_MAX_BODY_BYTES, middlewares=[self._answer])
        step = "/s/{token}/{step:[0-9]{1,9}}"
        application.add_routes(
            [
                web.get("/assets/{name}", self._asset),
                web.get("/progress/{token}", self._progress),
                web.get("/progress/{token}/", self._remove_slash),
                web.get("/s/{token}", self._add_slash),
                web.get("/s/{token}/", self._page),
                web.get("/s/{token}/state", self._state),
                web.post("/s/{token}/form", self._form),
                web.get(f"{step}/clip", self._clip),
                web.get(f"{step}/live/{{file:[\\w-]+\\.\\w+}}", self._relay),
                web.post(f"{step}/start", self._start),
                web.post(f"{step}/notes", self._notes),
                web.post(f"{step}/finish", self._finish),
                web.post(f"{step}/vote", self._vote),
            ]
        )
        application.on_response_prepare.append(self._add_headers)
        application.on_shutdown.append(self._close)
        return application

    async def _add_headers(self, _request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)
        # A film's time and size would tell one from another.
        for name in ("Last-Modified", "ETag"):
            response.headers.pop(name, None)

    async def _close(self, _application: web.Application) -> None:
        for seat in self._seats.values():
            await self._abandon(seat)

    @web.middleware
    async def _answer(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        try:
            return await handler(request)
        except OutOfTurnError:
            raise web.HTTPConflict from None
        except _MALFORMED:
            raise web.HTTPBadRequest from None
        except (Error, OSError) as error:
            self._offering.tell(f"error: {error}")
            # The page shows the wording of this name. The message itself may name the condition.
            wording = "missing" if isinstance(error, StimulusError) else "trouble"
            raise web.HTTPServiceUnavailable(text=wording) from None

    def _seat(self, request: web.Request) -> _Seat:
        if not (seat := self._seats.get(request.match_info["token"])):
            raise web.HTTPNotFound
        return seat

    async def _ask(self, method: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._database, method, *arguments)

    async def _asset(self, request: web.Request) -> web.StreamResponse:
        files = {path.name: path for path in PAGES.iterdir() if path.suffix in (".js", ".css")} | self._offering.scripts
        if request.match_info["name"] not in files:
            raise web.HTTPNotFound
        return web.FileResponse(files[request.match_info["name"]])

    async def _progress(self, request: web.Request) -> web.StreamResponse:
        if request.match_info["token"] not in {self._offering.token}:
            raise web.HTTPNotFound
        rows = [(s.sitting.subject, token, await self._ask(s.sitting.progress)) for token, s in self._seats.items()]
        return _render("progress.html.j2", name=self._offering.name, rows=rows, rehearsal=self._offering.rehearsal)

    async def _remove_slash(self, request: web.Request) -> web.StreamResponse:
        raise web.HTTPFound(request.rel_url.raw_path.removesuffix("/"))

    async def _add_slash(self, request: web.Request) -> web.StreamResponse:
        raise web.HTTPFound(request.rel_url.raw_path + "/")

    async def _page(self, request: web.Request) -> web.StreamResponse:
        if request.match_info["token"] not in self._seats:
            response = _render("unknown.html.j2", wording=self._wording)
            response.set_status(web.HTTPNotFound.status_code)
            return response
        return _render("rating.html.j2", scripts=self._offering.scripts, wording=self._wording)

    async def _state(self, request: web.Request) -> web.StreamResponse:
        return web.json_response(await self._ask(self._seat(request).sitting.state))

    async def _form(self, request: web.Request) -> web.StreamResponse:
        await self._ask(self._seat(request).sitting.fill_in, await request.json())
        return web.json_response({})

    async def _clip(self, request: web.Request) -> web.StreamResponse:
        step = await self._ask(self._seat(request).sitting.current, int(request.match_info["step"]))
        if step.stimulus.condition.live:
            raise web.HTTPNotFound
        return web.FileResponse(await asyncio.to_thread(self._offering.checked, step))

    async def _start(self, request: web.Request) -> web.StreamResponse:
        seat, number = self._seat(request), int(request.match_info["step"])
        async with seat.lock:
            await asyncio.to_thread(self._offering.checked, await self._ask(seat.sitting.current, number))
            play = await self._ask(seat.sitting.start, number)
            await self._abandon(seat)
            if play and seat.sitting.steps[number].stimulus.condition.live:
                await self._open_stream(seat, number, play)
        return web.json_response({"play": play})

    async def _open_stream(self, seat: _Seat, number: int, play: int) -> None:
        try:
            trial = await asyncio.to_thread(self._offering.open_trial, seat.sitting, number, play)
        except (Error, OSError):
            await self._ask(seat.sitting.withdraw, number)
            raise
        connector = aiohttp.UnixConnector(trial.socket_path, keepalive_timeout=3600)
        session = aiohttp.ClientSession(connector=connector, timeout=aiohttp.ClientTimeout(), read_bufsize=_CHUNK_BYTES)
        seat.stream = _Stream(number, play, trial, session)
        self._expect_word(seat, seat.stream)

    def _stream(self, request: web.Request) -> _Stream:
        stream = self._seat(request).stream
        if not stream or stream.step != int(request.match_info["step"]):
            raise OutOfTurnError
        return stream

    async def _relay(self, request: web.Request) -> web.StreamResponse:
        """Carries a request across the link, and times the link apart from the way to the browser."""
        stream = self._stream(request)
        trial = stream.trial
        response = web.StreamResponse()
        transfer = Transfer(request.match_info["file"], trial.link_time_s)
        trial.transfers.append(transfer)
        writing_s = 0.0
        try:
            async with stream.session.get(f"http://origin/{transfer.file}") as theirs:
                response.set_status(theirs.status)
                response.content_type, response.content_length = theirs.content_type, theirs.content_length
                await response.prepare(request)
                async for chunk in theirs.content.iter_chunked(_CHUNK_BYTES):
                    arrived_s = trial.link_time_s
                    transfer.link_s = arrived_s - transfer.began_s - writing_s
                    await response.write(chunk)
                    writing_s += trial.link_time_s - arrived_s
                    transfer.link_s = math.inf
            transfer.link_s = trial.link_time_s - transfer.began_s - writing_s
        except (aiohttp.ClientError, ConnectionError):
            transfer.link_s = math.inf
            if request.transport:
                request.transport.close()
        return response

    async def _notes(self, request: web.Request) -> web.StreamResponse:
        said = await request.json(loads=_strictly)
        seat, stream = self._seat(request), self._stream(request)
        if said["play"] != stream.play:
            raise OutOfTurnError
        stream.trial.note(said["notes"], int(said["first"]))
        self._expect_word(seat, stream)
        shown = self._offering.stars and seat.sitting.steps[stream.step].part != "main"
        return web.json_response({"over": stream.trial.over, "stars": stream.trial.stars() if shown else None})

    async def _finish(self, request: web.Request) -> web.StreamResponse:
        """Ends a play. A repeated request changes nothing."""
        seat, number, said = self._seat(request), int(request.match_info["step"]), await request.json(loads=_strictly)
        device = {name: kind(str(said[name])[:300]) for name, kind in _DEVICE.items() if said.get(name) is not None}
        record = PageRecord.model_validate(said["record"]) if "record" in said else None
        async with seat.lock:
            if not await self._ask(seat.sitting.is_playing, number, said.get("play")):
                return web.json_response({})
            watched = await self._judge(seat, number, record)
            await self._ask(seat.sitting.finish, number, record, replace(watched, facts=device | watched.facts))
        for fault in watched.faults:
            # `repr` keeps a browser's control characters off the terminal.
            self._offering.tell(f"subject {seat.sitting.subject}, step {number}: invalid play: {str(fault)!r}")
        return web.json_response({})

    async def _judge(self, seat: _Seat, number: int, record: PageRecord | None) -> Watched:
        is_streamed = seat.sitting.steps[number].stimulus.condition.live
        if record and record.interruption:
            await self._abandon(seat)
            return Watched({}, (record.interruption,), is_complete=False)
        if not is_streamed:
            return seat.sitting.judge_prepared(number, record) if record else Watched({}, (_NO_RECORD,))
        stream = seat.stream
        if not stream:
            return Watched({}, (interrupted("server"),), is_complete=False)
        seat.stream = None
        await _hang_up(stream)
        watched = await asyncio.to_thread(stream.trial.finish, record)
        return watched if record else replace(watched, faults=(_NO_RECORD,))

    async def _vote(self, request: web.Request) -> web.StreamResponse:
        sitting, said = self._seat(request).sitting, await request.json()
        grades = said["quality"], said.get("content")
        tab = str(said.get("tab", ""))[:40]
        await self._ask(sitting.vote, int(request.match_info["step"]), int(said["revision"]), *grades, tab)
        return web.json_response({})

    def _expect_word(self, seat: _Seat, stream: _Stream) -> None:
        """A page that was closed says nothing more, and its link is taken down."""

        def give_up() -> None:
            if seat.stream is stream:
                self._tasks.add(task := asyncio.create_task(self._abandon(seat)))
                task.add_done_callback(self._tasks.discard)

        if stream.timer:
            stream.timer.cancel()
        stream.timer = asyncio.get_running_loop().call_later(_SILENCE_S, give_up)

    async def _abandon(self, seat: _Seat) -> None:
        stream, seat.stream = seat.stream, None
        if stream:
            await _hang_up(stream)
            await asyncio.to_thread(stream.trial.abandon)


async def _hang_up(stream: _Stream) -> None:
    if stream.timer:
        stream.timer.cancel()
    with suppress(aiohttp.ClientError):
        await stream.session.close()


def _strictly(text: str) -> Any:
    def finite(word: str) -> float:
        if not math.isfinite(number := float(word)):
            raise ValueError("not a number")
        return number

    return json.loads(text, parse_float=finite, parse_constant=finite)


def _render(template: str, **values: Any) -> web.Response:
    page = Environment(loader=FileSystemLoader(PAGES), autoescape=True).get_template(template).render(**values)
    return web.Response(text=page, content_type="text/html")
