"""One live trial: a run of its own, in which a relay stands in for the player and a subject's browser plays."""

import json
import os
import socket
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

from testbed.assessment.feedback import vsqm_message
from testbed.engines.job import Job
from testbed.engines.live.conductor import Part, cast
from testbed.engines.live.local_host import LocalHost
from testbed.engines.live.players import dashjs
from testbed.engines.live.roles.relay import AGENT, DONE, REQUESTS
from testbed.engines.record import conclude
from testbed.results.events import Start, State, Switch, event_line
from testbed.results.run import RunFolder
from testbed.scenario.plan import Condition, RunPlan
from testbed.scenario.protocols import PROTOCOLS
from testbed.streaming.watching.player_log import PlayerLog
from testbed.study.loading import Stimulus
from testbed.study.stimuli import Facts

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
    """Its link's time 0 is when it is made. `socket_path` leads through the relay to the origin."""

    def __init__(self, host: LocalHost, engine: str, data: dict[str, Any], folder: Path) -> None:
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

    @property
    def over(self) -> bool:
        if self._now_s >= self._job.plan.settings.duration_s:
            return True
        return bool(self._log and (self._log.ended_s <= self._now_s or self._log.has_failed(self._now_s)))

    def note(self, notes: list[dict[str, Any]]) -> None:
        """From the browser, whose first note is of pressing play."""
        for said in notes:
            self._log = self._log or dashjs.PAGE.log(_START, self._job.plan.settings.duration_s, float(said["at"]))
            if self._log.note_count < _MAX_EVENTS:
                self._now_s = max(self._now_s, self._log.note(said))

    def stars(self) -> float | None:
        if not self._log:
            return None
        message = vsqm_message(self._job.plan.settings, self._log.events(self._now_s), self._now_s, 0.0, ())
        return message and message["mos"]  # type: ignore[return-value]

    def finish(self) -> Facts:
        """Ends the run, stores it, and gives what goes with the vote."""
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
        problems = list(record.problems)
        if (outcome := record.outcome(_VIEWER)) and outcome.is_unexplained:
            # The subject did not see the condition that the vote names.
            problems.append(outcome.cause)
        return {
            **{
                name: found.get(name)
                for name in ("startup_s", "freezes", "frozen_s", "bitrate_kbps", "switches", "dropped_frames")
            },
            "rung_kbps": next((event.bitrate_kbps for event in reversed(events) if isinstance(event, Switch)), None),
            "playback": json.loads(files.playback.read_text(encoding="utf-8")),
            "link_kbps": found.get("throughput_kbps"),
            "link_delay_ms": fmean(delays_ms) if delays_ms else None,
            "link_loss_pct": 100 * sum(w["lost"] for w in down) / packets if packets else None,
            "link_valid": not problems,
            "problems": "; ".join(problems),
            "device_hiccups": sum(isinstance(event, State) and event.cause == "buffered" for event in events),
            "run": self._job.folder.path.name,
        }

    def abandon(self) -> None:
        self._stack.close()
