"""The session model: that nothing worse scores better, for any weights, and that its weights are the data's."""

import json
import math
import subprocess
import sys
from dataclasses import asdict, fields, replace
from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.quality.playback import Playback, Segment, Stall
from testbed.quality.qoe import BOUNDS, Batch, Qoe, QoeWeights
from testbed.results.playbacks import playback_json
from tests.support import ROOT, SMALL_MEDIA, command, table, write_scenario

HD = Segment(60, 4000, 1920, 1080, 30, "h264")
SLACK = 1e-9
WEIGHTS = st.just(QoeWeights()) | st.builds(QoeWeights, **{name: st.floats(*span) for name, span in BOUNDS.items()})
PERCENT = st.floats(0, 100)
SEGMENT = st.builds(
    lambda seconds, kbps, lines, *rest: Segment(seconds, kbps, lines * 16 // 9, lines, *rest),
    st.floats(0.01, 90),
    st.floats(0, 50_000),
    st.integers(90, 2160),
    st.floats(0.5, 120),
    st.sampled_from(["h264", "h265", "av1"]),
    st.none() | PERCENT,
    st.none() | PERCENT,
    st.none() | PERCENT,
)
SHARE = st.sampled_from([0.0, 1.0]) | st.floats(0, 1)
STALL = st.tuples(SHARE, st.floats(0, 100), st.booleans())
WHICH = st.integers(0, 100)


@st.composite
def playbacks(draw):
    segments = draw(st.lists(SEGMENT, min_size=1, max_size=6))
    length_s = sum(segment.duration_s for segment in segments)
    stalls = [Stall(share * length_s, *rest) for share, *rest in draw(st.lists(STALL, max_size=6))]
    screen = draw(st.sampled_from([(1920, 1080), (352, 288), (1280, 720), (3840, 2160)]))
    return Playback("a", "pc", tuple(segments), tuple(stalls), screen, draw(st.just(0.0) | PERCENT))


def played(*stalls, segments=(HD,), **more):
    return Playback("a", "pc", tuple(segments), tuple(Stall(*stall) for stall in stalls), **more)


def mos(playback, weights=QoeWeights()):  # noqa: B008
    return Qoe(weights).whole(playback)[1]


def with_segment(playback, which, **changes):
    segments = list(playback.segments)
    segments[which] = replace(segments[which], **changes)
    return replace(playback, segments=tuple(segments))


def frozen_over(playback, start_s, length_s):
    """The same clock, with this stretch of the media not shown."""
    segments, at_s = [], 0.0
    for segment in playback.segments:
        end_s = at_s + segment.duration_s
        parts = min(end_s, start_s) - at_s, end_s - max(at_s, start_s + length_s)
        segments += [replace(segment, duration_s=part_s) for part_s in parts if part_s > 0]
        at_s = end_s
    # A stall within the stretch stays a freeze, even if nothing is left before it.
    stalls = [
        replace(stall, position_s=max(1e-12, start_s, stall.position_s - length_s))
        if stall.position_s > start_s
        else stall
        for stall in playback.stalls
    ]
    return replace(playback, segments=tuple(segments), stalls=(*stalls, Stall(start_s, length_s, True)))


def test_every_weight_has_bounds_and_the_shipped_ones_keep_them():
    assert BOUNDS.keys() == {field.name for field in fields(QoeWeights)}
    assert all(BOUNDS[name][0] <= value <= BOUNDS[name][1] for name, value in asdict(QoeWeights()).items())


@given(playbacks(), WEIGHTS, STALL)
def test_an_added_stall_or_a_longer_wait_never_raises_it(playback, weights, stall):
    share, length_s, skips = stall
    for added in (Stall(share * playback.length_s, length_s, skips), Stall(0, length_s)):
        worse = replace(playback, stalls=(*playback.stalls, added))
        assert 1 <= mos(worse, weights) <= mos(playback, weights) + SLACK <= 5 + 2 * SLACK


@given(playbacks().filter(lambda playback: playback.stalls), WEIGHTS, st.floats(0, 3000))
def test_a_longer_stall_or_one_that_skips_never_raises_it(playback, weights, more_s):
    first, *rest = playback.stalls
    for worse in (replace(first, duration_s=first.duration_s + more_s), replace(first, skips=True)):
        assert mos(replace(playback, stalls=(worse, *rest)), weights) <= mos(playback, weights) + SLACK


@given(playbacks(), WEIGHTS, SHARE, SHARE)
def test_freezing_a_moment_that_played_never_raises_it(playback, weights, start, share):
    start_s = start * playback.length_s
    worse = frozen_over(playback, start_s, share * (playback.length_s - start_s))
    assert mos(worse, weights) <= mos(playback, weights) + SLACK


@given(playbacks(), WEIGHTS, WHICH, SHARE)
def test_a_worse_picture_or_more_loss_never_raises_it(playback, weights, which, share):
    own = playback.segments[which := which % len(playback.segments)]
    loss_pct = playback.loss_pct if own.loss_pct is None else own.loss_pct
    changes = [
        {"bitrate_kbps": own.bitrate_kbps * share},
        {"width": own.width * share, "height": own.height * share},
        {"bars_pct": 100 * share},
        {"fps": own.fps * share},
        {"codec": "h264"},
        {"vmaf": own.vmaf and own.vmaf * share},
        {"vmaf_vs_sent": own.vmaf_vs_sent and own.vmaf_vs_sent * share},
        {"loss_pct": loss_pct + (100 - loss_pct) * share},
    ]
    worse = [with_segment(playback, which, **change) for change in changes]
    worse.append(replace(playback, loss_pct=playback.loss_pct + (100 - playback.loss_pct) * share))
    assert Batch(worse).mos(weights).max() <= mos(playback, weights) + SLACK


@given(playbacks(), WEIGHTS, st.sampled_from([(0, False), (1e-9, False), (0, True)]))
def test_it_falls_to_1_as_the_part_that_played_falls_to_nothing(playback, weights, kind):
    brief = [replace(segment, duration_s=1e-6) for segment in playback.segments]
    assert mos(played((kind[0], 60, kind[1]), segments=brief), weights) == pytest.approx(1, abs=0.01)
    assert mos(played((kind[0], 60, kind[1]), segments=()), weights) == 1


@given(playbacks(), WEIGHTS, WHICH, st.floats(0.01, 0.99))
def test_it_does_not_matter_how_a_log_cuts_its_segments_and_stalls(playback, weights, which, share):
    own = playback.segments[which := which % len(playback.segments)]
    halves = [replace(own, duration_s=own.duration_s * part) for part in (share, 1 - share)]
    stalls = [replace(s, duration_s=s.duration_s * part) for part in (share, 1 - share) for s in playback.stalls]
    cut = replace(
        playback, segments=(*playback.segments[:which], *halves, *playback.segments[which + 1 :]), stalls=tuple(stalls)
    )
    assert mos(cut, weights) == pytest.approx(mos(playback, weights), abs=1e-6)


def test_the_closed_form_is_the_manuals_formula_summed_in_small_steps():
    w, step_s, startup_s = QoeWeights(), 0.001, 3
    good = Segment(10, 3000, 1920, 1080, 30, "h265", vmaf=90, vmaf_vs_sent=95)
    poor = Segment(15, 300, 640, 360, 12, "h264", loss_pct=2)
    playback = played((0, startup_s), (4, 0.3), (5, 2, True), (21, 1), segments=[good, poor, good])

    def size(lines):
        return 1 / (1 + (w.half_lines / lines) ** w.size_slope)

    high = (w.vmaf_floor + (1 - w.vmaf_floor) * 0.9**w.vmaf_power) * size(1080) ** w.vmaf_size_power
    high *= 0.95**w.damage_power
    low = size(360) / (1 + (w.half_kbps / 300) ** w.rate_slope)
    low *= (1 + w.half_fps / 30) / (1 + w.half_fps / 12) / (1 + math.sqrt(2 / w.half_loss_pct))
    clock = [(4, high), (0.3, 0), (1, high), (2, 0), (5, high), (11, low), (1, 0), (4, low), (10, high)]
    levels = np.concatenate([np.full(round(length_s / step_s), level) for length_s, level in clock])
    rise_s = w.calm_s * (38.3 / 30) ** w.calm_growth
    impression, perceived = 1.0, []
    for level in levels:
        impression += (level - impression) * step_s / (rise_s if impression < level else w.upset_s)
        perceived.append(min(level, impression))
    expected = 1 + 4 * np.mean(perceived) * (35 / 37) ** w.skip_power / (1 + startup_s / w.half_startup_s)
    assert mos(playback) == pytest.approx(expected, 1e-3)


@given(playbacks(), WEIGHTS, WHICH, st.floats(0, 50_000))
def test_where_vmaf_is_measured_the_bit_rate_and_the_codec_do_not_count(playback, weights, which, kbps):
    which %= len(playback.segments)
    measured = with_segment(playback, which, vmaf=80)
    assert mos(with_segment(measured, which, bitrate_kbps=kbps, codec="av1"), weights) == mos(measured, weights)


@given(playbacks(), WEIGHTS, WHICH, PERCENT)
def test_where_damage_is_measured_the_loss_rate_does_not_count(playback, weights, which, loss_pct):
    which %= len(playback.segments)
    measured = with_segment(playback, which, vmaf_vs_sent=80)
    assert mos(with_segment(measured, which, loss_pct=loss_pct), weights) == mos(measured, weights)


def test_a_better_encoder_wins_at_a_lower_bit_rate():
    efficient, wasteful = replace(HD, vmaf=95, bitrate_kbps=1000), replace(HD, vmaf=60, bitrate_kbps=6000)
    assert mos(played(segments=[efficient])) > mos(played(segments=[wasteful])) + 0.5


@pytest.mark.parametrize("length_s", [20, 60, 3600])
def test_a_startup_delay_costs_the_same_before_a_session_of_any_length(length_s):
    segments = [replace(HD, duration_s=length_s, vmaf=95)]
    prompt, after_5_s, after_20_s = (mos(played((0, delay_s), segments=segments)) for delay_s in (0, 5, 20))
    assert 0.1 < prompt - after_5_s < 0.4
    assert 0.5 < prompt - after_20_s < 1


@pytest.mark.parametrize("vmafs", [(95, 50), (None, None)])
def test_flipping_scores_below_one_switch_between_the_same_renditions(vmafs):
    high, low = replace(HD, duration_s=2, vmaf=vmafs[0]), Segment(2, 700, 640, 360, 30, "h264", vmafs[1])
    up, down = [low] * 15 + [high] * 15, [high] * 15 + [low] * 15
    assert mos(played(segments=[high, low] * 15)) < min(mos(played(segments=up)), mos(played(segments=down))) - 0.2


def test_unwatchable_frames_cost_as_much_as_a_stall():
    before, after = replace(HD, duration_s=10, vmaf=95), replace(HD, duration_s=40, vmaf=95)
    wrecked = replace(HD, duration_s=30, vmaf=95, vmaf_vs_sent=20)
    stalled = played((10, 30), segments=[before, after])
    assert mos(played(segments=[before, wrecked, after])) == pytest.approx(mos(stalled), abs=0.05)


def test_a_screen_shows_no_more_than_its_own_pixels():
    uhd = [replace(HD, width=3840, height=2160)]
    assert mos(played(segments=uhd)) == mos(played()) < mos(played(segments=uhd, screen=(3840, 2160)))
    fitting, larger = ([replace(HD, width=width, height=width * 2)] for width in (540, 1080))
    assert mos(played(segments=larger)) == pytest.approx(mos(played(segments=fitting)))


def test_a_player_that_shows_only_the_last_second_scores_badly():
    assert mos(played((0, 19), segments=[replace(HD, duration_s=1, vmaf=100)])) < 1.3


def test_it_sees_each_thing_that_it_claims_to():
    clean = mos(played())
    worse = [{"bitrate_kbps": 500}, {"width": 640, "height": 360}, {"fps": 5}, {"vmaf": 30}, {"loss_pct": 1}]
    worse.append({"vmaf_vs_sent": 90})
    assert all(mos(with_segment(played(), 0, **change)) < clean - 0.3 for change in worse)
    assert mos(with_segment(played(), 0, codec="h265")) > clean > 4
    assert clean > mos(played((0, 4))) > mos(played((30, 4))) > mos(played((30, 4, True)))
    assert mos(played((20, 4))) > mos(played((20, 2), (40, 2))) + 0.1
    small = [Segment(60, 500, 352, 288, 30, "h264")]
    assert mos(played(segments=small, screen=(352, 288))) > mos(played(segments=small)) + 1


def test_a_long_wait_is_no_good_session():
    assert mos(played((0, 42), segments=[replace(HD, duration_s=18)])) - 1 < (mos(played()) - 1) / 2


def test_the_trace_is_1_while_frozen_and_then_recovers():
    trace = {point.time_s: point.mos for point in Qoe().trace(played((0, 2), (20, 5)))}
    assert (min(trace), max(trace)) == (3, 67)
    assert trace[22] == pytest.approx(mos(played())) and [trace[n] for n in range(23, 28)] == [1] * 5
    assert 1 < trace[28] < trace[29] < trace[32] < trace[22] == pytest.approx(trace[67], abs=0.01)


@given(playbacks())
def test_the_costs_add_up_and_none_goes_to_a_cause_that_was_absent(playback):
    smooth = replace(playback, stalls=())
    assert sum(Qoe().costs(playback, 5).values()) == pytest.approx(5 - mos(playback))
    assert Qoe().costs(smooth, 5)["waiting"] == Qoe().costs(smooth, 5)["freezes"] == 0


@pytest.mark.peers
def test_the_script_gives_the_shipped_weights_from_the_public_ratings(data):
    words = [sys.executable, ROOT / "benchmarks/fit_qoe.py", data / "playbacks", "weights"]
    printed = subprocess.check_output(words, text=True).splitlines()[0]
    found = {name: float(value) for name, value in (part.split("=") for part in printed.strip(" )")[11:].split(", "))}
    assert found == pytest.approx(asdict(QoeWeights()), rel=0.01)


def test_fit_learns_a_panels_own_taste_and_a_scenario_uses_it(tmp_path):
    known, random, lines = QoeWeights(half_kbps=900, half_loss_pct=1, calm_s=5, half_startup_s=30), Random(1), []
    for number in range(150):
        sizes = [random.choice([144, 360, 720, 1080]) for _ in range(3)]
        segments = [Segment(10, random.uniform(100, 6000), size * 16 // 9, size, 30, "h264") for size in sizes]
        stalls = [(random.uniform(1, 29), random.uniform(0.2, 3)) for _ in range(number % 4)]
        playback = played((0, random.uniform(0, 15)), *stalls, segments=segments, loss_pct=random.choice([0, 0, 2]))
        lines.append(json.dumps(playback_json(playback) | {"synthetic": True, "rating": mos(playback, known)}))
    (rated := tmp_path / "rated.jsonl").write_text("\n".join(lines))
    command("fit", rated, "--model", "qoe", "--out", tmp_path / "w.json")
    found = json.loads((tmp_path / "w.json").read_text())
    errors, weights = found["errors"], found["weights"]
    assert errors["cross-validated, 5 random folds"]["rmse"] < 0.05 and errors["shipped weights"]["rmse"] > 0.3
    assert weights["half_loss_pct"] == pytest.approx(1, rel=0.3)
    # These ratings say nothing of skips, so that weight stays.
    assert weights["skip_power"] == QoeWeights().skip_power
    path = write_scenario(tmp_path, SMALL_MEDIA + "duration: 6s\nqoe: {weights: w.json}")
    command("run", path, "--engine", "virtual", "--no-report", "--out", tmp_path / "o")
    [row], playback = table(tmp_path / "o/summary.csv"), tmp_path / "o/runs/run_r1/viewer/playback.json"
    own, shipped = (
        command("score", playback, "--model", "qoe", *more) for more in (["--weights", tmp_path / "w.json"], [])
    )
    assert row["mos"] in own.stdout and row["mos"] not in shipped.stdout


def test_weights_that_would_let_a_worse_session_score_better_are_refused(tmp_path):
    (path := tmp_path / "p.json").write_text(json.dumps(playback_json(played())))
    weights = {"format_version": 2, "model": "qoe", "weights": asdict(QoeWeights(half_startup_s=-5))}
    (tmp_path / "w.json").write_text(json.dumps(weights))
    said = command("score", path, "--model", "qoe", "--weights", tmp_path / "w.json", status=2).stderr
    assert "half_startup_s" in said
