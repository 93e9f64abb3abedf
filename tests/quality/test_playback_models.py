import csv
import io
import json
from dataclasses import asdict, replace
from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from testbed.quality.overall import Overall, OverallWeights

from testbed.quality import fitting
from testbed.quality.playback import Playback, Segment, Stall
from testbed.quality.stalling import Hossfeld, Mok, Vsqm, VsqmWeights
from testbed.results.playbacks import read_rated
from tests.support import SMALL_MEDIA, command, table, write_scenario

HD = Segment(120, 4000, 1920, 1080, 30, "h264")


def played(*stalls, segments=(HD,)):
    return Playback("a", "pc", tuple(segments), tuple(Stall(*stall) for stall in stalls))


def overall(playback):
    return Overall().whole(playback)[0]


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


SEGMENTS = st.lists(
    st.builds(
        lambda seconds, kbps, lines, fps, codec: Segment(seconds, kbps, lines * 16 // 9, lines, fps, codec),
        st.floats(0.01, 60),
        st.floats(0, 50_000),
        st.integers(90, 2160),
        st.floats(1, 120),
        st.sampled_from(["h264", "h265"]),
    ),
    min_size=1,
    max_size=6,
)
STALLS = st.lists(st.tuples(st.sampled_from([0, 0.001, 0.005]), st.floats(0, 100)), min_size=1, max_size=4)


@given(SEGMENTS, STALLS, st.floats(0, 5000), st.integers(0, 5))
def test_more_stalling_never_raises_overall_and_more_bits_never_lower_it(segments, stalls, more, which):
    score, which = overall(played(*stalls, segments=segments)), which % len(segments)
    longer = (stalls[0][0], stalls[0][1] + more), *stalls[1:]
    assert 0 <= overall(played(*longer, segments=segments)) <= score + 1e-9
    assert score <= overall(played(*stalls[1:], segments=segments)) + 1e-9
    segments[which] = replace(segments[which], bitrate_kbps=segments[which].bitrate_kbps + more)
    assert score - 1e-9 <= overall(played(*stalls, segments=segments)) <= 100


def test_overall_sees_each_thing_that_it_claims_to():
    worse = [{"bitrate_kbps": 500}, {"width": 640, "height": 360}, {"fps": 10}]
    assert all(overall(played(segments=[replace(HD, **change)])) < overall(played()) - 5 for change in worse)
    assert overall(played(segments=[replace(HD, codec="h265")])) > overall(played()) > overall(played((0, 8)))
    high, low = replace(HD, duration_s=4), Segment(4, 300, 512, 288, 30, "h264")
    assert overall(played(segments=[low, high] * 8)) < overall(played(segments=[low] * 4 + [high] * 8 + [low] * 4)) - 3
    short, long = ([replace(HD, duration_s=seconds)] for seconds in (10, 600))
    assert overall(played(segments=short)) == pytest.approx(overall(played(segments=long)))
    assert overall(played((5, 2), segments=short)) < overall(played((5, 2), segments=long)) - 10


def test_the_trace_of_overall_falls_through_a_stall_and_forgets_it():
    scores = {point.time_s: point.score for point in Overall().trace(played((40, 5)))}
    assert scores[39] > scores[41] > scores[44] and scores[39] == pytest.approx(scores[75])
    short = played((0, 1), (5, 2), segments=[replace(HD, duration_s=20)])
    assert Overall().trace(short)[-1].score == pytest.approx(overall(short))


def test_the_shipped_weights_are_those_that_the_public_ratings_give(data):
    playbacks, mos, _ = read_rated(data / "playbacks/waterloo-sqoe-4.jsonl")
    found = fitting.fit_overall(playbacks, np.array(mos), fitting.FIRST_GUESS, fitting.NOT_FITTED)
    assert asdict(found) == pytest.approx(asdict(OverallWeights()), rel=0.002)


def synthetic(path, model, count, scale=lambda mos: mos):
    random = Random(1)
    with path.open("w") as file:
        for number in range(count):
            rungs = [random.choice([144, 360, 720, 1080]) for _ in range(6)]
            segments = [Segment(10, random.uniform(100, 6000), h * 16 // 9, h, 30, "h264") for h in rungs]
            playback = played(
                *((random.uniform(1, 59), random.uniform(0.2, 3)) for _ in range(number % 4)), segments=segments
            )
            print(
                json.dumps(asdict(playback) | {"synthetic": True, "rating": scale(model.whole(playback)[1])}), file=file
            )


def test_fit_recovers_known_weights_of_vsqm_and_a_scenario_uses_them(tmp_path):
    known = VsqmWeights(4.6, 2.0, 1.5, 0.7, 0.4)
    synthetic(rated := tmp_path / "rated.jsonl", Vsqm(weights=known), 40)
    assert "cross-validated" in command("fit", rated, "--model", "vsqm", "--out", tmp_path / "w.json").stdout
    assert json.loads((tmp_path / "w.json").read_text())["weights"] == pytest.approx(asdict(known), abs=1e-3)
    path = write_scenario(tmp_path, SMALL_MEDIA + "duration: 4s\nmodels: [vsqm, overall, mok]\nvsqm: {weights: w.json}")
    command("run", path, "--engine", "virtual", "--no-report", "--out", tmp_path / "o")
    [row] = table(tmp_path / "o/summary.csv")
    assert (row["mos_mean"], row["vsqm_mean"], row["mok_mean"]) == ("4.6", "0", "4.0956")
    assert "are for vsqm, not overall" in command("score", rated, "--weights", tmp_path / "w.json", status=2).stderr
    synthetic(rated, Vsqm(), 1)
    assert "cannot tell" in command("fit", rated, "--model", "vsqm", status=2).stderr


def test_fit_recovers_known_weights_of_overall_from_ratings_out_of_100(tmp_path):
    known = OverallWeights(best=88, half_kbps=900, half_lines_pc=200, stall_cost=0.1, stall_s=0.5, forgiving_s=6)
    synthetic(rated := tmp_path / "rated.jsonl", Overall(known), 200, lambda mos: (mos - 1) * 25)
    command("fit", rated, "--model", "overall", "--out", tmp_path / "w.json")
    found = json.loads((tmp_path / "w.json").read_text())
    assert found["weights"] == pytest.approx(asdict(known), rel=0.2)
    assert (
        found["errors"]["cross-validated, 5 random folds"]["rmse"] < 0.02 < found["errors"]["shipped weights"]["rmse"]
    )


def test_score_prints_csv_keeps_text_text_and_exports_for_p1203(tmp_path):
    playback = asdict(replace(played((10, 4)), id="=../x", device="phone"))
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
