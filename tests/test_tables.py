"""A player or a model is one module and one row."""

import json
import os
import re
import shutil
import subprocess
import sys
from pkgutil import resolve_name

import pytest

from testbed.scenario.endpoints import Server
from testbed.scenario.models import MODELS
from testbed.scenario.players import PLAYERS, WATCHERS
from testbed.scenario.protocols import PROTOCOLS
from tests.support import ONE_ATTEMPT, ROOT, SMALL_MEDIA, command, need_namespaces, table, write_scenario

ADDED = {
    "engines/live/players/download.py": (
        "players",
        '"download": Player("%s:run", ("dash",), needs="a modem", find="%s:find", cost=0.15)',
    ),
    "quality/patience.py": ("models", '"patience": Model("%s:Patience", "Seconds of patience", 1, fit="%s:fit")'),
    "assessment/pictures/freshness.py": ("models", '"freshness": Model("%s:freshness", "Fresh (%)", 0, ("psnr",))'),
}


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """The environment in which `testbed` is a copy of the product with those modules and rows, and no other change."""
    package = shutil.copytree(ROOT / "testbed", tmp_path_factory.mktemp("extended") / "testbed")
    for place, (kind, row) in ADDED.items():
        shutil.copy(ROOT / "tests/made_up" / (package / place).name, package / place)
        row, rows = row.replace("%s", f"testbed.{place[:-3].replace('/', '.')}"), package / f"scenario/{kind}.py"
        head = f"\n{kind.upper()} = {{\n"
        rows.write_text(rows.read_text(encoding="utf-8").replace(head, f"{head}    {row},\n"), encoding="utf-8")
    return os.environ | {"PYTHONPATH": str(package.parent), "PYTHONSAFEPATH": "1"}


@pytest.mark.live
def test_a_made_up_player_is_scored_by_a_made_up_model_with_its_weights(extended, tmp_path):
    need_namespaces()
    (tmp_path / "w.json").write_text(json.dumps({"format_version": 1, "model": "patience", "weights": {"per_s": 0.05}}))
    text = """
        duration: 40s
        media: {size: 64x48, fps: 5, audio: none, ladder: [50kbit], segment: 1s}
        server: {protocol: dash}
        clients: [{player: download}]
        link: {down: {rate: 4Mbit}}
        models: patience
        patience: {weights: w.json}
    """
    words = "run", write_scenario(tmp_path, text), "--no-report", "--out", tmp_path / "o"
    command(*words, *ONE_ATTEMPT, env=extended, cold=True, untimed=True)
    [row] = table(tmp_path / "o/summary.csv")
    # The package lasts for the run and a full buffer, 65 s. At 50 kbit/s, those take 0.8 s to cross the link.
    assert float(row["startup_s"]) > 0.7 and 1 < float(row["mos"]) < float(row["mos_ideal"])
    last = table(tmp_path / "o/runs/run_r1/viewer/mos.csv")[-1]
    assert last["model"] == "patience"
    assert float(last["mos"]) == pytest.approx(5 - 0.05 * float(row["startup_s"]), abs=1e-4)


def test_a_made_up_picture_model_is_in_the_summary(extended, tmp_path):
    text = "duration: 12s\nmodels: [fluidity, freshness]\nimpairments: [{from: 3s, to: 6s, down: {loss: 100%}}]"
    words = "run", write_scenario(tmp_path, SMALL_MEDIA + text), "--engine", "virtual", "--out", tmp_path / "o"
    command(*words, "--no-report", env=extended, cold=True)
    [row] = table(tmp_path / "o/summary.csv")
    frozen = float(row["frozen_s"]) / (12 - float(row["startup_s"]))
    assert float(row["freshness_mean"]) == pytest.approx(100 * (1 - frozen), abs=3) and frozen > 0.25


def test_validation_doctor_engines_jobs_fit_report_and_reference_read_the_new_rows(extended, tmp_path):
    write_scenario(tmp_path, "duration: 4s\nserver: {protocol: dash}\nclients: [{player: download}]\nrepeat: 99")
    playback = {"segments": [{"duration_s": 9, "bitrate_kbps": 500, "width": 640, "height": 360, "fps": 25}]}
    rated = [playback | {"stalls": [{"position_s": 0, "duration_s": n}], "rating": 5 - n / 4} for n in range(1, 9)]
    (tmp_path / "rated.json").write_text(json.dumps(rated))
    asked = {
        "doctor": r"ok  player download +its modem is plugged in",
        "check scenario.yaml": r"live, 14 at a time\n.*\nnot for the virtual engine",
        "check scenario.yaml --set server.protocol=hls": "the player download cannot play hls",
        "check scenario.yaml --set clients.0.rung=0": "the player download has no such setting",
        "fit rated.json --model patience": r"per_s +0.25\n",
    }
    code = f"""
import runpy, testbed.cli, testbed.engines.capacity, testbed.scenario.metrics
from click.testing import CliRunner
testbed.engines.capacity.cores = lambda: 8
print(*(CliRunner().invoke(testbed.cli.testbed, words).output for words in {list(asked)}))
print(testbed.scenario.metrics.metric("freshness_mean").title + "!")
print(runpy.run_path({str(ROOT / "docs/make_reference.py")!r})["reference"]())
"""
    said = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=extended, text=True)
    listed = r"\| `download` \| `dash` .* a modem", r"\| `patience` \| Seconds of patience", r"`patience` \| \[Fitted"
    for pattern in (*asked.values(), *listed, r"Fresh \(%\)!"):
        assert re.search(pattern, said), (pattern, said[:3000])


def test_all_that_a_row_names_is_there():
    rows = (*PLAYERS.values(), *WATCHERS.values(), *PROTOCOLS.values(), *MODELS.values())
    named = [fact for row in rows for fact in row if str(fact).startswith("testbed.")]
    assert len(named) > len(rows) and all(callable(resolve_name(name)) for name in named)
    for name, row in PROTOCOLS.items():
        assert name in PLAYERS[row.player].protocols and set(row.models) <= MODELS.keys()


@pytest.mark.parametrize("name", PLAYERS)
def test_a_players_name_is_only_in_its_own_files_its_row_and_a_default(name):
    """Some are named as a protocol or a key is, so they count only in quotes, or where a player is compared."""
    is_its_own = PLAYERS[name].needs and name not in PROTOCOLS
    pattern = name.replace("js", r"\.?js") if is_its_own else rf"(?<!startswith\()[\"']{name}[\"']"
    pattern = rf"player\S* (==|!=|in) .*{name}" if name in {*PLAYERS[name].keys, *Server.model_fields} else pattern
    found = {
        path.relative_to(ROOT / "testbed").as_posix()
        for path in (ROOT / "testbed").rglob("*.*")
        if path.suffix != ".pyc" and not path.stem.startswith(name) and "shipped" not in path.parts
        if re.search(pattern, path.read_text(encoding="utf-8"), re.IGNORECASE)
    }
    assert found - {"scenario/protocols.py", "study/live.py"} <= {"scenario/players.py"}
