"""Finds Chromium and dash.js. dash.js is never shipped: npm fetches it into the cache, or the user names a copy."""

import hashlib
import os
import shutil
import subprocess
import tarfile
from pathlib import Path

from testbed import extras
from testbed.errors import MachineError
from testbed.media import cache

WATCH_SCRIPT = Path(__file__).parents[3] / "streaming/http/watch.js"
DASHJS_VERSION = "5.1.1"
_DASHJS_SHA256 = "8214ba5e1430383bbbd9bdf89a3841355fbeb748768e145b1e03c3fcddc38ce9"
_MEMBER = "package/dist/modern/umd/dash.all.min.js"
_MEND = (
    "on Debian, run: sudo apt install npm (or set TESTBED_DASHJS to a copy of dash.all.min.js, the modern UMD build)"
)
_BROWSERS = ("chromium", "chromium-browser", "google-chrome")


def find_chromium() -> str:
    extras.require("browser")
    if not (path := next(filter(None, map(shutil.which, _BROWSERS)), None)):
        raise MachineError("the player dashjs needs Chromium", "on Debian, run: sudo apt install chromium")
    return path


def find_dashjs() -> Path:
    if given := os.environ.get("TESTBED_DASHJS"):
        if not Path(given).is_file():
            raise MachineError("TESTBED_DASHJS names no file", _MEND, given)
        return Path(given).absolute()
    script = _cached_script()

    def fetch(unfinished: Path) -> None:
        words = ["npm", "pack", "--ignore-scripts", "--silent", f"dashjs@{DASHJS_VERSION}"]
        try:
            subprocess.run(words, cwd=unfinished, capture_output=True, check=True, timeout=300)
            with tarfile.open(packed := next(unfinished.glob("*.tgz"))) as archive:
                data = member.read() if (member := archive.extractfile(_MEMBER)) else b""
        except (OSError, subprocess.SubprocessError, tarfile.TarError, KeyError, StopIteration) as error:
            raise MachineError(f"cannot fetch dash.js {DASHJS_VERSION}: {error}", _MEND) from None
        if hashlib.sha256(data).hexdigest() != _DASHJS_SHA256:
            raise MachineError(f"what npm fetched is not dash.js {DASHJS_VERSION}", _MEND)
        packed.unlink()
        (unfinished / script.name).write_bytes(data)

    cache.make_once(script.parent, script.exists, fetch)
    return script


def describe() -> str:
    """What the player would use. Nothing is fetched."""
    chromium = find_chromium()
    if os.environ.get("TESTBED_DASHJS") or _cached_script().exists():
        return f"{chromium}, and {find_dashjs()}"
    if not shutil.which("npm"):
        raise MachineError("there is no npm to fetch dash.js with", _MEND)
    return f"{chromium}; npm will fetch dash.js {DASHJS_VERSION} on first use"


def _cached_script() -> Path:
    return cache.cache_folder() / "dashjs" / DASHJS_VERSION / "dash.all.min.js"
