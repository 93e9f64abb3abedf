"""`testbed confirm`. Where no live run is needed, the virtual engine stands in for the live side."""

import json
import shutil
from dataclasses import replace

import pytest

from testbed.engines.this_machine import Engines
from testbed.errors import InputError, MachineError
from testbed.report.confirmation import write_confirmation
from testbed.results.store import Results, find_results
from testbed.runner.confirmation import plan_confirmation
from testbed.runner.experiment import run_scenarios
from testbed.runner.other_player import changes_for
from testbed.scenario.loading import load_scenario
from tests.support import ROOT, SMALL_MEDIA, SMALL_SOURCE, command, need_namespaces, table, write_scenario

# The stream needs about 390 kbit/s.
RATES = """
duration: 6s
repeat: 4
link: {down: {rate: $rate, loss: 1%}}
sweep: {rate: [2Mbit, 300kbit, 1Mbit, 150kbit]}
"""


def virtual(folder, *text, overrides=()):
    scenario = load_scenario(write_scenario(folder, (SMALL_MEDIA, *text)), overrides)
    return run_scenarios([scenario], folder / "virtual", "virtual")[0]


def planned(results, *overrides, worst=2, player=None):
    return plan_confirmation(results, worst, player, overrides)


def said(plan):
    return "\n".join(plan.scenario.warnings)


def rewrite(results, run, **changes):
    results.run(run).write_record(replace(results.run(run).record(), **changes))


@pytest.fixture(scope="module")
def rates(tmp_path_factory):
    return virtual(tmp_path_factory.mktemp("rates"), RATES)


@pytest.fixture
def own_rates(rates, tmp_path):
    return Results(shutil.copytree(rates.path, tmp_path / "copy"))


def test_the_slowest_links_get_their_first_three_seeds_again(rates):
    plan = planned(rates)
    assert [pair.virtual["rate"] for pair in plan.pairs] == ["150kbit", "300kbit"]
    wanted = {f"rate-{rate}_r{repeat}" for rate in ("150kbit", "300kbit") for repeat in (1, 2, 3)}
    assert {run.name: run.seed for run in plan.scenario.plans()} == {n: rates.run(n).record().seed for n in wanted}
    assert "3 of the 4 repeats" in said(plan)
    assert len(list(planned(rates, "repeat=4", worst=9).scenario.plans())) == 16


def test_the_client_that_fares_worst_ranks_a_condition(tmp_path):
    clients = "clients: [{name: a}, {name: b, link: {down: {rate: $rate}}}]"
    results = virtual(tmp_path, "duration: 6s\nsweep: {rate: [1Mbit, 150kbit]}", clients)
    assert planned(results, worst=1).pairs[0].virtual == {"rate": "150kbit"}


def test_invalid_runs_rank_nothing_and_are_told(own_rates):
    for repeat in range(1, 5):
        rewrite(own_rates, f"rate-150kbit_r{repeat}", valid=False)
    plan = planned(own_rates, worst=1)
    assert plan.pairs[0].virtual == {"rate": "300kbit"} and "1 of the 4 conditions had no valid" in said(plan)


@pytest.fixture(scope="module")
def rules(tmp_path_factory):
    text = "duration: 6s\nserver: {protocol: dash}\nclients: [{abr: $abr}]\nlink: {down: {rate: 300kbit}}"
    sweep = "sweep: {abr: [throughput, buffer, bola]}"
    return virtual(tmp_path_factory.mktemp("rules"), text, sweep, overrides=["media.ladder=[100kbit, 300kbit]"])


def test_the_live_runs_get_the_virtual_engines_congestion_control_unless_told(rules):
    assert planned(rules).scenario.settings.congestion_control == "cubic"
    other = planned(rules, "congestion_control=reno")
    assert other.scenario.settings.congestion_control == "reno" and "cubic" not in said(other)


def test_rules_that_a_real_player_lacks_become_one_run_of_its_own_rule(rules):
    plan = planned(rules, worst=3, player="dashjs")
    assert sorted(condition.settings.clients[0].rule for condition in plan.scenario.conditions) == ["bola", "dynamic"]
    replaced = {pair.virtual["abr"]: pair.replaced for pair in plan.pairs}
    assert replaced == {"throughput": {"abr": "dynamic"}, "buffer": {"abr": "dynamic"}, "bola": {}}
    assert "dashjs has no rule buffer" in said(plan) and "shares its live runs" in said(plan)


