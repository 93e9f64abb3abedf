import csv
import io
import json
from dataclasses import asdict, replace
from random import Random

import numpy as np
import pytest

from testbed.quality.playback import Playback, Segment, Stall
from testbed.quality.stalling import Hossfeld, Mok, Vsqm, VsqmWeights
from testbed.results.playbacks import playback_json
from tests.support import SMALL_MEDIA, command, table, write_scenario

HD = Segment(120, 4000, 1920, 1080, 30, "h264")


def played(*stalls, segments=(HD,)):
    return Playback("a", "pc", tuple(segments), tuple(Stall(*stall) for stall in stalls))


def test_vsqm_gives_the_check_values_and_ignores_the_initial_loading():
    assert Vsqm().whole(played((0, 5), (10, 4))) == pytest.approx((0.18429, 4.158), abs=5e-4)
    assert Vsqm().whole(played((100, 4))) == pytest.approx((0.13167, 4.383), abs=5e-4)
    assert Vsqm().whole(played((100, 400)))[1] == 1


def test_vsqm_is_recomputed_over_all_that_has_played_and_counts_a_pause_that_goes_on():
    trace = Vsqm().trace(played((0, 2), (26, 4)))
    assert [point.time_s for point in trace] == [30, 60, 90, 120, 126]
    assert [point.score for point in trace[:2]] == pytest.approx([2 * 0.9875 / 6.5, 4 * 1.2622 / 13.5])


def test_the_baselines_by_their_formulas():
    assert Hossfeld().whole(played((10, 1), (20, 3)))[1] == pytest.approx(3.5 * np.exp(-(0.15 * 2 + 0.19) * 2) + 1.5)
    assert Mok().whole(played())[1] == 4.23
    assert Mok().whole(played((0, 2), (10, 6)))[1] == pytest.approx(4.23 - 0.0672 * 2 - 0.742 - 0.106 * 2)


def synthetic(path, model, count):
    random = Random(1)
    with path.open("w") as file:
        for number in range(count):
            rungs = [random.choice([144, 360, 720, 1080]) for _ in range(6)]
            segments = [Segment(10, random.uniform(100, 6000), h * 16 // 9, h, 30, "h264") for h in rungs]
            playback = played(
                *((random.uniform(1, 59), random.uniform(0.2, 3)) for _ in range(number % 4)), segments=segments
            )
            print(
                json.dumps(playback_json(playback) | {"synthetic": True, "rating": model.whole(playback)[1]}), file=file
            )


def test_fit_recovers_known_weights_of_vsqm_and_a_scenario_uses_them(tmp_path):
    known = VsqmWeights(4.6, 2.0, 1.5, 0.7, 0.4)
    synthetic(rated := tmp_path / "rated.jsonl", Vsqm(weights=known), 40)
    assert "cross-validated" in command("fit", rated, "--model", "vsqm", "--out", tmp_path / "w.json").stdout
    assert json.loads((tmp_path / "w.json").read_text())["weights"] == pytest.approx(asdict(known), abs=1e-3)
    path = write_scenario(tmp_path, SMALL_MEDIA + "duration: 4s\nmodels: [vsqm, mok]\nvsqm: {weights: w.json}")
    command("run", path, "--engine", "virtual", "--no-report", "--out", tmp_path / "o")
    [row] = table(tmp_path / "o/summary.csv")
    assert (row["vsqm_mean"], row["mok_mean"]) == ("0", "4.0956")
    series = table(tmp_path / "o/runs/run_r1/viewer/mos.csv")
    assert {point["mos"] for point in series if point["model"] == "vsqm"} == {"4.6"}
    assert "are for vsqm, not qoe" in command("score", rated, "--weights", tmp_path / "w.json", status=2).stderr
    synthetic(rated, Vsqm(), 1)
    assert "cannot tell" in command("fit", rated, "--model", "vsqm", status=2).stderr


def test_score_prints_csv_keeps_text_text_and_exports_for_p1203(tmp_path):
    playback = playback_json(replace(played((10, 4)), id="=../x", device="phone"))
    (path := tmp_path / "p.json").write_text(
        json.dumps([playback, playback | {"id": "", "segments": [], "stalls": []}], indent=2)
    )
    said = command("score", path, "--model", "vsqm", "--p1203", tmp_path / "out").stdout
    assert list(csv.reader(io.StringIO(said)))[1:] == [
        ["'=../x", "vsqm", "0.184293", "4.158459"],
        ["2", "vsqm", "", "1"],
    ]
    exported = json.loads(min((tmp_path / "out").iterdir()).read_text())
    assert (exported["I23"]["stalling"], exported["I13"]["segments"][0]["resolution"]) == (
        [[0, 0], [10, 4]],
        "1920x1080",
    )
    assert command("score", path, "--model", "fluidity", "--trace").stdout.startswith(
        "id,time_s,model,score,mos\n'=../x,0.4,fluidity,95,4.8\n"
    )
    path.write_text(json.dumps(playback) + "\n\n" + json.dumps(playback | {"stalls": [{"position_s": 1}]}))
    assert "p.json:3" in command("score", path, status=2).stderr
