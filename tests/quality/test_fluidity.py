import pytest

from testbed.quality import fluidity
from testbed.quality.fluidity import Scorer


@pytest.mark.parametrize(
    ("freezes_s", "published"), [([], 95), ([0.236], 69.787), ([0.236, 0.240], 59.861), ([1.05], 50.296)]
)
def test_the_published_cases(freezes_s, published):
    assert fluidity.score(freezes_s) == pytest.approx(published, abs=0.0005)


def test_one_endless_freeze_scores_above_several_medium_ones():
    assert fluidity.score([1000]) == pytest.approx(32, abs=1)
    assert fluidity.score([1.0] * 8) == 10


def trace(times_s, spacing_s=0.04, until_s=40):
    scorer, points = Scorer(), []
    for time_s in times_s:
        points += scorer.until(time_s - 1e-9)
        scorer.freezes.shown(time_s, spacing_s)
    return {point.time_s: point.score for point in (*points, *scorer.until(until_s))}


def smooth(start_s, end_s, spacing_s=0.04):
    return [start_s + n * spacing_s for n in range(round((end_s - start_s) / spacing_s) + 1)]


def test_waiting_for_the_first_picture_has_no_score_and_is_no_freeze():
    scores = trace(smooth(3, 40))
    assert min(scores) == 3.2 and set(scores.values()) == {95}


def test_a_freeze_counts_for_ten_seconds_after_it_ends():
    scores = trace(smooth(0, 5) + smooth(5.236, 40.236))
    assert scores[4.8] == scores[15.6] == 95
    assert scores[5.6] == scores[15.2] == pytest.approx(69.787, abs=0.001)


def test_a_freeze_counts_while_it_lasts_and_after_it_even_if_longer_than_the_window():
    scores = trace(smooth(0, 4.95, 0.05) + smooth(20, 40))
    assert scores[6.0] == pytest.approx(50.296, abs=0.001)
    assert scores[29.6] < 35 and scores[30.0] == 95


@pytest.mark.parametrize("spacing_s", [0.2, 0.5])
def test_a_streams_own_spacing_is_never_a_freeze(spacing_s):
    assert set(trace(smooth(0, 40, spacing_s), spacing_s).values()) == {95}
