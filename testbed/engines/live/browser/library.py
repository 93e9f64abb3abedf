"""A web player's code. We never ship it: npm fetches it, or the user names a copy."""

import hashlib
import os
import re
import shutil
import subprocess
import tarfile
from dataclasses import dataclass
from pathlib import Path

from testbed.engines.live.browser import chromium
from testbed.errors import MachineError
from testbed.media import cache
from testbed.redaction import printable

# By default npm waits 10 s and then 60 s before it tries again, and five minutes for an answer.
_NPM_OPTIONS = (
    "--ignore-scripts",
    "--loglevel=error",
    "--no-update-notifier",
    "--fetch-retries=1",
    "--fetch-retry-mintimeout=500",
    "--fetch-retry-maxtimeout=500",
    "--fetch-timeout=10000",
)
_NPM_PREFIX = re.compile(r"^npm (error|ERR!)")
_TIMEOUT_S = 300


@dataclass(frozen=True, slots=True)
class Library:
    """`player` is the name of its row. `member` is the script's path in the package, and `sha256` its hash."""

    player: str
    title: str
    package: str
    version: str
    member: str
    sha256: str

    def find(self, fetch: bool) -> str:
        browser = chromium.find(fetch)
        if fetch or os.environ.get(self._variable) or self._cached.exists():
            return f"{browser}, and {self.script()}"
        if not shutil.which("npm"):
            raise MachineError(f"there is no npm to fetch {self.title} with", self._mend)
        return f"{browser}; npm will fetch {self.title} {self.version} on first use"

    def script(self) -> Path:
        if given := os.environ.get(self._variable):
            if not Path(given).is_file():
                raise MachineError(f"{self._variable} names no file", self._mend, given)
            return Path(given).absolute()
        cache.make_once(self._cached.parent, self._cached.exists, self._fetch)
        return self._cached

    @property
    def _variable(self) -> str:
        return f"TESTBED_{self.player.upper()}"

    @property
    def _cached(self) -> Path:
        return cache.cache_folder() / self.player / self.version / Path(self.member).name

    @property
    def _mend(self) -> str:
        return f"on Debian, run: sudo apt install npm (or set {self._variable} to a copy of its {self.member})"

    @property
    def _network_hint(self) -> str:
        copy = f"set {self._variable} to a copy of its {self.member}"
        return f"check the network, and npm's registry and proxy settings; or {copy}"

    def _fetch(self, unfinished: Path) -> None:
        packed = self._pack(unfinished)
        try:
            with tarfile.open(packed) as archive:
                member = archive.extractfile(f"package/{self.member}")
                data = member.read() if member else b""
        except (tarfile.TarError, KeyError, EOFError):
            data = b""
        if hashlib.sha256(data).hexdigest() != self.sha256:
            raise MachineError(f"what npm fetched is not {self.title} {self.version}", self._network_hint)
        packed.unlink()
        (unfinished / self._cached.name).write_bytes(data)

    def _pack(self, folder: Path) -> Path:
        """Have npm fetch the package's archive into the folder. Raises MachineError with npm's own message."""
        failure = f"npm cannot fetch {self.title} {self.version}"
        words = ["npm", "pack", *_NPM_OPTIONS, f"{self.package}@{self.version}"]
        try:
            done = subprocess.run(
                words, cwd=folder, capture_output=True, text=True, errors="replace", timeout=_TIMEOUT_S, check=False
            )
        except FileNotFoundError:
            raise MachineError(f"there is no npm to fetch {self.title} with", self._mend) from None
        except OSError as error:
            raise MachineError(f"{failure}: {error.strerror}", self._mend) from None
        except subprocess.TimeoutExpired:
            raise MachineError(f"{failure}: it did not finish in {_TIMEOUT_S} s", self._network_hint) from None
        packed = next(folder.glob("*.tgz"), None)
        if done.returncode or not packed:
            message = _npm_message(done.stderr) or f"it ended with status {done.returncode}"
            raise MachineError(f"{failure}: {message}", self._network_hint)
        return packed


def _npm_message(stderr: str) -> str:
    """The first line that gives the cause in words."""
    for line in stderr.splitlines():
        text = _NPM_PREFIX.sub("", line).strip()
        if text and not text.startswith(("code ", "syscall ", "errno ")):
            return printable(text, 300)
    return ""
