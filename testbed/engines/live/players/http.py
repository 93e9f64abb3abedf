"""The built-in HTTP player's agent: its session, and its reports to the server."""

import asyncio
import math
from contextlib import suppress
from urllib.parse import urljoin

import aiohttp

from testbed.assessment.feedback import vsqm_message
from testbed.engines import endpoints
from testbed.engines.live.channel import ClosedError
from testbed.engines.live.players.connections import Connections
from testbed.engines.live.roles.event_loop import until_stopped
from testbed.engines.live.roles.role import Role
from testbed.network.clock import Clock
from testbed.results.events import Event, Start
from testbed.streaming.http.cap import FEEDBACK_PATH
from testbed.streaming.http.schedule import Schedule
from testbed.streaming.http.session import HttpSession
from testbed.streaming.player.session import without_login


def run(role: Role) -> None:
    player = _Player(role)
    role.write_events(asyncio.run(player.play(role.start())))


class _Player:
    def __init__(self, role: Role) -> None:
        self._role, self._client, self._rule = role, role.client, endpoints.rule_of(role.client)
        self._start = Start(role.client.start_s, without_login(role.url))
        self._end_s = role.settings.duration_s

    async def play(self, clock: Clock) -> list[Event]:
        role, outside = self._role, Connections(self._role.url, clock, self._end_s)
        session = HttpSession(self._start.url, self._client, self._rule, outside, role.settings.needs_media)
        async with outside.http:
            reports = [self._report(session, outside)] if self._client.channel == "vsqm" else []
            if await until_stopped(role, clock, session.play(), asyncio.sleep(self._end_s - clock.now()), *reports):
                raise ClosedError("stopped")
        events = sorted([*outside.requests, *session.events()], key=lambda event: event.time_s)
        return [self._start, *events, session.end()]

    async def _report(self, session: HttpSession, outside: Connections) -> None:
        settings, posts = self._role.settings, set()
        for tick in range(1, math.ceil((self._end_s - self._client.start_s) / settings.vsqm.period_s)):
            due_s = self._client.start_s + tick * settings.vsqm.period_s
            await asyncio.sleep(due_s - outside.now())
            events = [self._start, *session.events()]
            if (schedule := session.schedule) and (
                message := vsqm_message(settings, events, due_s, schedule.rate_bps, schedule.rates_bps)
            ):
                posts.add(post := asyncio.create_task(self._post(outside.http, schedule, message)))
                post.add_done_callback(posts.discard)
        await asyncio.Event().wait()

    async def _post(self, http: aiohttp.ClientSession, schedule: Schedule, message: dict[str, object]) -> None:
        """A server of the user's own need not know this address."""
        with suppress(aiohttp.ClientError, ValueError, TypeError, KeyError, RuntimeError):
            async with http.post(urljoin(self._start.url, FEEDBACK_PATH), json=message) as response:
                limit_kbps = (await response.json())["max_kbps"]
                schedule.cap_bps = math.inf if limit_kbps is None else float(limit_kbps) * 1000 + 0.5
