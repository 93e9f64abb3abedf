"""Two versions of users' code, data, pages or programs never share a result folder."""

import json
import os
import shutil
import time
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from testbed.errors import InputError
from testbed.results.manifest import Manifest
from testbed.runner.confirmation import plan_confirmation
from testbed.runner.experiment import run_scenarios
from testbed.runner.pool import Observer
from testbed.runner.user_files import UserFiles
from testbed.scenario.loading import load_scenario
from tests.engines.test_user_code import DASH, RULE, rule_text, write
from tests.support import table, write_scenario

PROJECT = {
    "mine.py": rule_text(
        "import late",
        "here = os.path.dirname(__file__)",
        "open(f'{here}/table{len(situation.rates_bps)}.json').read()",
        "open(here + '/decisions.log', 'a').write('0')",
        "open(here + '/decisions.log').read()",
        "return 0 if situation.time_s < 999 else __import__('never').RUNG",
        top="from tools import rates; sys.path.append(os.path.dirname(__file__) + '/lib'); import far; M = 'net.onnx'",
    ),
    "late.py": "",
    "never.py": "",
    "tools/__init__.py": "",
    "tools/rates.py": "from . import units",
    "tools/units.py": "",
    "lib/far.py": "",
    "table2.json": "[]",
    "net.onnx": "",
}
SCENARIO = f"{DASH}repeat: 2\nclients: [{{{RULE}}}]"
MANIFEST = Manifest("a", "", [], {}, [], [], 1, "virtual", "", "", [])


def run(folder, engines, **options):
    scenario = load_scenario(folder / "scenario.yaml")
    return run_scenarios([scenario], folder / "o", "virtual", 1, site=engines, **options)[0]


@pytest.fixture(scope="module")
def stored(tmp_path_factory, engines):
    folder = tmp_path_factory.mktemp("project")
    write(folder, PROJECT)
    write_scenario(folder, SCENARIO)
    return folder, run(folder, engines)


@pytest.mark.parametrize("name", PROJECT)
def test_confirm_names_the_file_that_has_changed(stored, name):
    folder, results = stored
    write(folder, {name: PROJECT[name] + " "})
    try:
        with pytest.raises(InputError, match="has changed") as raised:
            plan_confirmation(results, 1, None, ())
    finally:
        write(folder, {name: PROJECT[name]})
    assert raised.value.where == str(folder / name)


def test_resume_names_a_changed_file_and_takes_a_moved_folder_with_other_changes(stored, tmp_path, engines):
    folder = shutil.copytree(stored[0], tmp_path / "moved")
    shutil.rmtree(folder / "o/runs/run_r2")
    write(folder, {"table2.json": "[1]", "analysis.py": "print()"})
    with pytest.raises(InputError, match=r"table2\.json: this has changed"):
        run(folder, engines, resume=True)
    write(folder, {"table2.json": "[]"})
    assert [row["valid"] for row in run(folder, engines, resume=True).summary()] == [True, True]


def test_a_run_during_which_a_helper_was_edited_is_not_kept(tmp_path, engines):
    write(tmp_path, {"mine.py": rule_text("import late", "return late.RUNG"), "late.py": "RUNG = 0"})
    write_scenario(tmp_path, SCENARIO)

    class Editing(Observer):
        def progress(self, progress):
            if progress.done and progress.running:
                write(tmp_path, {"late.py": "RUNG = 1"})

    with pytest.raises(InputError, match=r"late\.py: this has changed since the first run began"):
        run(tmp_path, engines, observer=Editing())
    assert len(table(tmp_path / "o/summary.csv")) == 1


def test_results_without_hashes_are_refused_only_after_a_later_edit(tmp_path):
    write(tmp_path, {"mine.py": rule_text("return 0", top="import helper"), "helper.py": ""})
    files = UserFiles(load_scenario(write_scenario(tmp_path, SCENARIO)))
    older = replace(MANIFEST, created=datetime.now(UTC).isoformat())
    files.adopt(older)
    os.utime(tmp_path / "helper.py", (time.time() + 60,) * 2)
    with pytest.raises(InputError, match=r"helper\.py"):
        files.adopt(older)


FOLDER = {
    "site/index.html": "",
    "site/js/player.js": "",
    "work.py": "def start(page):\n    import steps",
    "steps.py": "",
    "serve.py": "if __name__ == '__main__':\n    import routes",
    "routes.py": "",
    "bin/play": "#!/bin/sh\n",
    "out.mp4": "",
}


@pytest.mark.parametrize(
    ("client", "name"),
    [
        ({"page": "site/index.html"}, "site/js/player.js"),
        ({"page": "site/index.html", "script": "work.py:start"}, "steps.py"),
        ({"command": ["python3", "serve.py", "out.mp4"]}, "routes.py"),
        ({"command": ["python3", "-m", "serve"]}, "routes.py"),
        ({"command": ["timeout", "5", "bin/play", "./out.mp4"]}, "bin/play"),
        ({"command": ["sh", "-c", "true;./bin/play $url > out.mp4"]}, "bin/play"),
        ({"command": ["play", "$url"]}, "bin/play"),
        ({"command": ["HERE/bin/play"]}, "bin/play"),
    ],
)
def test_a_pages_scripts_and_a_commands_programs_count_and_its_output_does_not(tmp_path, monkeypatch, client, name):
    write(tmp_path, FOLDER)
    for executable in ("bin/play", "out.mp4"):
        (tmp_path / executable).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    clients = json.dumps([client]).replace("HERE", str(tmp_path))
    scenario = load_scenario(write_scenario(tmp_path, f"duration: 2s\nclients: {clients}"))
    before = replace(MANIFEST, files=UserFiles(scenario).hashes)
    write(tmp_path, {"out.mp4": "new", "site/notes.txt": "new"})
    UserFiles(scenario).adopt(before)
    write(tmp_path, {name: FOLDER[name] + "\n"})
    with pytest.raises(InputError) as raised:
        UserFiles(scenario).adopt(before)
    assert raised.value.where == str(tmp_path / name)
    assert replace(MANIFEST, files=UserFiles(scenario).hashes).changed_file(before) in name


def test_another_program_of_the_same_name_on_the_path_is_a_change(tmp_path, monkeypatch):
    scenario = load_scenario(write_scenario(tmp_path, "duration: 2s\nclients: [{command: [play]}]"))
    found = []
    for version in ("old", "new"):
        write(tmp_path, {f"{version}/play": f"#!/bin/sh\n# {version}"})
        (tmp_path / version / "play").chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path / version))
        found.append(UserFiles(scenario))
    with pytest.raises(InputError, match="new/play"):
        found[1].adopt(replace(MANIFEST, files=found[0].hashes))
