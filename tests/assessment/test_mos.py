"""`mos` and `mos_ideal` of whole runs."""

import csv
import io
import json
from itertools import pairwise

import pandas as pd
import pytest

import testbed
from testbed.media import cache
from testbed.results.playbacks import read_playbacks
from tests.support import SMALL_MEDIA, SMALL_SCREEN, SMALL_VIEWER, command, table, write_scenario

SWEEPS = {
    "rate": ("bandwidth-sweep", ["1000kbit", "600kbit", "500kbit", "400kbit", "200kbit"]),
    "loss": ("loss-sweep", ["0.1%", "1%", "5%", "20%", "50%"]),
}


def playback_of(run, client="viewer"):
    [(playback, _)] = read_playbacks(run.folder.host(client).playback)
    return playback


def share_lost(row):
    return (row["mos_ideal"] - row["mos"]) / (row["mos_ideal"] - 1)


@pytest.mark.parametrize("on_loss", ["freeze", pytest.param("conceal", marks=pytest.mark.peers)])
@pytest.mark.parametrize("swept", [pytest.param("rate", marks=pytest.mark.peers), "loss"])
def test_along_the_shipped_sweeps_and_beyond_a_worse_link_never_scores_better(tmp_path, swept, on_loss):
    name, values = SWEEPS[swept]
    changes = [f"sweep.{swept}={json.dumps(values)}", f"clients.viewer.on_loss={on_loss}"]
    results = testbed.run(testbed.load_scenario(name, changes), out=tmp_path / "o", engine="virtual", report=False)
    means = pd.DataFrame(results.summary()).groupby(swept)[["mos", "mos_ideal", "frozen_s"]].mean().loc[values]
    assert all(worse <= better for better, worse in pairwise(means.mos)) and means.mos.iloc[0] > 4
    assert means.mos_ideal.nunique() == 1 and means.mos.iloc[-1] < means.mos.iloc[0] - 1
    if (swept, on_loss) == ("rate", "freeze"):
        assert means.frozen_s["400kbit"] == pytest.approx(30, abs=1) and share_lost(means.loc["400kbit"]) > 0.5


def test_a_run_that_starts_late_loses_over_half_and_one_that_never_starts_all(bench):
    late = bench.virtual(SMALL_MEDIA, "duration: 60s\nimpairments: [{from: 0s, to: 40s, down: {loss: 70%}}]").measures
    assert late["startup_s"] > 40 and share_lost(late) > 0.5
    # To lose every picture of those 40 s is no better than to lose most of them.
    patchy = bench.virtual(SMALL_MEDIA, "duration: 60s\nimpairments: [{from: 0s, to: 40s, down: {loss: 10%}}]").measures
    assert patchy["startup_s"] < 20 and patchy["mos"] > late["mos"]
    never = bench.virtual(SMALL_MEDIA, SMALL_VIEWER, "duration: 6s\nlink: {down: {loss: 100%}}").measures
    assert never["mos"] == 1 and never["mos_ideal"] > 4


def test_scoring_a_runs_playback_gives_its_mos_whatever_its_models_player_and_screen(tmp_path):
    viewers = "[{name: a, screen: 128x96}, {name: b, on_loss: conceal}, {name: c, repair: nack, screen: 320x240}]"
    text = f"duration: 16s\nmodels: [mok]\nserver: {{adaptation: switch}}\nclients: {viewers}\n"
    text += "impairments: [{from: 4s, to: 9s, down: {loss: 15%}}]"
    command(
        "run",
        write_scenario(tmp_path, SMALL_MEDIA + text),
        "--engine",
        "virtual",
        "--no-report",
        "--out",
        tmp_path / "o",
    )
    stored = {}
    for row in table(tmp_path / "o/summary.csv"):
        folder = tmp_path / "o/runs/run_r1" / row["client"]
        [scored] = csv.DictReader(io.StringIO(command("score", folder / "playback.json").stdout))
        assert scored["mos"] == row["mos"] and 1 < float(row["mos"]) <= float(row["mos_ideal"])
        assert {point["model"] for point in table(folder / "mos.csv")} == {"qoe", "mok"}
        stored[row["client"]] = json.loads((folder / "playback.json").read_text())
    assert [playback["screen"] for playback in stored.values()] == ["128x96", "1920x1080", "320x240"]
    vmaf = {name: [segment["vmaf"] for segment in playback["segments"]] for name, playback in stored.items()}
    assert vmaf["a"][0] >= vmaf["c"][0] >= vmaf["b"][0] and min(vmaf["a"]) < vmaf["a"][0] - 3
    assert min(vmaf["b"]) < min(vmaf["a"]) - 10
    assert {stall["skips"] for stall in stored["a"]["stalls"][1:]} == {True}
    assert [any("vmaf_vs_sent" in segment for segment in stored[name]["segments"]) for name in "ab"] == [False, True]


