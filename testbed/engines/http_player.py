"""The built-in HTTP player on any engine: its session, and its reports to the server."""

import math
from contextlib import suppress
from urllib.parse import urljoin

from testbed.assessment.feedback import vsqm_message
from testbed.results.events import Event, Start
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import Settings
from testbed.streaming.http.abr import Rule
from testbed.streaming.http.cap import FEEDBACK_PATH
from testbed.streaming.http.fetching import Fetcher
from testbed.streaming.http.session import HttpSession
from testbed.streaming.player.session import without_login


class HttpPlayer:
    """The engine awaits `play`, and beside it a `report` at each of `reports_s`."""

    def __init__(
        self, settings: Settings, client: Client, url: str, rule: Rule | None, fetcher: Fetcher, epoch_s: float
    ) -> None:
        self._settings, self._fetcher = settings, fetcher
        self._start = Start(client.start_s, without_login(url))
        self._session = HttpSession(self._start.url, client, rule, fetcher, settings.needs_media, epoch_s)
        self.play = self._session.play
        period_s = settings.vsqm.period_s
        ticks = math.ceil((settings.duration_s - client.start_s) / period_s) if client.channel == "vsqm" else 0
        self.reports_s = (client.start_s + tick * period_s for tick in range(1, ticks))

    @property
    def has_failed(self) -> bool:
        return self._session.failure is not None

    async def report(self, due_s: float) -> None:
        if not (schedule := self._session.schedule):
            return
        events = [self._start, *self._session.events()]
        if message := vsqm_message(self._settings, events, due_s, schedule.rate_bps, schedule.rates_bps):
            answer = await self._fetcher.post(urljoin(self._start.url, FEEDBACK_PATH), message)
            # A server of the user's own need not know this address.
            with suppress(ValueError, TypeError, KeyError, OverflowError):
                limit_kbps = answer["max_kbps"]
                schedule.cap_bps = math.inf if limit_kbps is None else float(limit_kbps) * 1000 + 0.5

    def events(self) -> list[Event]:
        """Once it has ended, or been stopped."""
        events = sorted([*self._fetcher.requests, *self._session.events()], key=lambda event: event.time_s)
        return [self._start, *events, self._session.end(self._settings.duration_s)]
