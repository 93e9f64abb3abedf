import random

import pytest
from scipy import stats

from testbed.quality import statistics
from testbed.quality.threshold import find_threshold

# Student's sleep data: extra hours under two drugs.
FIRST = [0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 0.0, 2.0]
SECOND = [1.9, 0.8, 1.1, 0.1, -0.1, 4.4, 5.5, 1.6, 4.6, 3.4]


def test_intervals_and_tests_agree_with_scipy():
    estimate = statistics.estimate(FIRST)
    assert estimate.mean + estimate.ci95 == pytest.approx(stats.ttest_1samp(FIRST, 0).confidence_interval().high)
    for ours, theirs in (
        (statistics.paired_difference(FIRST, SECOND), stats.ttest_rel(SECOND, FIRST)),
        (statistics.unpaired_difference(FIRST, SECOND), stats.ttest_ind(SECOND, FIRST, equal_var=False)),
    ):
        assert (ours.p, ours.mean - ours.ci95) == pytest.approx((theirs.pvalue, theirs.confidence_interval().low))


def test_one_value_has_no_interval():
    assert statistics.estimate([3.0]).ci95 is None
    assert statistics.paired_difference([1.0], [2.0]).p is None


def test_holm_multiplies_by_the_tests_that_remain():
    assert statistics.holm([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.03, 0.06, 0.06, 0.02])


def test_few_expected_losses_prove_nothing_and_many_do():
    assert statistics.binomial_p(0, 2700, 0.001) > 0.1
    assert statistics.binomial_p(0, 2700, 0.01) == pytest.approx(2 * 0.99**2700)
    assert statistics.binomial_p(1, 2700, 0.0) == statistics.binomial_p(99, 100, 1.0) == 0


def test_jains_index():
    assert [statistics.jain_index(shares) for shares in ([5, 5], [9, 0, 0], [0, 0])] == [1, pytest.approx(1 / 3), None]


def test_the_threshold_is_the_first_miss_and_later_holds_are_told():
    holds = [True, True, False, False, True, False]
    found = find_threshold(6, 5, lambda place, _: holds[place])
    assert (found.first_miss, found.earliest, found.latest, found.holds_again) == (2, 2, 2, (4,))


def test_the_thresholds_interval_mostly_holds_the_truth():
    covered = 0
    for seed in range(30):
        draw = random.Random(seed)
        offsets = [draw.gauss(0, 2) for _ in range(10)]
        found = find_threshold(12, 10, lambda place, repeats, o=offsets: sum(5.5 - place + o[n] for n in repeats) > 0)
        covered += found.earliest <= 6 <= found.latest
    assert covered >= 26
