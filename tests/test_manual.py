"""The manual's examples work, and the wheel works away from the checkout."""

import json
import os
import re
import runpy
import shlex
import subprocess
import sys
import zipfile

import jsonschema
import pytest
import yaml

from testbed.campaign.schema import load_campaign
from testbed.lab.inventory import load_inventory
from testbed.scenario.loading import load_scenario
from testbed.streaming.http.abr import Situation
from testbed.study.loading import load_study
from tests.support import ROOT, SMALL_MEDIA, command, table, write_scenario

LOADERS = {"scenario": load_scenario, "inventory": load_inventory, "campaign": load_campaign, "study": load_study}
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_the_reference_and_the_json_schemas_are_those_of_the_models():
    made = runpy.run_path(ROOT / "docs/make_reference.py")
    assert made["reference"]() == (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    for kind in LOADERS:
        assert made["json_schema"](kind) == (ROOT / f"scenarios/schemas/{kind}.json").read_text(encoding="utf-8")


def schema_faults(kind, text):
    schema = json.loads((ROOT / f"scenarios/schemas/{kind}.json").read_text(encoding="utf-8"))
    jsonschema.Draft7Validator.check_schema(schema)
    return [fault.message for fault in jsonschema.Draft7Validator(schema).iter_errors(yaml.safe_load(text))]


def test_every_shipped_example_loads_and_fits_the_schema_that_it_names():
    paths = [ROOT / "inventory.yaml", *(ROOT / "scenarios").rglob("*.yaml")]
    for path in paths:
        text = path.read_text(encoding="utf-8")
        schema = path.parent / re.match(r"# yaml-language-server: \$schema=(.*)", text)[1]
        assert schema.exists() and LOADERS[schema.stem](path) and not schema_faults(schema.stem, text), path
    assert len(paths) > 15


@pytest.mark.parametrize("wrong", ["durration: 1s", "link: {down: {rate: 400}}", "media: {codec: avi}", "clients: a"])
def test_the_schema_finds_a_fault(wrong):
    assert schema_faults("scenario", f"name: a\nduration: 1s\n{wrong}")


def test_every_yaml_file_in_the_manual_loads_and_fits_its_schema(tmp_path):
    marks = {"duration": "scenario", "hosts": "inventory", "scenarios": "campaign", "conditions": "study"}
    texts = [text for page in PAGES for text in blocks(page, "yaml")]
    for text in texts:
        [kind] = (kind for key, kind in marks.items() if f"\n{key}:" in f"\n{text}")
        (path := tmp_path / "example.yaml").write_text(text, encoding="utf-8")
        assert not getattr(LOADERS[kind](path), "warnings", ()) and not schema_faults(kind, text), text
    assert len(texts) > 10


# The commands of lab.md need a lab, and tests/lab runs them in one.
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh") and p.stem != "lab"], ids=lambda page: page.stem)
@pytest.mark.peers
def test_the_manuals_commands_run(tmp_path, page):
    for text in blocks(page, "yaml"):
        write_scenario(tmp_path, text, f"{yaml.safe_load(text)['name']}.yaml")
    script = "".join(blocks(page, "sh")).replace("repeat=30", "repeat=6")
    lines = [shlex.split(line, comments=True) for line in script.splitlines()]
    environment = os.environ | ({"TESTBED_CACHE": str(tmp_path)} if page.stem == "files" else {})
    commands = [words[1:] for words in lines if words[0] == "testbed"]
    said = [command(*words, cwd=tmp_path, env=environment, untimed=True).stdout for words in commands]
    assert said and all(said)


def test_the_manuals_policy_and_rule_do_what_they_say(tmp_path, bench):
    (tmp_path / "mine.py").write_text(blocks(ROOT / "docs/adaptation.md", "python")[0])
    text = "duration: 12s\nserver: {adaptation: switch, policy: mine.py:Careful}\nlink: {down: {loss: 10%}}"
    assert bench.virtual(SMALL_MEDIA, text).folder.host("viewer").adaptations()[-1].bitrate_kbps == 45
    exec(blocks(ROOT / "docs/http.md", "python")[0], found := {})
    assert found["Cautious"]().choose(Situation(0.0, (1e5, 2e5), 0.0, None, 9.0, 25.0, 2.0, ())) == 1


@pytest.mark.peers
def test_the_python_example_runs_as_a_plain_script(tmp_path):
    (tmp_path / "example.py").write_text(blocks(ROOT / "docs/python.md", "python")[0])
    printed = subprocess.check_output([sys.executable, "example.py"], cwd=tmp_path, text=True)
    assert re.search(r"1000kbit +4\.\d+\n400kbit +[12]\.", printed)


def test_every_link_in_the_manual_leads_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}, (
                    page,
                    anchor,
                )


@pytest.mark.peers
def test_the_wheel_runs_a_shipped_scenario_and_reports(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT], check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.split("/")[0].split("-")[0] for name in wheel.namelist()} == {"testbed", "qoe_testbed"}
        wheel.extractall(site := tmp_path / "site")
    environment = {**os.environ, "PYTHONPATH": str(site)}
    command(
        "run",
        "mobile-trace",
        "--engine",
        "virtual",
        "--set",
        "duration=8s",
        "--out",
        "o",
        cwd=tmp_path,
        env=environment,
        cold=True,
    )
    assert len(table(tmp_path / "o/summary.csv")) == 3 and (tmp_path / "o/report.html").exists()
    assert str(site) in (tmp_path / "o/manifest.json").read_text()
    assert "wrote mine/inventory.yaml" in command("init", "mine", cwd=tmp_path, env=environment, cold=True).stdout


def test_the_architecture_page_lists_every_folder():
    listed = set(re.findall(r"`(\w+)/`", (ROOT / "docs/architecture.md").read_text(encoding="utf-8")))
    folders = {path.parent.name for path in (ROOT / "testbed").glob("*/**/__init__.py")}
    assert folders <= listed
