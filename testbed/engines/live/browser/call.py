"""A client's end of a call: judges it as it goes, and at the end writes its files, with the other end's statistics."""

from collections.abc import Sequence
from dataclasses import replace

from testbed.engines.live.browser.load import Load
from testbed.engines.live.roles.role import Role
from testbed.network.clock import Clock
from testbed.network.topology import SERVER, SERVER_PAGE
from testbed.results.events import Diagnosis, Event, Failure, Notice, Offer, Start
from testbed.results.problems import Problem
from testbed.scenario.schema import BOTTLENECK
from testbed.streaming.watching import call_faults, call_load
from testbed.streaming.watching.call_log import MOST_STILLS, CallLog
from testbed.streaming.watching.call_statistics import RECEIVED, SENT, Stream, receptions_of, seconds_of, total

_LEAST_STILL_S = 0.5
# A run that is shorter than the usual patience is judged after this.
_LEAST_PATIENCE_S = 2.5
# Within these, a link cannot keep a call from connecting.
_CLEAR_LOSS, _CLEAR_DELAY_S, _CLEAR_BPS = 0.05, 0.3, 100e3


class CallEnd:
    """`failure` is set once the call cannot be expected to show anything more. Later frames overrule it."""

    def __init__(self, role: Role, address: str, clock: Clock) -> None:
        self._role, settings, self._start_s = role, role.settings, role.client.start_s
        start = Start(self._start_s, address)
        self.log = CallLog(start, settings.duration_s, clock.stamp_zero_s, settings.fluidity.threshold_s)
        self.still_s = max(_LEAST_STILL_S, settings.duration_s / MOST_STILLS)
        self._load = Load(role.name, settings.duration_s)
        self.failure: Failure | None = None
        self._far: list[Stream] = []
        self._far_zero_s: float | None = None

    def is_clear(self, start_s: float, end_s: float) -> bool:
        """Whether the link could surely carry a call in all that time."""
        settings = self._role.settings
        links = settings.timelines()
        lines = [line for name in (BOTTLENECK, self._role.name) for line in links.get(name, {}).values()]
        return not any(flow.start_s < end_s for flow in settings.cross_traffic) and all(
            shape.loss + shape.corrupt <= _CLEAR_LOSS * (not shape.burst)
            and shape.delay_s <= _CLEAR_DELAY_S
            and shape.capacity_bytes(a, b) >= _CLEAR_BPS * len(settings.clients) / 8 * (b - a)
            for line in lines
            for a, b, shape in line.steps(max(0.0, start_s), min(end_s, settings.duration_s))
        )

    def check(self, now_s: float) -> None:
        """Call it often. Raises SpoiltError if the run is invalid, and another attempt will follow."""
        statistics, end_s = self.log.statistics, self._role.settings.duration_s
        self._load.sample(now_s, statistics.has_connected)
        self._role.give_up_on([*self._load.faults, *call_load.slow_sender(self._role.name, statistics.lately())])
        if self.log.area is None and not self.failure:
            patience_s = call_faults.PATIENCE_S if now_s < end_s else _LEAST_PATIENCE_S
            self.failure = call_faults.why_no_call(statistics, min(now_s, end_s), patience_s, self.is_clear)

    def faults(self) -> list[Problem]:
        """After the statistics."""
        name, streams = self._role.name, self.log.statistics.streams
        dropping = call_load.dropping_receiver(name, streams, self.log.pictures())
        harm = call_load.harm_of(self._load.hitches, self.log.freezes_s())
        return [*self._load.faults, *harm, *call_load.slow_sender(name, streams), *dropping]

    def write_statistics(self) -> list[Event]:
        """Gives what there is to remark on them."""
        role, own = self._role, self.log.statistics
        if role.settings.call_end and own.connections:
            ufrags = [connection.ufrag for connection in own.connections.values() if connection.ufrag]
            told = role.ask(SERVER_PAGE if role.settings.server.page else SERVER, {"ufrags": ufrags})
            self._far, self._far_zero_s = [Stream(*stream) for stream in told["streams"]], told["zero_s"]
            self._load.hitches += [call_load.Hitch(*hitch) for hitch in told["hitches"]]
        if own.streams or role.settings.server.row.call:
            files = role.job.folder.host(role.name, create=True)
            files.write_call(seconds_of(own.streams, self._far))
            files.write_received([], receptions_of(own.streams, self._far, self._far_zero_s or 0.0))
        others = {address: name for name, address in role.topology.addresses.items() if name != role.name}
        peers = call_faults.bypasses(own.streams, others)
        return [call_faults.bypassed(role.settings, peer) for peer in peers]

    def write_events(self, more: Sequence[Event], waited_for: str = "") -> None:
        """After the statistics. `waited_for` is what held up a call that was never set up."""
        role, end_s = self._role, self._role.settings.duration_s
        *events, end = self.log.finish(self._far, self._far_zero_s, self._source())
        if self.log.area is None:
            events.append(self.failure or self._why_blank(end_s, waited_for))
        elif failure := self._why_stopped(end_s):
            events.append(failure)
        elif since := call_faults.silent_from(self.log.statistics.streams, end_s, _LEAST_PATIENCE_S, self.is_clear):
            text = f"from second {since} no video came on a clear link; see the sender"
            events.append(Notice(end_s, text, "sender_stopped"))
        role.job.folder.host(role.name, create=True).write_stills(self.log.stills)
        role.write_events([*sorted([*events, *more], key=lambda event: event.time_s), end])

    def _source(self) -> Offer | None:
        settings = self._role.settings
        if settings.serves:
            top = settings.ladder[0]
            return Offer(self._start_s, 0, top.bitrate_bps / 1000, *top.size or (0, 0), top.fps or 0.0, "")
        sources = (stream.now for stream in self._far if stream.type == SENT and "sourceWidth" in stream.now)
        if not (best := max(sources, key=lambda now: now["sourceWidth"], default=None)):
            return None
        return Offer(
            self._start_s, 0, 0.0, int(best["sourceWidth"]), int(best["sourceHeight"]), best.get("dueFps", 0), ""
        )

    def _why_stopped(self, end_s: float) -> Failure | None:
        """A failure holds from just after the last frame."""
        last_s = round(min(end_s, self.log.pictures()[-1].time_s + 0.001), 6)
        if self.failure and self.failure.time_s >= last_s:
            return replace(self.failure, time_s=min(end_s, self.failure.time_s))
        return call_faults.why_stopped(self.log.statistics, last_s, end_s, _LEAST_PATIENCE_S, self.is_clear)

    def _why_blank(self, end_s: float, waited_for: str) -> Failure | Diagnosis:
        video = [s for s in self.log.statistics.streams if s.type == RECEIVED and s.kind == "video"]
        if total(video, "framesDecoded") > 2:
            cause = "the call's pictures were decoded, and no video element showed them"
            return Failure(end_s, "not_shown", cause, False)
        if total(video, "packetsReceived"):
            cause = "video came, and no picture of it could be decoded"
            if total(video, "packetsLost") or not self.is_clear(self._start_s, end_s):
                return Diagnosis(end_s, "not_decoded", cause)
            hint = "check that the stream has key pictures, and is of a profile that Chromium has"
            return Failure(end_s, "decode_error", f"{cause} ({hint})", False)
        connected = any(call.connected_s < end_s for call in self.log.statistics.connections.values())
        what = waited_for or ("its first picture" if connected else "ICE to connect")
        return Diagnosis(end_s, "still_waiting", f"the call never played: it was still waiting for {what}")
