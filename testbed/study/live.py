"""One live trial: a run of its own, in which a relay stands in for the player and a subject's browser plays."""

import json
import os
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

from testbed.assessment import scoring
from testbed.assessment.feedback import vsqm_message
from testbed.assessment.viewing import Viewing
from testbed.engines.job import Job
from testbed.engines.live.conductor import Part, cast
from testbed.engines.live.local_host import LocalHost
from testbed.engines.live.players import dashjs
from testbed.engines.live.roles.relay import AGENT, DONE, REQUESTS
from testbed.engines.record import conclude
from testbed.quality.playback import Playback
from testbed.results.events import Start, State, Switch, event_line
from testbed.results.playbacks import playback_from, playback_json
from testbed.results.run import RunFolder, RunRecord
from testbed.scenario.plan import Condition, RunPlan
from testbed.scenario.protocols import PROTOCOLS
from testbed.streaming.session_states import SessionState
from testbed.streaming.watching.player_log import PlayerLog
from testbed.study import validity
from testbed.study.loading import Stimulus
from testbed.study.stimuli import Facts
from testbed.study.validity import Fault, PageRecord, Transfer
from testbed.study.watched import Watched, amount_watched, with_vmaf

# What a subject's browser plays with.
_PLAYER, page_scripts = "dashjs", dashjs.PAGE.scripts
_VIEWER, _START = "viewer", Start(0.0, "")
_MAX_EVENTS = 200_000
# The last note may be the video's end, which must lie within the session.
_LAST_NOTE_S = 1e-6


def scenario_of(stimulus: Stimulus, made: Facts, package: Path, screen: str, seed: int = 1) -> dict[str, Any]:
    """A clip that has not ended after five times its length, and a minute, is ended there."""
    server = {"protocol": "dash", "folder": str(package), "manifest": PROTOCOLS["dash"].manifest}
    times = {"duration": f"{5 * made['duration_s'] + 60:.0f}s", "seed": str(seed)}
    return {
        "name": "trial",
        **times,
        "server": server,
        "clients": [{"player": _PLAYER, "feedback": "none", "screen": screen}],
        **stimulus.network,
    }