@pytest.mark.parametrize("loss_pct", [2, 8])
def test_concealed_loss_is_the_links_loss_while_it_lasts(bench, loss_pct):
    trouble = f"impairments: [{{from: 10s, to: 50s, down: {{loss: {loss_pct}%}}}}]"
    run = bench.virtual("duration: 60s\nclients: [{on_loss: conceal, screen: 352x288}]", trouble)
    segments = playback_of(run).segments
    told = sum(segment.duration_s * (segment.loss_pct or 0) for segment in segments) / 40
    assert told == pytest.approx(run.windows()[1]["loss_pct"], rel=0.2)
    assert not segments[0].loss_pct and not segments[-1].loss_pct


def test_loss_that_was_repaired_costs_nothing(bench):
    link = "duration: 20s\nlink: {both: {delay: 5ms}}\nimpairments: [{from: 4s, to: 16s, down: {loss: $}}]"
    viewer = f"clients: [{{on_loss: conceal, repair: nack, {SMALL_SCREEN}}}]"
    clean, mended = (bench.virtual(SMALL_MEDIA, link.replace("$", loss), viewer) for loss in ("0%", "2%"))
    assert mended.windows()[1]["lost"] and mended.measures["mos"] == pytest.approx(clean.measures["mos"], abs=0.01)


def test_the_network_is_charged_for_a_lower_rung_and_for_thinning(bench):
    link = "duration: 16s\nimpairments: [{from: 3s, to: 16s, down: {rate: 370kbit}}]"
    for how in ("switch", "thin"):
        run = bench.virtual(SMALL_MEDIA, SMALL_VIEWER, link, f"server: {{adaptation: {how}}}")
        costs = run.record.players["viewer"]["mos_costs"]
        assert run.measures["switches"] and costs["picture"] > 0.02 and costs["loss"] == 0
        assert sum(costs.values()) == pytest.approx(run.measures["mos_ideal"] - run.measures["mos"], abs=1e-4)


def test_a_run_measures_no_vmaf_once_its_media_is_cached(bench, monkeypatch):
    first = bench.virtual(SMALL_MEDIA, "duration: 5s")
    monkeypatch.delattr(cache, "_grade")
    assert bench.virtual(SMALL_MEDIA, "duration: 5s\nseed: 9").measures["mos_ideal"] == first.measures["mos_ideal"]


def test_a_gate_can_name_mos_and_a_sweep_cannot(tmp_path, no_figures):
    text = SMALL_MEDIA + SMALL_VIEWER + "duration: 6s\nlink: {down: {loss: $NAME}}\nsweep: {NAME: [0%, 30%]}\n"
    gated = write_scenario(tmp_path, text.replace("NAME", "loss") + "expect: [mos > 4 and mos_ideal > 4]")
    said = command("run", gated, "--engine", "virtual", "--no-report", "--out", tmp_path / "a", status=1)
    assert "loss-30pct_r1, viewer: mos is 1." in said.stdout and "loss-0pct_r1" not in said.stdout
    assert "rename it" in command("check", write_scenario(tmp_path, text.replace("NAME", "mos")), status=2).stderr


@pytest.mark.live
@pytest.mark.peers
def test_one_rung_on_a_clean_link_scores_the_same_over_rtp_dash_and_hls(bench):
    text = SMALL_VIEWER + "media: {size: 128x96, ladder: [150kbit]}\nduration: 8s\nserver: {protocol: %s}"
    runs = [bench.virtual(text % "rtsp"), bench.live(text % "dash"), bench.live(text % "hls")]
    for name, within in (("mos", 0.2), ("mos_ideal", 0.05)):
        scores = [run.measures[name] for run in runs]
        assert max(scores) - min(scores) < within and min(scores) > 3.5
    assert all(segment.vmaf for run in runs for segment in playback_of(run).segments)
