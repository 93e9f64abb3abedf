"""The agent that measures GStreamer as a player."""

import json
import os
import select
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TextIO

from testbed.engines.live.channel import ClosedError, Message
from testbed.engines.live.roles.role import Role
from testbed.errors import Error, MachineError
from testbed.network.clock import Clock
from testbed.results.events import event_line
from testbed.streaming.player.gstreamer_log import SinkLog
from testbed.streaming.player.route import Route
from testbed.streaming.player.session import without_login

_PIPELINE = str(Path(__file__).with_name("gstreamer_pipeline.py"))
_PACKAGES = "python3-gi gir1.2-gstreamer-1.0 gstreamer1.0-plugins-good gstreamer1.0-libav"
_PATIENCE_S = 60.0


@cache
def find_python() -> str:
    """One that has GStreamer's bindings, which is usually the system's. Raises MachineError."""
    said = ""
    for python in filter(os.path.exists, ("/usr/bin/python3", sys.executable)):
        done = subprocess.run([python, "-I", _PIPELINE, "check"], capture_output=True, text=True)
        if not done.returncode:
            return python
        said = said or done.stderr.strip().rpartition("\n")[2]
    raise MachineError(f"the player gstreamer cannot start: {said}", f"on Debian, run: sudo apt install {_PACKAGES}")


def find(fetch: bool) -> str:
    return f"{find_python()} has its bindings"


def run(role: Role) -> Message:
    client, end_s = role.client, role.settings.duration_s
    files = role.job.folder.host(client.name, create=True)
    settings = {"url": role.url, "buffer_s": client.buffer_s, "transport": client.transport, "on_loss": client.on_loss}
    words, pipe = [find_python(), "-I", _PIPELINE], subprocess.PIPE
    with (
        files.stderr.open("wb") as errors,
        files.events.open("w", encoding="utf-8") as file,
        subprocess.Popen(words, stdin=pipe, stdout=pipe, stderr=errors, bufsize=0, env=role.environment) as process,
    ):
        try:
            pipeline = _Pipeline(process, role.channel.fileno())
            pipeline.tell(json.dumps(settings))
            version = next(pipeline.lines(_PATIENCE_S))["version"]
            clock = role.start()
            pipeline.tell("play")
            log = SinkLog(role.settings.fluidity, client, without_login(role.url))
            try:
                _watch(role, clock, pipeline, log, file)
                totals = pipeline.totals()
            except _EndedError:
                log.crashed(min(end_s, clock.now()), process.wait())
                totals = {"pushed": 0, "lost": 0, "late": 0}
            unseen = 0
            if client.transport == "udp" and log.ended_s > end_s and "arrivals" in totals:
                unseen = _unseen_loss(
                    Route(role.settings, client), totals["arrivals"], totals["lost"], clock.zero_s, end_s
                )
            log.finish(end_s, totals["pushed"], totals["lost"], totals["late"], unseen)
            file.writelines(map(event_line, log.take()))
        finally:
            process.kill()
    return {"program": version}


def _watch(role: Role, clock: Clock, pipeline: "_Pipeline", log: SinkLog, file: TextIO) -> None:
    end_s = role.settings.duration_s
    while (now_s := clock.now()) < min(end_s, log.ended_s):
        for said in pipeline.lines(min(1.0, end_s - now_s)):
            time_s = said.pop("at_s") - clock.zero_s
            if said["kind"] == "tick":
                role.lateness.timer(said["due_s"] - clock.zero_s, time_s)
            if time_s < end_s and (score := log.note(time_s, said)) is not None:
                pipeline.tell(f"{score:.3f}")
        file.writelines(map(event_line, log.take()))


def _unseen_loss(route: Route, arrivals: dict[str, float], lost: int, zero_s: float, end_s: float) -> int:
    if (span_s := arrivals.get("last_s", 0.0) - arrivals.get("first_s", 0.0)) <= 0:
        return 0
    rates = (arrivals["packets"] + lost) / span_s, arrivals["bytes"] * 8 / span_s
    return route.lost_at_end(arrivals["last_s"] - zero_s, end_s, *rates)


class _EndedError(Error):
    """The pipeline's process has ended. Before play was asked for, that fails the run."""


class _Pipeline:
    def __init__(self, process: subprocess.Popen[bytes], stop_fd: int) -> None:
        assert process.stdin and process.stdout
        self._input, self._output, self._stop_fd = process.stdin, process.stdout, stop_fd
        self._part = b""

    def tell(self, line: str) -> None:
        """If the process has ended, `lines` reports that."""
        with suppress(BrokenPipeError):
            self._input.write(f"{line}\n".encode())

    def lines(self, wait_s: float) -> Iterator[dict[str, Any]]:
        ready = select.select([self._output.fileno(), self._stop_fd], (), (), wait_s)[0]
        if self._stop_fd in ready:
            raise ClosedError("stopped")
        if ready:
            if not (data := self._output.read(65536)):
                raise _EndedError("GStreamer ended unexpectedly; see stderr.log")
            *lines, self._part = (self._part + data).split(b"\n")
            yield from map(json.loads, lines)
        elif wait_s >= _PATIENCE_S:
            raise Error("GStreamer does not answer")

    def totals(self) -> dict[str, Any]:
        self._input.close()
        while True:
            for said in self.lines(_PATIENCE_S):
                if said["kind"] == "totals":
                    return said