class LiveTrial:
    """Its link's time 0 is when it is made. `socket_path` leads through the relay to the origin.

    `made` describes the stimulus. Whoever relays the browser's requests adds each to `transfers`.
    """

    def __init__(self, host: LocalHost, engine: str, data: dict[str, Any], made: Facts, folder: Path) -> None:
        self.transfers: list[Transfer] = []
        self._made = made
        self._notes_taken = 0
        self._lowered_s: list[float] = []
        folder.mkdir(parents=True, exist_ok=True)
        self._job = job = Job(RunPlan(Condition("trial", {}, data, str(folder)), 1), engine, RunFolder(folder), ())
        self._log: PlayerLog | None = None
        self._now_s = 0.0
        with ExitStack() as stack:
            # A socket's path may be only 107 bytes long.
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            self._place = f"/proc/self/fd/{descriptor}"
            self._conductor = stack.enter_context(
                host.conducting(job, cast(job.plan.settings) | {_VIEWER: Part(AGENT, _VIEWER)})
            )
            self._stack = stack.pop_all()
        self.socket_path = f"{self._place}/{REQUESTS}"
        self._opened_s = time.monotonic()

    @property
    def link_time_s(self) -> float:
        return time.monotonic() - self._opened_s

    @property
    def over(self) -> bool:
        if self._now_s >= self._job.plan.settings.duration_s:
            return True
        return bool(self._log and (self._log.ended_s <= self._now_s or self._log.has_failed(self._now_s)))

    def note(self, notes: list[dict[str, Any]], first: int) -> None:
        """Takes the browser's notes from number `first` on, and skips those that it has. Note 0 is of pressing play."""
        if not 0 <= first <= self._notes_taken:
            raise ValueError("notes are missing")
        for said in notes[self._notes_taken - first :]:
            self._notes_taken += 1
            self._log = self._log or dashjs.PAGE.log(_START, self._job.plan.settings.duration_s, float(said["at"]))
            if self._log.note_count >= _MAX_EVENTS:
                continue
            time_s = self._log.note(said)
            self._now_s = max(self._now_s, time_s)
            if said["kind"] == "asked" and self._log.rate_bps < max(self._log.rates_bps, default=0.0):
                self._lowered_s.append(time_s)

    def stars(self) -> float | None:
        if not self._log:
            return None
        message = vsqm_message(self._job.plan.settings, self._log.events(self._now_s), self._now_s, 0.0, ())
        return message and message["mos"]  # type: ignore[return-value]

    def finish(self, page: PageRecord | None) -> Watched:
        """Ends the run, stores it, and judges it together with the page's record of an uninterrupted play."""
        with self._stack:
            with suppress(OSError), socket.socket(socket.AF_UNIX) as bell:
                bell.connect(f"{self._place}/{DONE}")
            evidence = self._conductor.finish()
        log, files = self._log or dashjs.PAGE.log(_START, 0.0, 0.0), self._job.folder.host(_VIEWER, create=True)
        events = log.finish(self._now_s + _LAST_NOTE_S)
        files.events.write_text("".join(map(event_line, events)), encoding="utf-8")
        record = conclude(self._job, evidence)
        self._job.folder.write_record(replace(record, settings=self._job.plan.condition.data))
        found, down = record.clients[_VIEWER], [w for w in record.windows if w["direction"] == "down" and w["packets"]]
        packets, delays_ms = sum(w["packets"] for w in down), [w["delay_ms"] for w in down if w["delay_ms"] is not None]
        settings = self._job.plan.settings
        viewing = scoring.replay(settings, settings.clients[0], files)
        playback = self._graded(playback_from(json.loads(files.playback.read_text(encoding="utf-8"))), viewing)
        has_ended = log.ended_s <= self._now_s
        facts = {
            **amount_watched(playback, playback.length_s if has_ended else self._made["duration_s"]),
            **{
                name: found.get(name)
                for name in ("startup_s", "freezes", "frozen_s", "bitrate_kbps", "switches", "dropped_frames")
            },
            "rung_kbps": next((event.bitrate_kbps for event in reversed(events) if isinstance(event, Switch)), None),
            "playback": playback_json(playback),
            "link_kbps": found.get("throughput_kbps"),
            "link_delay_ms": fmean(delays_ms) if delays_ms else None,
            "link_loss_pct": 100 * sum(w["lost"] for w in down) / packets if packets else None,
            "link_valid": not record.problems,
            "problems": "; ".join(record.problems),
            "device_hiccups": sum(isinstance(event, State) and event.cause == "buffered" for event in events),
            "run": self._job.folder.path.name,
        }
        return Watched(facts, tuple(self._faults(page, record, viewing)) if page else ())

    def _graded(self, playback: Playback, viewing: Viewing) -> Playback:
        """The playback with each segment's VMAF, as a prepared clip has it. The run took the package for external."""
        series = self._made.get("vmaf_series")
        if not series:
            return playback
        segments = []
        for segment, place in zip(playback.segments, viewing.places, strict=True):
            segments.append(with_vmaf(segment, series[place.step], place.media_s, self._made["duration_s"]))
        return replace(playback, segments=tuple(segments))

    def _faults(self, page: PageRecord, record: RunRecord, viewing: Viewing) -> Iterator[Fault]:
        if not self._log:
            yield Fault("not_shown", "the player never started")
        if record.problems:
            yield Fault("link", "; ".join(record.problems))
        if (outcome := record.outcome(_VIEWER)) and outcome.is_unexplained:
            yield Fault("player", outcome.cause)
        yield from validity.jump_faults(page, is_streamed=True)
        # The element's own count includes the frames that it skips to catch up with the audio after a stall.
        if any(notice.kind == "dropped_frames" for notice in viewing.notices):
            yield Fault("dropped_frames", "the device dropped many frames while it had the media")
        waits = []
        device_stalls_s = 0.0
        for spell in viewing.spells:
            if spell.state in (SessionState.PLAYING, SessionState.ENDED):
                continue
            waits.append((spell.start_s, spell.end_s))
            if spell.state is SessionState.STALLED and spell.cause == "buffered":
                device_stalls_s += spell.length_s
        yield from validity.stall_faults(device_stalls_s)
        yield from validity.network_faults(page, self.transfers, waits, self._lowered_s)
        unseen_s = [start_s for start_s, _ in record.impaired_s if self._now_s < start_s < self._made["duration_s"]]
        if page.stop == validity.RATED and unseen_s:
            text = f"the subject stopped at {self._now_s:.1f} s, before the impairment at {unseen_s[0]:g} s"
            yield Fault(validity.RATED_EARLY, text)

    def abandon(self) -> None:
        self._stack.close()
