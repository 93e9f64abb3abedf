"""The cache, disk space, extras and completion."""

import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from testbed import MachineError, extras
from testbed.media import cache
from testbed.runner.disk import scenario_bytes
from testbed.scenario.loading import load_scenario
from tests.support import SMALL_MEDIA, command, need, write_scenario

QUIETLY = "--engine", "virtual", "--no-report"


def test_the_cache_is_listed_and_pruned_by_last_use_but_never_while_in_use(tmp_path, monkeypatch):
    monkeypatch.setenv("TESTBED_CACHE", str(folder := tmp_path / "cache"))
    path = write_scenario(tmp_path, "duration: 1s\nmedia: {size: 64x48, bitrate: $b}\nsweep: {b: [50kbit, 70kbit]}")
    command("run", path, *QUIETLY, cwd=tmp_path)
    (mine := folder / "media/holiday").mkdir()
    (half := folder / "media" / f"{'0' * 24}.part").mkdir()
    for entry in folder.glob("media/*"):
        os.utime(entry, (time.time() - 40 * 86_400,) * 2)
    command("run", path, *QUIETLY, "--set", "sweep.b=70kbit", cwd=tmp_path)
    listed = command("cache").stdout.splitlines()
    assert "pattern: h264 64x48, 15 fps, 70 kbit/s" in listed[1] and listed[2].endswith(" 40.0")
    with cache.in_use():
        assert "in use" in command("cache", "prune", status=3).stderr
    assert "removed: 2" in command("cache", "prune").stdout
    assert "50 kbit/s" not in (said := command("cache").stdout) and "70 kbit/s" in said and not half.exists()
    command("cache", "prune", "--older-than", "0s")
    assert list(folder.glob("media/*")) == [mine]


@pytest.mark.parametrize("extra", ["", "capture: full", "capture: headers", "clients: [{name: a}, {name: b}]"])
def test_the_estimate_of_disk_space_is_within_a_half_of_what_is_written(tmp_path, extra):
    path = write_scenario(tmp_path, f"{SMALL_MEDIA}duration: 40s\n{extra}")
    command("run", path, *QUIETLY, "--out", tmp_path / "o")
    written = sum(-(-file.stat().st_size // 4096) * 4096 for file in (tmp_path / "o/runs").rglob("*") if file.is_file())
    assert scenario_bytes(load_scenario(path)) == pytest.approx(written, rel=0.5)


def test_a_campaign_that_cannot_fit_is_refused_before_anything_runs(tmp_path):
    changes = "{repeat: 400000, duration: 24h, capture: full}"
    path = write_scenario(tmp_path, f"scenarios: quick\nengine: virtual\nretries: 0\noverrides: {changes}")
    assert " TB a night" in command("campaign", "status", path, cwd=tmp_path).stdout
    assert "is free" in command("campaign", "run", path, cwd=tmp_path, status=3).stdout
    assert not list(tmp_path.glob("**/runs"))


@pytest.mark.parametrize(
    ("extra", "libraries"),
    [("browser", ["playwright"]), ("cluster", ["distributed"]), ("study", ["pymysql", "sqlalchemy"])],
)
def test_a_missing_extra_gives_the_command_that_installs_it(monkeypatch, extra, libraries):
    monkeypatch.setitem(sys.modules, libraries[0], None)
    with pytest.raises(MachineError) as raised:
        extras.require(extra)
    words = shlex.split(raised.value.mend)
    assert words[1:5] == [sys.executable, "-m", "pip", "install"]
    assert [Requirement(word).name.lower() for word in words[5:]] == libraries


def test_a_missing_program_gives_the_command_that_installs_it(tmp_path):
    said = command("doctor", env=os.environ | {"PATH": str(tmp_path)}).stdout
    assert "sudo apt install chromium" in said


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("run ban", "bandwidth-sweep"),
        ("study plan imm", "immersive"),
        ("run --eng", "--engine"),
        ("score --model vs", "vsqm"),
    ],
)
def test_bash_completes(tmp_path, typed, offered):
    need("bash")
    script = f"""eval "$(_TESTBED_COMPLETE=bash_source testbed)"
    COMP_WORDS=(testbed {typed}); COMP_CWORD={len(typed.split())}; _testbed_completion testbed; echo "${{COMPREPLY[@]}}"
    """
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    assert subprocess.check_output(["bash", "-c", script], cwd=tmp_path, env=environment, text=True).split() == [
        offered
    ]
