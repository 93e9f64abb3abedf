"""Finds this machine's Chromium, and checks that it starts with its sandbox."""

import os
import re
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

from testbed import extras
from testbed.errors import InputError, MachineError
from testbed.redaction import printable

PROGRAM_VARIABLE = "TESTBED_CHROMIUM"
SANDBOX_VARIABLE = "TESTBED_CHROMIUM_SANDBOX"
# Even without a window Chromium loads its address bar's pages, which is half of what its start costs.
UNWANTED_FEATURES = "WebUIOmniboxPopup,WebUIOmniboxAimPopup"
# Chromium has no sandbox for root, and inside a run every user is root. In this namespace it has the same user's
# files, another id, and none of root's capabilities.
NOT_AS_ROOT = ("unshare", "--user", "--map-user=65534", "--map-group=65534")
_AS_IN_A_RUN = ("unshare", "--user", "--map-root-user", "--net")
_NAMES = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
_SANDBOXED = "You are adequately sandboxed"
_START_TIMEOUT_S = 60
_SCRIPT_HEAD_BYTES = 1 << 16
_LOG_PREFIX = re.compile(r"^\[[\d:/.]+:(?=[A-Z]+:)([A-Z]+):[^\]]*\] *")
# A healthy Chromium writes these too, and the stack trace of a crash names no cause.
_NOISE = re.compile(r":dbus/|:bus\.cc|:object_proxy\.cc|cpufreq|unexpected operator|^#\d+ 0x|^ +\w+: [0-9a-f]{16}")
_MOST_LINES = 3
_INSTALL = f"on Debian, run: sudo apt install chromium; or set {PROGRAM_VARIABLE} to the path of Chromium or Chrome"


def program() -> str:
    """The path of the browser. Raises MachineError if there is none that a run can use."""
    extras.require("browser")
    if given := os.environ.get(PROGRAM_VARIABLE):
        path = shutil.which(Path(given).expanduser())
        if not path:
            raise MachineError(f"{PROGRAM_VARIABLE} names no program", "correct it, or unset it", given)
        found = [str(Path(path).absolute())]
    else:
        found = _on_the_path()
    if not found:
        raise MachineError("a web player or a call needs Chromium", _INSTALL)
    for path in found:
        if not _is_snap(Path(path)):
            return path
    hint = f"install Google Chrome's .deb or a Chromium that is no snap; {PROGRAM_VARIABLE} can name its path"
    raise MachineError(f"{found[0]} is a snap, which cannot start inside a run's namespaces", hint)


def is_sandbox_wanted() -> bool:
    """False if the user has turned the sandbox off. Only the environment can, so a scenario from elsewhere cannot."""
    value = os.environ.get(SANDBOX_VARIABLE) or "on"
    if value.lower() not in ("on", "off"):
        raise InputError(f"{SANDBOX_VARIABLE} is '{printable(value, 40)}'", "set it to on or off")
    return value.lower() == "on"


def check_sandbox(fetch: bool) -> str:
    """Start the browser, and say how it is sandboxed. Raises MachineError if it may not open third-party content."""
    path = program()
    if not is_sandbox_wanted():
        _check_start(path)
        return f"{path} starts; its sandbox is off, as {SANDBOX_VARIABLE} says"
    _check_sandboxed_start(path)
    return f"{path} starts, and its sandbox is on"


def last_words(lines: Iterable[str]) -> str:
    """The lines of a browser's standard error that say why it did not start."""
    lines = [line for line in lines if line.strip() and not _NOISE.search(line)]
    fatal = [line for line in lines if ":FATAL:" in line]
    chosen = (fatal or lines)[-_MOST_LINES:]
    return "; ".join(printable(_LOG_PREFIX.sub("", line), 400) for line in chosen)


def start_failure(path: str, message: str) -> MachineError:
    hint = f"repair it, or set {PROGRAM_VARIABLE} to the path of another Chromium or Chrome"
    return MachineError(f"{path} does not start: {message}", hint)


def _on_the_path() -> list[str]:
    """Every browser, since a snap may come before another of the same name."""
    found = []
    for name in _NAMES:
        for folder in os.get_exec_path():
            if path := shutil.which(name, path=folder):
                found.append(path)
    return found


def _is_snap(path: Path) -> bool:
    """A snap's command is a link to `snap`. Ubuntu's `chromium-browser` is a script that runs such a command."""
    target = path.resolve()
    if target.name == "snap" or target.is_relative_to("/snap"):
        return True
    try:
        with target.open("rb") as file:
            head = file.read(_SCRIPT_HEAD_BYTES)
    except OSError:
        return False
    return head.startswith(b"#!") and bool(re.search(rb"(?m)^[^#\n]*(/snap/bin/|\bsnap run )", head))


@cache
def _check_start(path: str) -> None:
    _sandbox_page(path, sandbox=False)


@cache
def _check_sandboxed_start(path: str) -> None:
    try:
        page = _sandbox_page(path, sandbox=True)
    except _StartError as error:
        _check_start(path)
        cause = f"Chromium's sandbox cannot start: {error.message}"
        fix = "install util-linux 2.35 or later, and allow nested user namespaces (sysctl user.max_user_namespaces)"
    else:
        if _SANDBOXED in page:
            return
        cause = f"{path} does not report its sandbox on at chrome://sandbox"
        fix = "take --no-sandbox out of its wrapper script and /etc/chromium.d, or update it"
    hint = f"{fix}; or, for pages and streams that you trust, set {SANDBOX_VARIABLE}=off"
    raise MachineError(f"{cause}; without it, third-party pages and streams are refused", hint)


class _StartError(MachineError):
    def __init__(self, path: str, message: str) -> None:
        failure = start_failure(path, message)
        super().__init__(failure.cause, failure.mend)
        self.message = message


def _sandbox_page(path: str, sandbox: bool) -> str:
    """The HTML of chrome://sandbox, from a browser that reaches no network.

    The sandbox is nested as in a run, if this machine has namespaces. A lab's host needs none.
    """
    prefix = list(_AS_IN_A_RUN) if sandbox and _can_unshare() else []
    if sandbox and (prefix or os.geteuid() == 0):
        prefix += NOT_AS_ROOT
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        flags = [
            "--headless",
            "--disable-gpu",
            "--disable-background-networking",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND",
            "--disable-dev-shm-usage",
            "--no-first-run",
            "--password-store=basic",
            f"--disable-features={UNWANTED_FEATURES}",
            f"--user-data-dir={home}",
            "--allow-chrome-scheme-url",
            "--dump-dom",
        ]
        if not sandbox:
            flags.append("--no-sandbox")
        environment = os.environ | dict.fromkeys(("HOME", "XDG_CONFIG_HOME", "XDG_CACHE_HOME"), home)
        return _output_of(path, [*prefix, path, *flags, "chrome://sandbox"], environment)


def _output_of(path: str, command: list[str], environment: dict[str, str]) -> str:
    try:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=environment,
            text=True,
            errors="replace",
            process_group=0,
        )
    except OSError as error:
        raise _StartError(path, f"cannot run {command[0]}: {error.strerror}") from None
    with process:
        try:
            output, errors = process.communicate(timeout=_START_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            raise _StartError(path, f"it shows no page in {_START_TIMEOUT_S} s") from None
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    if process.returncode or not output:
        raise _StartError(path, last_words(errors.splitlines()) or f"it ended with status {process.returncode}")
    return output


def _can_unshare() -> bool:
    if not shutil.which(_AS_IN_A_RUN[0]):
        return False
    return subprocess.run([*_AS_IN_A_RUN, "true"], capture_output=True, check=False).returncode == 0
