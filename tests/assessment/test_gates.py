"""What each form of `expect` is judged on, with rows that the test writes."""

import numpy as np
import pytest

from testbed.assessment.gates import judge, pooled_set
from testbed.results.outcomes import Outcome
from testbed.results.store import Row
from testbed.scenario.expectation import parse_expectation, percentile

PLAYED = Outcome("played")
CRASHED = Outcome("playback_failure", "media_error", "the decoder failed", 2.0)


def row(mos, repeat=1, outcome=PLAYED, valid=True, **values):
    name = "_".join([*values.values(), f"r{repeat}"])
    return Row(name, "viewer", repeat, "done", valid, values, {"mos": mos}, repeat, (), outcome)


def repeats(*scores, **values):
    return [row(mos, repeat, **values) for repeat, mos in enumerate(scores, 1)]


def verdicts(text, rows, file_set=None):
    return [(check.outcome, check.message) for check in judge(parse_expectation(text), rows, file_set)]


@pytest.mark.parametrize("count", [1, 2, 7, 100])
def test_a_percentile_is_numpys(count):
    samples = list(np.random.default_rng(count).uniform(1, 5, count))
    for percent in range(1, 100):
        assert percentile(samples, percent) == pytest.approx(np.percentile(samples, percent))


@pytest.mark.parametrize(
    ("aggregate", "value"), [("mean", 3.1), ("min", 1), ("max", 5), ("median", 3.5), ("p5", 1.2), ("p95", 4.8)]
)
def test_an_aggregate_is_over_the_repeats_of_a_condition(aggregate, value):
    rows = repeats(4, 1, 5, 2, 3.5, rate="a") + repeats(9, rate="b")
    assert [verdict for verdict, _ in verdicts(f"{aggregate}(mos) == {value}", rows)] == ["passed", "failure"]


def test_over_a_set_a_percentile_counts_each_file_once_and_the_extremes_are_of_single_runs():
    rows = repeats(1, 3, trace="a") + repeats(3, 5, trace="b") + repeats(4, 5, trace="c")
    assert verdicts("p5(mos) > 3", rows, "trace") == [("failure", "p5(mos) is 2.2")]
    assert verdicts("median(mos) == 4 and min(mos) == 1 and max(mos) == 5", rows, "trace") == [("passed", "")]


def test_over_a_set_a_mean_is_still_that_of_each_file():
    rows = repeats(1, 3, trace="a") + repeats(3, 5, trace="b")
    checks = judge(parse_expectation("mean(mos) >= 3 and median(mos) >= 3"), rows, "trace")
    assert {check.case: check.outcome for check in checks} == {
        "trace=a, viewer": "failure",
        "trace=b, viewer": "passed",
        "trace=*, viewer": "passed",
    }


def test_the_other_swept_values_are_not_pooled_with_the_files():
    rows = [row(mos, trace=trace, abr=abr) for trace in "ab" for abr, mos in (("good", 4), ("bad", 2))]
    assert [verdict for verdict, _ in verdicts("p5(mos) > 3", rows, "trace")] == ["passed", "failure"]


def test_a_percentile_of_one_picked_file_is_over_its_repeats():
    rows = repeats(1, 3, trace="a") + repeats(3, 5, trace="b")
    assert verdicts("p5(mos) == 1.1 when trace = a", rows, "trace") == [("passed", "")]


def test_the_pooled_set_is_the_trace_set_or_else_the_largest():
    sets = {"video": "abc", "trace": "ab", "one": "a"}
    assert pooled_set(sets, "trace") == "trace"
    assert pooled_set(sets, None) == pooled_set(sets, "one") == "video"
    assert pooled_set({"one": "a"}, "one") is None


@pytest.mark.parametrize("aggregate", ["mean", "min", "max", "median", "p5", "p95"])
def test_a_value_that_is_missing_never_helps(aggregate):
    text = f"{aggregate}(mos) >= 3"
    assert verdicts(text, repeats(4, None, 4)) == [("failure", "mos was not measured in 1 of 3 runs")]
    assert verdicts(text, [row(4), row(4, 2, valid=False)]) == [("error", "no valid result of 1 of 2 runs")]


def test_a_player_that_failed_stays_in_the_mean():
    assert verdicts("mean(mos) >= 4", [row(4.5), row(1.5, 2, CRASHED)]) == [("failure", "mos is 3")]


def test_each_run_must_meet_a_test_of_its_outcome():
    rows = [row(4), row(2, 2, CRASHED), row(4, 3, None), row(4, 4, valid=False)]
    assert verdicts("outcome == played", rows) == [
        ("passed", ""),
        ("failure", "outcome is playback_failure (the decoder failed)"),
        ("failure", "outcome was not measured"),
        ("error", "no valid run to judge"),
    ]
    found = [verdict for verdict, _ in verdicts("outcome != start_failure", rows)]
    assert found == ["passed", "passed", "failure", "error"]


def test_an_outcome_can_stand_beside_an_aggregate():
    rows = [row(5), row(4, 2, CRASHED)]
    assert verdicts("outcome == played and mean(mos) >= 4", rows) == [
        ("failure", "outcome is playback_failure in 1 of 2 runs (the decoder failed)")
    ]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("outcome == playd", "did you mean 'played'"),
        ("outcome == 1", "use one of: played, not_started"),
        ("outcome > played", "no order"),
        ("mean(outcome) == played", r"no mean\(outcome\)"),
        ("status == played", "write outcome == played"),
        ("p0(mos) > 1", "p1 to p99"),
        ("p100(mos) > 1", "p1 to p99"),
        ("avg(mos) > 1", "no aggregate 'avg'"),
        ("p5(mos) > 3 and freezes == 0", "two conditions"),
        ("mos > 3 when max(rate) = 1", "cannot pick runs"),
    ],
)
def test_a_wrong_condition_is_refused_with_its_fix(text, said):
    with pytest.raises(ValueError, match=said):
        parse_expectation(text)
