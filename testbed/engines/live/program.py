"""A user's own program, from its start to its report."""

import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress

from testbed import redaction
from testbed.engines.live.channel import Message
from testbed.engines.live.roles.role import Role
from testbed.errors import Error
from testbed.network import namespaces
from testbed.redaction import last_lines, printable
from testbed.results.problems import Problem

# An interrupt first, since tools such as ping and iperf3 answer it with their totals.
_STOP_STEPS = ((signal.SIGINT, 3.0), (signal.SIGTERM, 2.0), (signal.SIGKILL, 10.0))
_MOST_QUOTED = 300


class Program:
    """With `as_user` it does not take itself for root, as all in a run's user namespace otherwise do."""

    def __init__(
        self, role: Role, command: Sequence[str], environment: Mapping[str, str] | None = None, as_user: bool = False
    ) -> None:
        self._words = [role.fill(word, role.url) for word in command]
        self.name = self._words[0]
        redaction.PROCESS.add_environment(role.environment)
        self._files = role.job.folder.host(role.name, create=True)
        with self._files.stdout.open("wb") as stdout, self._files.stderr.open("wb") as stderr:
            try:
                self.process = subprocess.Popen(
                    self._words,
                    stdin=subprocess.DEVNULL,
                    stdout=stdout,
                    stderr=stderr,
                    cwd=role.job.plan.condition.folder,
                    env=environment or role.environment,
                    start_new_session=True,
                    preexec_fn=namespaces.give_up_root if as_user else None,
                )
            except OSError as error:
                raise Error(f"cannot run {self.name}: {error.strerror}") from None

    def stop(self) -> None:
        for number, patience_s in _STOP_STEPS:
            if self.process.poll() is None:
                with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                    os.killpg(self.process.pid, number)
                    self.process.wait(patience_s)

    def report(self, ended_s: float, exit_ok: Sequence[int]) -> Message:
        """A program that had to be stopped has not failed, whatever its status."""
        stopped = self.process.poll() is None
        self.stop()
        status = self.process.returncode
        command = {"command": self._words, "exit_status": status, "stopped": stopped, "ended_s": round(ended_s, 3)}
        command["cpu_s"] = round(os.times().children_user + os.times().children_system, 3)
        if stopped or status in exit_ok:
            return {"command": command}
        failure = Problem("command_failed", f"{self.name} ended with status {status}{self.last_words()}")
        return {"command": command, "failure": failure}

    def last_words(self) -> str:
        """The last line of its errors, or else of its output, after a colon."""
        for path in (self._files.stderr, self._files.stdout):
            with path.open("rb") as file:
                lines = last_lines(file)
            if lines:
                redaction.PROCESS.learn("\n".join(lines))
                return f": {printable(lines[-1], _MOST_QUOTED)}"
        return ""
