"""The agent that takes a call in Chromium: from the built-in sender, or from a WHEP server."""

import math
import re
from concurrent.futures import Future, wait
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from testbed.engines.live.browser import devices, load
from testbed.engines.live.browser.call import CallEnd
from testbed.engines.live.browser.watcher import LAST_NOTES_S
from testbed.engines.live.browser.whep import NOT_YET, Reply, SignallingError, Whep
from testbed.engines.live.channel import Message
from testbed.engines.live.roles.role import Role
from testbed.errors import describe_failure
from testbed.network.clock import Clock
from testbed.network.topology import HOST_ADDRESS, SERVER
from testbed.redaction import printable
from testbed.results.events import Event, Failure, Notice
from testbed.streaming.player.session import without_login
from testbed.streaming.watching.call_faults import PATIENCE_S

if TYPE_CHECKING:
    from playwright.sync_api import Page

_POLL_S = 0.5


def run(role: Role) -> Message:
    end_s = role.settings.duration_s
    with devices.built_in(role, sends=False) as (tab, watcher):
        offer = tab.page.evaluate("offer()")
        load.settle(tab.page)
        clock = role.start()
        end = CallEnd(role, without_login(role.url), clock)
        dialler = _Dialler(role, tab.page, clock, end, offer)
        watcher.begin(clock.stamp_zero_s, end.still_s)
        while (now_s := clock.now()) < end_s + LAST_NOTES_S and not end.failure:
            waited = now_s < end_s and dialler.step()
            watcher.read(0.0 if waited else min(_POLL_S, end_s + LAST_NOTES_S - now_s), end.log.note)
            role.wait(0)
            end.check(clock.now())
        dialler.hang_up()
    end.write_events([*dialler.remarks, *end.write_statistics()], dialler.waited_for)
    return {"program": f"WebRTC in {tab.browser}", "faults": end.faults()}


class _Dialler:
    """Sets the call up, and again whenever Chromium has given it up, as an application would."""

    def __init__(self, role: Role, page: "Page", clock: Clock, end: CallEnd, offer: str) -> None:
        self._role, self._page, self._clock, self._end, self._offer = role, page, clock, end, offer
        self._whep, self._place = Whep(role.url), ""
        self._refusal: Reply | None = None
        self._since_s, self._has_connected = clock.now(), False
        self.remarks: list[Event] = []
        self._reply: Future[Reply] | None = None
        try:
            self._reply = self._dial()
        except SignallingError as error:
            self._fail(error)
        self.step()

    @property
    def waited_for(self) -> str:
        return f"an answer from {self._whep.name}" if self._reply else ""

    def step(self) -> bool:
        """Whether it took the time of one poll. If the server refuses, the call has failed."""
        try:
            return self._step()
        except SignallingError as error:
            self._fail(error)
            return True

    def _fail(self, error: SignallingError) -> None:
        """A server that is asked again after an outage may refuse because of that."""
        time_s = round(min(self._clock.now(), self._role.settings.duration_s), 6)
        by_network = None if self._has_connected else False
        self._reply = None
        self._end.failure = Failure(time_s, error.kind, describe_failure(error), by_network)

    def _step(self) -> bool:
        if self._reply:
            if wait([self._reply], _POLL_S).done:
                self._take(self._reply.result())
            elif self._is_overdue() and self._end.is_clear(self._since_s, self._clock.now()):
                raise SignallingError(
                    f"the WHEP server at {self._whep.name} does not answer", "check the address", "no_answer"
                )
            return True
        calls = list(self._end.log.statistics.connections.values())
        self._has_connected |= any(call.connected_s < math.inf for call in calls)
        if calls and calls[-1].state in ("failed", "closed") and calls[-1].ufrag in self._offer:
            self.remarks.append(
                Notice(self._clock.now(), "the browser gave the call up, and it was made again", "call_remade")
            )
            self._offer, self._since_s = self._page.evaluate("offer()"), self._clock.now()
            self._reply = self._dial()
            return True
        return False

    def hang_up(self) -> None:
        if self._refusal and not self._has_connected and not self._end.failure:
            self._fail(self._whep.refusal(self._refusal))
        if self._place:
            self._whep.hang_up(self._place)

    def _is_overdue(self) -> bool:
        """A server that fails after the call has played leaves a frozen picture, which is a result."""
        return not self._has_connected and self._clock.now() > self._since_s + PATIENCE_S

    def _dial(self) -> Future[Reply] | None:
        if not self._role.settings.serves:
            return self._whep.post(self._offer)
        self._accept(self._role.ask(SERVER, {"offer": self._offer})["answer"])
        return None

    def _take(self, reply: Reply) -> None:
        if 200 <= reply.status < 300 and reply.text.startswith("v=0"):
            if self._refusal and not self._has_connected:
                self.remarks.append(
                    Notice(
                        self._clock.now(),
                        "start-up includes a wait for the stream to be published",
                        "not_yet_published",
                    )
                )
            self._reply, self._refusal, self._place = None, None, reply.place
            self._accept(reply.text)
            return
        if reply.status and not self._has_connected and (reply.status not in NOT_YET or self._is_overdue()):
            raise self._whep.refusal(reply)
        self._refusal = reply if reply.status else None
        self._role.wait(_POLL_S / 2)
        self._reply = self._dial()

    def _accept(self, answer: str) -> None:
        from playwright.sync_api import Error as BrowserError

        if urlsplit(self._role.url).hostname == HOST_ADDRESS:
            answer = re.sub(r"(?m)^(a=candidate:(?:\S+ ){4})127\.0\.0\.1 ", rf"\g<1>{HOST_ADDRESS} ", answer)
        try:
            has_video = self._page.evaluate("sdp => accept(sdp)", answer)
        except BrowserError as error:
            said = printable(error.message.partition("\n")[0].rpartition("RTCPeerConnection':")[2].strip(), 200)
            raise SignallingError(
                f"Chromium cannot use the answer of {self._whep.name}: {said}", "check its codecs", "unsupported_stream"
            ) from None
        if not has_video:
            codecs = ", ".join(self._page.evaluate("codecsOf(RTCRtpReceiver)"))
            raise SignallingError(
                f"{self._whep.name} offers no video that Chromium can play",
                f"publish one of: {codecs}",
                "unsupported_stream",
            )
