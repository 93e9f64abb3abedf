"""Which congestion control a run gets, and what is said of it."""

import json
import shutil
from contextlib import nullcontext

import pytest

import testbed
from testbed.engines.choice import choose
from testbed.errors import InputError, MachineError
from testbed.report.likeness import caveats_of
from testbed.results.store import Results
from testbed.runner.experiment import run_scenarios
from testbed.scenario.loading import load_scenario
from tests.support import SMALL_MEDIA, write_scenario


def kernel_with_only_reno(hosts, bridged, congestion_control):
    if congestion_control not in (None, "reno"):
        raise MachineError(f"no {congestion_control}")
    return False


@pytest.mark.parametrize("engine", ["auto", "userspace"])
def test_a_kernel_without_cubic_is_refused_unless_another_algorithm_is_named(tmp_path, engine):
    path = write_scenario(tmp_path, "duration: 1s")
    with pytest.raises(MachineError, match="no cubic"):
        choose(engine, load_scenario(path), kernel_with_only_reno, "")
    named = load_scenario(path, ["congestion_control=reno"])
    assert choose(engine, named, kernel_with_only_reno, "").engine == "userspace"


@pytest.mark.live
def test_the_refusal_names_the_key_and_an_algorithm_that_the_kernel_has(engines):
    with pytest.raises(MachineError) as refusal:
        engines.probe(1, False, "nosuch")
    assert "`congestion_control` to reno" in refusal.value.mend


def test_a_comparison_says_if_the_recorded_algorithms_differ(tmp_path):
    path = write_scenario(tmp_path, SMALL_MEDIA + "duration: 2s\nclients: [{transport: tcp}]")
    for name in ("a", "b"):
        testbed.run(testbed.load_scenario(path), out=tmp_path / name, engine="virtual", report=False)
    [stored] = (tmp_path / "b").glob("runs/*/run.json")
    record = json.loads(stored.read_text())

    def caveats_with(**recorded):
        stored.write_text(json.dumps(record | recorded))
        return " ".join(caveats_of(Results(tmp_path / "a"), Results(tmp_path / "b")))

    assert not caveats_with()
    assert not caveats_with(congestion_control=None)
    assert not caveats_with(hosts={"router": {"congestion_control": "bbr"}})
    assert "cubic against bbr," in caveats_with(congestion_control="bbr")
    assert "cubic against bbr and cubic," in caveats_with(hosts={"viewer": {"congestion_control": "bbr"}})


def test_results_that_had_a_machine_s_own_algorithm_are_not_resumed_with_cubic(tmp_path):
    scenario = load_scenario(write_scenario(tmp_path, SMALL_MEDIA + "duration: 2s\nclients: [{transport: tcp}]"))
    run_scenarios([scenario], tmp_path / "o", "virtual")
    run_scenarios([scenario], tmp_path / "o", "virtual", resume=True)
    [stored] = (tmp_path / "o").glob("runs/*/run.json")
    stored.write_text(json.dumps(json.loads(stored.read_text()) | {"congestion_control": "bbr"}))
    with pytest.raises(InputError, match="`congestion_control` bbr"):
        run_scenarios([scenario], tmp_path / "o", "virtual", resume=True)


@pytest.mark.parametrize(
    ("link", "is_refused"), [("loss: 5%", True), ("rate: 1Mbit, aqm: pie", True), ("delay: 5ms", False)]
)
def test_results_of_another_release_are_not_resumed_where_its_models_count(tmp_path, link, is_refused):
    scenario = load_scenario(write_scenario(tmp_path, SMALL_MEDIA + f"duration: 2s\nlink: {{down: {{{link}}}}}"))
    out = tmp_path / "o"
    run_scenarios([scenario], out, "virtual")
    shutil.rmtree(out / "runs/run_r1")
    manifest = json.loads((out / "manifest.json").read_text())
    manifest["versions"]["qoe-testbed"] = "0.1.0"
    (out / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match="models of TCP") if is_refused else nullcontext():
        run_scenarios([scenario], out, "virtual", resume=True)
    assert (out / "runs/run_r1").exists() != is_refused
