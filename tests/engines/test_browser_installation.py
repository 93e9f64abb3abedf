"""Finding Chromium and the web players, and what is said when that fails."""

import os
import socket
import subprocess
import time

import pytest
import yaml

from testbed.engines.live.browser import installation, own_page
from testbed.engines.live.players import hlsjs
from testbed.errors import InputError, MachineError
from tests.support import ROOT, need

# The end of Ubuntu's /usr/bin/chromium-browser.
UBUNTU_WRAPPER = """#!/bin/sh
if ! [ -x /snap/bin/chromium ]; then
    echo "Command '$0' requires the chromium snap to be installed." >&2
    exit 1
fi
exec /snap/bin/chromium "$@"
"""
SANDBOXED = "#!/bin/sh\necho '<p id=\"evaluation\">You are adequately sandboxed.</p>'\n"
BROKEN = "#!/bin/sh\necho 'chrome: error while loading shared libraries: libnss3.so' >&2\nexit 127\n"


def script(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)
    return str(path)


@pytest.fixture
def snaps(tmp_path, monkeypatch):
    """A PATH with Ubuntu's two ways to its snap, and no other browser."""
    script(tmp_path / "bin/chromium-browser", UBUNTU_WRAPPER)
    (tmp_path / "bin/chromium").symlink_to(script(tmp_path / "bin/snap", "#!/bin/sh\n"))
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{tmp_path}/later")
    monkeypatch.delenv("TESTBED_CHROMIUM", raising=False)


@pytest.mark.parametrize("name", ["bin/google-chrome", "later/chromium"])
def test_a_snap_is_skipped_for_a_working_browser(snaps, tmp_path, name):
    browser = script(tmp_path / name, SANDBOXED)
    assert installation.program() == browser


def test_a_snap_alone_is_named(snaps):
    with pytest.raises(MachineError, match=r"bin/chromium is a snap"):
        installation.program()


def test_the_variable_names_the_browser(snaps, tmp_path, monkeypatch):
    script(tmp_path / "bin/google-chrome", SANDBOXED)
    monkeypatch.setenv("TESTBED_CHROMIUM", script(tmp_path / "own/chrome", SANDBOXED))
    assert installation.program() == f"{tmp_path}/own/chrome"
    monkeypatch.setenv("TESTBED_CHROMIUM", str(tmp_path / "none"))
    with pytest.raises(MachineError, match="TESTBED_CHROMIUM names no program"):
        installation.program()


def test_a_browser_that_does_not_start_is_quoted_and_its_sandbox_is_not_blamed(tmp_path, monkeypatch):
    monkeypatch.setenv("TESTBED_CHROMIUM", script(tmp_path / "chrome", BROKEN))
    with pytest.raises(MachineError, match="does not start: chrome: error while loading shared libraries") as raised:
        installation.check_sandbox(fetch=False)
    assert "SANDBOX" not in str(raised.value)


def test_the_sandbox_is_turned_off_only_by_the_word_off(monkeypatch):
    monkeypatch.setenv("TESTBED_CHROMIUM_SANDBOX", "of")
    with pytest.raises(InputError, match="set it to on or off"):
        installation.is_sandbox_wanted()


@pytest.mark.parametrize(
    ("url", "is_intercepted"),
    [
        ("http://cdn.test/a/1.ts", False),
        ("https://cdn.test/1.ts", True),
        ("http://cdn.test:81/1.ts", True),
        ("http://cdn.test.example/1.ts", True),
        ("http://[::1]/1.ts", True),
    ],
)
def test_only_other_origins_are_intercepted(url, is_intercepted):
    prefixes = tuple(pattern.removesuffix("*") for pattern in own_page.patterns_outside("http://cdn.test/"))
    assert url.startswith(prefixes) == is_intercepted


@pytest.mark.peers
def test_npm_without_its_registry_gives_the_cause_soon(tmp_path, monkeypatch):
    need("npm", "chromium")
    for name in [name for name in os.environ if name.lower().endswith("_proxy") or name.lower().startswith("npm_")]:
        monkeypatch.delenv(name)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("npm_config_registry", f"http://127.0.0.1:{closed.getsockname()[1]}/")
        monkeypatch.setenv("HOME", str(tmp_path))
        monkeypatch.setenv("TESTBED_CACHE", str(tmp_path))
        began_s = time.monotonic()
        with pytest.raises(MachineError, match=r"npm cannot fetch hls\.js .*ECONNREFUSED") as raised:
            hlsjs.find(fetch=True)
    # npm's own back-off takes 70 s.
    assert time.monotonic() - began_s < 30
    assert "install npm" not in str(raised.value)


def test_the_pipeline_needs_nothing_that_a_fork_lacks():
    text = (ROOT / "scenarios/start/pipeline.yml").read_text()
    assert "vars." not in text
    assert "secrets." not in text
    job = yaml.safe_load(text)["jobs"]["mos"]
    # With no PATH, the step could not install anything if it went on.
    words = ["/bin/sh", "-ec", job["steps"][0]["run"]]
    unfilled = subprocess.run(words, env=job["env"] | {"PATH": "/nonexistent"}, capture_output=True, text=True)
    assert unfilled.returncode == 1
    assert "Fill in QOE_TESTBED" in unfilled.stdout