def test_a_password_in_an_override_is_not_stored(rules):
    plan = planned(rules, "server.outside=true", "clients.0.page=http://me:hunter22@$host:1/?$url", player="page")
    assert "REDACTED" in said(plan) and "hunter22" not in said(plan) + repr(plan.pairs)


def test_a_replaced_value_is_named_so_and_equal_conditions_run_once(rates):
    plan = planned(rates, "link.down.rate=500kbit")
    assert [pair.live for pair in plan.pairs] == [{"rate": "150kbit → 500kbit"}] * 2
    assert len(plan.scenario.conditions) == 1 and "rate 300kbit is now the same as rate 150kbit" in said(plan)


@pytest.mark.parametrize(
    ("override", "cause"),
    [("seed=2", "seeds"), ("repeat=5", "`repeat` was 4"), ("sweep.rate=[1Mbit]", "sweep"), ("durration=1s", "unknown")],
)
def test_what_would_break_the_pairs_is_refused(rates, override, cause):
    with pytest.raises(InputError, match=cause):
        planned(rates, override)


def test_results_that_lack_a_condition_are_refused(own_rates):
    for run in own_rates.runs_folder.glob("rate-1Mbit_*"):
        shutil.rmtree(run)
    with pytest.raises(InputError, match="1 of the 4 conditions have no run"):
        planned(own_rates)


def test_the_scenario_file_and_the_working_folder_are_not_needed_but_the_files_are(tmp_path, monkeypatch):
    (first := tmp_path / "first").mkdir()
    (trace := first / "a$b.txt").write_text("10\n")
    video = shutil.copy(SMALL_SOURCE, first / "video.mp4")
    monkeypatch.chdir(first)
    results = virtual(tmp_path, "duration: 3s", overrides=["link.down.trace=a$$b.txt", "media.source=video.mp4"])
    (tmp_path / "scenario.yaml").unlink()
    monkeypatch.chdir(tmp_path)
    assert planned(results).scenario.settings.link.down.trace.file == str(trace)
    trace.write_text("20\n")
    with pytest.raises(InputError, match=r"a\$b.txt.* has changed"):
        planned(results)
    video.write_bytes(video.read_bytes() + b"\0\0\0\x08free")
    with pytest.raises(InputError, match=r"video.mp4: this video has changed"):
        planned(results)
    trace.unlink()
    with pytest.raises(InputError, match=r"a\$b.txt: .* it is missing"):
        planned(results)


def test_a_percentile_over_a_set_is_not_judged_on_its_worst_traces(tmp_path):
    for name, every_ms in (("fast", 5), ("slow", 60)):
        (tmp_path / f"{name}.txt").write_text(f"{every_ms}\n")
    text = "duration: 4s\nlink: {down: {trace: $t}}\nsweep: {t: {files: '*.txt'}}"
    results = virtual(tmp_path, text, "expect: [median(mos) > 1, max(mos) > 1, min(mos) > 1]")
    plan = planned(results, worst=1)
    assert [expectation.text for expectation in plan.scenario.settings.expect] == ["min(mos) > 1"]
    assert "`median(mos) > 1` is about a whole set" in said(plan)


def test_each_trace_of_a_set_keeps_its_seed_and_one_that_changed_is_named(tmp_path):
    for name, every_ms in (("fast", 5), ("slow", 60), ("fair", 20)):
        (tmp_path / f"{name}.txt").write_text(f"{every_ms}\n")
    results = virtual(tmp_path, "duration: 6s\nlink: {down: {trace: $t}}\nsweep: {t: {files: '*.txt'}}")
    (tmp_path / "later.txt").write_text("100\n")
    [run] = planned(results, worst=1).scenario.plans()
    assert "slow" in run.name and run.seed == results.run(run.name).record().seed
    (tmp_path / "fair.txt").write_text("21\n")
    with pytest.raises(InputError) as refusal:
        planned(results)
    assert refusal.value.cause.startswith(f"{tmp_path / 'fair.txt'} has changed")


def test_live_results_and_those_of_another_encoding_are_refused(tmp_path):
    old = shutil.copytree(ROOT / "tests/results/stored/af12627/results", tmp_path / "old")
    assert "userspace engine" in command("confirm", old, cwd=tmp_path, status=2).stderr
    replace(Results(old).manifest, engine="virtual").write(old)
    assert "encode the media otherwise" in command("confirm", old, cwd=tmp_path, status=2).stderr
    assert not (tmp_path / "results").exists()


