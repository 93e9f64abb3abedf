"""The built-in HTTP player's agent: its connections and its clock."""

import asyncio
import errno
import math
from contextlib import suppress
from dataclasses import replace
from urllib.parse import urljoin, urlsplit

import aiohttp

from testbed.assessment.feedback import vsqm_message
from testbed.engines import endpoints
from testbed.engines.live.channel import ClosedError
from testbed.engines.live.roles.event_loop import until_stopped
from testbed.engines.live.roles.role import Role
from testbed.media.probing import probe
from testbed.network.clock import Clock
from testbed.protocols import MalformedError, dash, hls
from testbed.protocols.presentation import MAX_MANIFEST_BYTES, Locator, Representation, indexed_pieces
from testbed.results.events import Buffer, End, Event, Request, Start, Trouble
from testbed.streaming.http.cap import FEEDBACK_PATH
from testbed.streaming.http.schedule import Schedule
from testbed.streaming.player.session import RefusedError, without_login

_TRIES = 3
_RETRY_S = 0.5
_MAX_SEGMENT_BYTES = 1 << 30


def run(role: Role) -> None:
    player = _Player(role)
    asyncio.run(player.play(role.start()))
    role.write_events(player.events)


class _Player:
    """It fetches every byte, and decodes none."""

    _clock: Clock
    _session: aiohttp.ClientSession

    def __init__(self, role: Role) -> None:
        self.events: list[Event] = [Start(role.client.start_s, without_login(role.url))]
        self._role, self._client, self._rule = role, role.client, endpoints.rule_of(role.client)
        self._end_s = role.settings.duration_s
        self._schedule: Schedule | None = None
        self._known: dict[int, Representation] = {}
        self._starts: dict[int, bytes] = {}

    async def play(self, clock: Clock) -> None:
        self._clock = clock
        # Without trust_env, no proxy can lead it away from the link. It never gives up on a slow one.
        connector = aiohttp.TCPConnector(keepalive_timeout=86_400)
        self._session = aiohttp.ClientSession(connector=connector, timeout=aiohttp.ClientTimeout(), trust_env=False)
        async with self._session:
            reports = [self._report()] if self._client.channel == "vsqm" else []
            if await until_stopped(
                self._role, clock, self._stream(), asyncio.sleep(self._end_s - clock.now()), *reports
            ):
                raise ClosedError("stopped")
        now_s = self._catch_up()
        ended_s = self._schedule.playout.ended_s if self._schedule else None
        self.events.sort(key=lambda event: event.time_s)
        self.events.append(End(round(ended_s or now_s, 6), 0, None, None))

    def _catch_up(self) -> float:
        now_s = min(self._clock.now(), self._end_s)
        if self._schedule:
            self._schedule.playout.advance(now_s)
            self.events += self._schedule.playout.events
            self._schedule.playout.events.clear()
        return now_s

    async def _stream(self) -> None:
        try:
            data, url = await self._fetch("manifest", Locator(self._role.url))
            periods = hls.parse(data, url) if hls.is_playlist(data) else dash.parse(data, url)
            self._schedule = schedule = Schedule(self._catch_up(), periods, self._client, self._rule)
            while not schedule.complete:
                await asyncio.sleep(schedule.wait_s)
                await self._fetch_next(schedule)
            await asyncio.sleep(schedule.playout.level_s + 0.001)
        except (RefusedError, MalformedError) as error:
            cause = str(error) if isinstance(error, RefusedError) else f"the manifest cannot be played: {error}"
            self.events.append(Trouble(round(self._catch_up(), 6), cause, True))

    async def _fetch_next(self, schedule: Schedule) -> None:
        track, offered = schedule.ask(now_s := self._catch_up())
        self.events.append(Buffer(round(now_s, 6), round(schedule.playout.level_s, 6)))
        source = self._known.get(id(offered)) or await self._open(offered)
        number = schedule.pick(track, source)
        piece, began_s = source.pieces[number], self._clock.now()
        data, _ = await self._fetch(track, piece.locator)
        now_s = self._catch_up()
        if track == "video" and not (source.width and source.height and source.fps and source.codec):
            if not (found := probe(self._starts[id(offered)] + data, piece.duration_s)):
                raise RefusedError(
                    f"neither the manifest nor {piece.locator.url} gives the video's size and frame rate"
                )
            source = replace(source, width=found[0], height=found[1], fps=source.fps or found[2], codec=found[3])
        self._known[id(offered)] = source
        schedule.arrived(now_s, track, source, number, len(data), now_s - began_s)
        self.events.append(Buffer(round(now_s, 6), round(schedule.playout.level_s, 6)))

    async def _open(self, offered: Representation) -> Representation:
        source = offered
        if offered.index and not offered.pieces:
            data, url = await self._fetch("index", offered.index)
            indexed = offered.index.span is not None
            source = (
                replace(offered, pieces=indexed_pieces(offered.index, data))
                if indexed
                else hls.with_pieces(offered, data, url)
            )
        if not source.pieces:
            raise MalformedError("its index lists no segment")
        self._starts[id(offered)] = (
            (await self._fetch("init", source.initialization))[0] if source.initialization else b""
        )
        return source

    async def _fetch(self, track: str, locator: Locator) -> tuple[bytes, str]:
        """The body, and the address that it came from. What the network breaks is tried again without end."""
        if (host := urlsplit(locator.url).hostname) != urlsplit(self._role.url).hostname:
            raise RefusedError(f"the manifest leads to another host, {host}, and a run reaches only its own server")
        headers = {"Range": "bytes={}-{}".format(*locator.span)} if locator.span else {}
        refusals, limit = 0, MAX_MANIFEST_BYTES if track in ("manifest", "index") else _MAX_SEGMENT_BYTES
        while True:
            began_s, first_s, status, body = self._clock.now(), None, 0, bytearray()
            try:
                async with self._session.get(locator.url, headers=headers) as response:
                    first_s, status = round(self._clock.now(), 6), response.status
                    async for chunk in response.content.iter_any():
                        body += chunk
                        if len(body) > limit:
                            raise RefusedError(f"{locator.url} is over {limit // 10**6} MB")
                if status == (206 if locator.span else 200):
                    return bytes(body), str(response.url)
                cause = "no byte ranges" if status == 200 else f"status {status}"
            except aiohttp.ClientError as error:
                by_network = getattr(error, "errno", None) == errno.ETIMEDOUT
                cause, status = "" if by_network else str(error) or type(error).__name__, 0
            finally:
                times = round(min(self._end_s, self._clock.now()), 6), round(began_s, 6), first_s
                self.events.append(Request(*times, track, without_login(locator.url), locator.span, status, len(body)))
            if (refusals := refusals + bool(cause)) == _TRIES:
                raise RefusedError(f"cannot fetch {without_login(locator.url)}: {cause}")
            await asyncio.sleep(_RETRY_S)

    async def _report(self) -> None:
        settings, posts = self._role.settings, set()
        for tick in range(1, math.ceil(self._end_s / settings.vsqm.period_s) + 1):
            due_s = self._client.start_s + tick * settings.vsqm.period_s
            await asyncio.sleep(due_s - self._clock.now())
            self._catch_up()
            if (schedule := self._schedule) and (
                message := vsqm_message(settings, self.events, due_s, schedule.rate_bps, schedule.rates_bps)
            ):
                posts.add(post := asyncio.create_task(self._post(schedule, message)))
                post.add_done_callback(posts.discard)
        await asyncio.Event().wait()

    async def _post(self, schedule: Schedule, message: dict[str, object]) -> None:
        """A server of the user's own need not know this address."""
        with suppress(aiohttp.ClientError, ValueError, TypeError, KeyError, RuntimeError):
            async with self._session.post(urljoin(self._role.url, FEEDBACK_PATH), json=message) as response:
                limit_kbps = (await response.json())["max_kbps"]
                schedule.cap_bps = math.inf if limit_kbps is None else float(limit_kbps) * 1000 + 0.5