def test_without_a_live_engine_nothing_runs(rates, tmp_path):
    class Bare(Engines):
        def probe(self, *_):
            raise MachineError("namespaces are forbidden")

    with pytest.raises(MachineError, match="namespaces are forbidden"):
        run_scenarios([planned(rates).scenario], tmp_path / "live", site=Bare(), live=True)
    assert not (tmp_path / "live").exists()


@pytest.mark.parametrize(
    ("client", "protocol", "player", "wanted"),
    [
        ("abr: bola, buffer: 3s", "dash", "dashjs", {"abr=bola"}),
        ("abr: throughput, rung: lowest", "dash", "shaka", {"abr=dynamic"}),
        ("rung: lowest", "hls", "dashjs", {"server.protocol=dash", "abr=fixed"}),
        ("buffer: 3s, max_buffer: 9s", "dash", "hlsjs", {"server.protocol=hls", "buffer=", "abr=dynamic"}),
        ("repair: nack, buffer: 3s", "rtsp", "gstreamer", {"repair=", "feedback=rtsp"}),
    ],
)
def test_another_player_gets_only_what_it_has(tmp_path, client, protocol, player, wanted):
    path = write_scenario(tmp_path, f"duration: 6s\nserver: {{protocol: {protocol}}}\nclients: [{{{client}}}]")
    overrides = [change.override for change in changes_for(load_scenario(path).conditions[0], player)]
    assert {text.removeprefix("clients.0.") for text in overrides} == {f"player={player}", *wanted}
    assert load_scenario(path, overrides).settings.clients[0].player == player


def test_a_web_player_is_refused_for_rtp(rates):
    with pytest.raises(InputError, match="dashjs cannot play rtsp"):
        planned(rates, player="dashjs")


def test_only_seeds_that_are_valid_on_both_sides_are_compared(own_rates, tmp_path, no_figures):
    plan = planned(own_rates, worst=4)
    [again] = run_scenarios([plan.scenario], tmp_path / "again", "virtual")
    rewrite(own_rates, "rate-1Mbit_r1", valid=False)
    rewrite(again, "rate-1Mbit_r2", valid=False, problems=["it was late"])
    for repeat in (1, 2, 3):
        rewrite(again, f"rate-2Mbit_r{repeat}", valid=False, status="failed")
    outcome = write_confirmation(own_rates, again, plan.pairs, plan.scenario.warnings)
    cases = {row[0]: outcome.table[place : place + 3] for place, row in enumerate(outcome.table) if row[0]}
    third = own_rates.run("rate-1Mbit_r3").record().clients["viewer"]["mos"]
    assert [row[2:4] for row in cases["rate 1Mbit"]] == [["1/3", f"{third:.2f}"], ["", f"{third:.2f}"], ["", "+0.000"]]
    assert cases["rate 300kbit"][2][3] == "+0.000 ± 0.000"
    assert not outcome.complete and "nothing is confirmed, for: rate 2Mbit" in " ".join(outcome.findings)
    assert "it was late" in outcome.page.read_text()


@pytest.mark.live
def test_a_live_run_is_set_beside_the_virtual_one_and_judged_by_expect(tmp_path):
    need_namespaces()
    expect = json.dumps(["freezes == 0 when loss = 100%", "freezes == 0 when loss = 0%"])
    outage = "impairments: [{from: 1500ms, to: 2500ms, down: {loss: $loss}}]\nsweep: {loss: [0%, 100%]}"
    fast = virtual(tmp_path, "duration: 5s\nclients: [{buffer: 700ms}]", outage, f"expect: {expect}")
    before = {path: path.stat().st_mtime_ns for path in fast.path.rglob("*")}
    done = command("confirm", fast.path, "--worst", "1", cwd=tmp_path, status=1)
    assert "1 live run, 1 at a time" in done.stderr and "when loss = 0%` applies to none" in done.stderr
    assert "missed freezes == 0 when loss = 100%" in done.stdout
    live = find_results(tmp_path / "results/test-confirm")
    [row] = table(live.summary_file)
    assert live.manifest.engine != "virtual" and row["loss"] == "100%" and live.report_file.exists()
    assert row["valid"] == "true" and 0.9 < float(row["frozen_s"]) < 2.5
    assert f" {float(row['mos']):.2f} live" in done.stdout
    assert "data:image/svg" in (live.path / "confirmation.html").read_text()
    for flags in ((), ("--resume",)):
        command("confirm", fast.path, "--out", fast.path, *flags, status=2)
    assert before == {path: path.stat().st_mtime_ns for path in fast.path.rglob("*")}
