"""Each sentence of the findings: a case in which it is true, and a near one in which it would be false."""

from dataclasses import replace

import pytest

from testbed.assessment.gates import Check
from testbed.report import comparison, outcomes
from testbed.report.findings import findings_of, warnings_of
from testbed.report.groups import groups_of
from testbed.results.outcomes import Outcome
from testbed.results.store import Row

CLEAN = {
    "mos": 4.4,
    "mos_ideal": 4.4,
    "fluidity_mean": 95,
    "startup_s": 2,
    "freezes": 0,
    "frozen_s": 0,
    "shown_kbps": 500,
}
FROZEN = {"mos": 2.4, "fluidity_mean": 50, "freezes": 4, "frozen_s": 8, "mos_cost_freezes": 2}
BLANK = {"mos": 1, "fluidity_mean": None, "startup_s": None, "freezes": None, "frozen_s": None, "mos_cost_waiting": 3.4}
BLANK |= {"outcome": Outcome("not_started", "loading", "it was still loading", 0.0, by_link=True)}
CRASHED = FROZEN | {"outcome": Outcome("playback_failure", "media_error", "the decoder failed", 2.0)}
CUT_OFF = FROZEN | {"outcome": Outcome("playback_failure", "network_error", "a request timed out", 2.0, by_link=True)}
TOO_SHORT = BLANK | {"outcome": Outcome("not_started", "short_run", "the run ended first", 0.0)}
LATE = {"mos": 1.2, "startup_s": 42, "overdue_s": 35, "mos_cost_waiting": 3.2}
ONE_LONG = FROZEN | {"fluidity_mean": 62, "freezes": 1, "frozen_s": 30}
COMMAND = dict.fromkeys(CLEAN) | {"throughput_kbps": 900}
CALL = {"call": 1, "latency_ms": 80, "latency_p95_ms": 95}
QUEUED = CALL | {"latency_ms": 400, "latency_p95_ms": 900}
FAR = {"live": 1, "latency_ms": 6000, "latency_p95_ms": 6100, "jumps": 0, "off_speed_pct": 0}
NEAR = FAR | {"latency_ms": 2000}
INVALID, FAILED = {"valid": False}, {"valid": False, "status": "failed"}


def rows_of(*cases):
    """A case is the changes to a clean run, or a list of them for its repeats. The first has loss 1%, and so on."""
    rows = []
    for number, case in enumerate(cases, 1):
        for repeat, changes in enumerate(case if isinstance(case, list) else [case], 1):
            measures, values = CLEAN | changes, {"loss": f"{number}%"}
            state = measures.pop("status", "done"), measures.pop("valid", True)
            outcome = measures.pop("outcome", Outcome("played"))
            rows.append(Row(f"{number}_r{repeat}", "viewer", repeat, *state, values, measures, 1, (), outcome))
    return rows


def said(*cases, checks=()):
    rows = rows_of(*cases)
    return "\n".join(findings_of(rows, groups_of(rows), checks))


def repeats(*scores):
    return [{"mos": mos} for mos in scores]


@pytest.mark.parametrize(
    ("sentence", "true", "false"),
    [
        ("MOS is 4.40 in every case", [{}, {}], [{}, FROZEN]),
        ("MOS runs from 4.40 (loss 2%) down to 2.40 (loss 1%)", [FROZEN, {}], [{}, FROZEN]),
        ("with no startup delay, stall or loss, it would be 4.40.", [FROZEN], [{"mos_ideal": None}]),
        ("it would be 3.00 to 4.40.", [{}, {"mos_ideal": 3}], [{}, {}]),
        ("The network cost nothing", [{"mos_cost_buffer": 0.3}], [{}, FROZEN]),
        ("The network cost 2.00 points at most, with loss 2%: 2.00 to freezes", [{}, FROZEN], [LATE, FROZEN]),
        ("The network cost 2.00 points with loss 2%: 2.00 to freezes", [LATE, FROZEN], [FROZEN, FROZEN]),
        ("etwork cost", [CUT_OFF], [CRASHED]),
        ("etwork cost", [BLANK], [TOO_SHORT]),
        ("Raise `duration`", [TOO_SHORT], [BLANK]),
        ("failed by no fault of the link lost 2.00 points.", [[{}, CRASHED]], [[{}, CUT_OFF]]),
        ("In the other sessions, the network cost nothing", [[{}, CRASHED]], [[{}, CUT_OFF]]),
        ("The network and the HTTP errors cost 2.00", [FROZEN | {"http_errors": 7}], [FROZEN | {"http_errors": 0}]),
        ("and the player's own stalls", [FROZEN | {"own_frozen_s": 4}], [FROZEN]),
        ("Outcome not_started in 1 of 2 sessions (loss 2%): it was still", [{}, BLANK], [{}, BLANK | INVALID]),
        ("the wait after seeks is 1.80 s in all", [{"seek_s": 1.8}], [{"seek_s": 0}]),
        ("3.20 to waiting to start and after seeks", [LATE | {"seek_s": 1.8}], [LATE]),
        ("and the choice of rungs", [{"mos_cost_picture": 1, "switches": 0}], [FROZEN | {"switches": 2}]),
        ("any network cost up to 0.30", [{"mos_cost_buffer": 0.3}], [{"mos_cost_waiting": 0.3}]),
        (
            "beyond noise: 1 of 1. The largest is -2.00 ± 0.25, from loss 1% to loss 2%",
            [repeats(4, 4.1, 4.2), repeats(2.1, 2.1, 2.1)],
            [repeats(4, 1.1, 4.2), repeats(2.1, 2.1, 2.1)],
        ),
        ("beyond noise", [repeats(4, 3), repeats(3, 4)], [{}, FROZEN]),
        ("rests on one run", [{}, {}], [[{}, {}]]),
        ("Nothing played with: loss 2% (1 of 2 runs). Such a run counts as MOS 1", [{}, [{}, BLANK]], [{}, [{}, LATE]]),
        ("Nothing played", [BLANK], [{}, BLANK | INVALID]),
        ("over 5 s longer than the buffer with: loss 2% (42.00 s)", [{}, LATE], [{}, {"startup_s": 42}]),
        ("No valid run had a freeze.", [{}, {}], [{}, LATE]),
        ("No valid run had a freeze once it played", [{}, BLANK], [BLANK]),
        ("No freeze with: loss 1%.", [{}, FROZEN], [LATE, FROZEN]),
        ("No freeze with", [[{}, {}], FROZEN], [[{}, BLANK], FROZEN]),
        ("frozen for 30.0 s in all with loss 2%, the most", [FROZEN, ONE_LONG], [ONE_LONG, FROZEN]),
        (
            "shows 2.0 s after the first impairment starts, and the fluidity score is back at its best 9.0",
            [FROZEN | {"first_damage_s": 2, "recovery_s": 9}],
            [[FROZEN | {"first_damage_s": 2, "recovery_s": 9}, FROZEN | {"first_damage_s": 2}]],
        ),
        ("yet pictures were dropped (88 pictures)", [{"dropped_frames": 88}], [FROZEN | {"dropped_frames": 88}]),
        ("still frozen at the end with: loss 2%.", [{}, FROZEN | {"frozen_at_end_s": 3}], [{}, FROZEN]),
        ("ended before the run did", [{"ended_early_s": 20}], [{"ended_early_s": 0.01}]),
        ("lowers the rate", [{"switches": 3, "falls": 1}], [{"switches": 3, "falls": 0}]),
        ("in 1.0 of its 3.0 switches. The video shown averages 500", [{"switches": 3, "falls": 1}], [{"switches": 0}]),
        ("Every switch was upwards", [{"switches": 3, "falls": 0}], [{"switches": 3}, {"switches": 1, "falls": 1}]),
        ("Every switch", [{"switches": 1, "falls": 0}], [{"switches": 0, "falls": 0}]),
        ("drop in the fluidity score after 1.50 s.", [{"feedback_delay_s": 1.5}] * 2, [{"feedback_delay_s": 1.5}, {}]),
        ("Throughput of the commands", [COMMAND], [{"throughput_kbps": 900}]),
        ("fairness index is 0.60 at its lowest (loss 2%)", [{"fairness": 1}, {"fairness": 0.6}], [{}, {}]),
        ("0–100, `fluidity_mean` runs from 95.0 (loss 1%) down to 50.0 (loss 2%)", [{}, FROZEN], [FROZEN, {}]),
        ("one long freeze above several", [FROZEN, ONE_LONG], [FROZEN, ONE_LONG | {"fluidity_mean": 40}]),
        ("fluidity", [{}], [{"fluidity_mean": None}]),
        ("one long freeze", [FROZEN, ONE_LONG], [FROZEN, ONE_LONG | {"freezes": 9}]),
        ("showed damaged frames", [{"damaged_s": 2}], [LATE | {"first_damage_s": 2}]),
        ("Of 3 runs, 1 invalid and 1 failed.", [[{}, INVALID, FAILED]], [[{}, {}, {}]]),
        ("That leaves nothing of: loss 2%", [{}, INVALID], [{}, [{}, INVALID]]),
        ("capture to screen takes 80 ms, which MOS does not see. One picture in twenty takes 95", [CALL], [{}]),
        ("takes 80 ms (loss 2%) to 400 ms (loss 1%), which", [QUEUED, CALL], [CALL, QUEUED]),
        ("With loss 2%, one picture in twenty takes 900 ms or more", [CALL, QUEUED], [QUEUED, CALL]),
        ("a call with its sound, repair and headers used 70 %.", [CALL | {"link_used_pct": 70}], [CALL]),
        ("the rate took 12 s to get back to 90 %", [CALL | {"rate_back_s": 12}], [CALL | {"rate_low_s": 12}]),
        ("not yet back at 90 % of what it was before: loss 2%, 12 s", [CALL, CALL | {"rate_low_s": 12}], [CALL, CALL]),
        ("From capture to screen", [CALL], [FAR]),
        ("The screen is behind live by 6000 ms, which MOS does not see", [FAR], [CALL]),
        ("lowest latency without a freeze is 2000 ms, with loss 2%", [FAR, NEAR], [FAR, NEAR | FROZEN]),
        ("lowest latency without a freeze is 6000 ms", [FAR, NEAR | BLANK], [FAR, NEAR]),
        ("The least frozen, for 8.0 s, is loss 1%", [FAR | FROZEN, NEAR | ONE_LONG], [FAR, NEAR | ONE_LONG]),
        ("Jumps to the live edge", [NEAR | FROZEN | {"jumps": 1}], [NEAR | FROZEN]),
        ("at another speed than the stream's", [NEAR | {"off_speed_pct": 20}], [NEAR]),
    ],
)
def test_a_sentence_is_said_where_it_is_true_and_only_there(sentence, true, false):
    assert sentence in said(*true) and sentence not in said(*false)


def test_a_gate_is_met_only_if_every_case_was_judged_and_passed():
    passed, unjudged = Check("mos > 4", "a", "passed"), Check("mos > 4", "b", "error", "no valid run to judge")
    assert "Met in all 2 cases: `mos > 4`" in said({}, checks=[passed, passed])
    text = said({}, checks=[passed, unjudged, Check("runs", "all", "error", "2 of 3 runs are missing")])
    assert "Met" not in text and "2 of 3 runs are missing." in text
    assert "Not measured in 1 of 2 cases" in text and "Missed" not in text


def test_cases_that_miss_a_gate_alike_are_told_once():
    checks = [Check("outcome == played", case, "failure", "outcome is not_started") for case in "abc"]
    assert "3 of 3 cases: `outcome == played`. a and 2 more: outcome is not_started." in said({}, checks=checks)


def test_outcomes_lead_even_invalid_runs_and_those_that_the_link_does_not_explain_come_first():
    first, second, third, *_ = said([CUT_OFF, CUT_OFF, CRASHED, INVALID]).splitlines()
    assert first == "Outcome playback_failure in 1 of 3 sessions: the decoder failed. Nothing in the link explains it."
    assert second == "Outcome playback_failure in 2 of 3 sessions: a request timed out. The link explains it."
    assert third.startswith("Of 4 runs, 1 invalid")


def crashed(cause):
    return CRASHED | {"outcome": replace(CRASHED["outcome"], cause=cause)}


def test_causes_that_differ_only_in_a_number_are_told_once():
    text = said([crashed(f"segment {number} is cut short") for number in range(30)])
    assert text.count("is cut short") == 1
    assert "in 30 of 30 sessions, for example: segment 0 is cut short." in text


def test_a_cause_loses_the_token_of_its_url():
    assert "/a.m3u8?token=REDACTED" in said(crashed("403 for https://cdn/a.m3u8?token=0123456789"))


def test_a_flood_of_causes_is_bounded():
    lines = said([crashed("so " * length + "long" + " y" * 9000) for length in range(1, 101)]).splitlines()
    assert sum(line.startswith("Outcome") for line in lines) == 5
    assert "other causes: 95" in lines[5]
    assert max(map(len, lines)) < 500


@pytest.mark.parametrize(
    ("before", "after", "is_worse", "is_clear"),
    [
        ([{}] * 3, [{}, {}, CRASHED], True, True),
        ([{}] * 3, [{}, {}, CUT_OFF], True, False),
        # By Fisher's test, p is 1/70.
        ([{}] * 4, [CUT_OFF] * 4, True, True),
        ([CUT_OFF], [CRASHED], True, True),
        ([CUT_OFF], [BLANK], True, False),
        ([CRASHED], [{}], False, False),
    ],
)
def test_a_change_of_outcomes_is_clear_unless_chance_could_have_made_it(before, after, is_worse, is_clear):
    [first], [second] = groups_of(rows_of(before)), groups_of(rows_of(after))
    change = outcomes.change_between("case", first, second)
    assert (change.is_worse, change.is_clear) == (is_worse, is_clear)


@pytest.mark.parametrize(
    ("before", "sentence"), [([CRASHED] * 2, "Both sides fail alike"), ({"outcome": None}, "no outcome to compare")]
)
def test_a_comparison_names_failures_that_are_no_change(before, sentence):
    first, second = groups_of(rows_of(before)), groups_of(rows_of(CRASHED))
    findings = comparison.findings_of(comparison.compare(first, second), first, second)
    assert sentence in findings[0]
    assert "may look better" in findings[1]


def test_a_warning_says_how_many_runs_gave_it_unless_all_did():
    assert warnings_of({"rare": 1, "common": 4}, 4) == ["common.", "rare (1 of 4 runs)."]
    assert warnings_of({str(n): 1 for n in range(500)}, 1)[12:] == [
        "There are 488 more warnings in the runs' run.json."
    ]


@pytest.mark.parametrize(("third", "compared"), [({}, True), (BLANK, False)])
def test_runs_that_never_start_do_not_better_a_comparison_by_dropping_out_of_it(third, compared):
    before, after = groups_of(rows_of([FROZEN] * 3)), groups_of(rows_of([{}, {}, third]))
    lines = comparison.compare(before, after)
    assert ("frozen_s" in {line.measure for line in lines}) == compared
    assert ("never played: loss 1%" in " ".join(comparison.findings_of(lines, before, after))) != compared


def test_a_side_without_mos_is_said_to_lack_it_and_its_other_metrics_are_compared():
    before = groups_of(rows_of([FROZEN | {"mos": None, "mos_ideal": None}] * 3))
    after = groups_of(rows_of([{}] * 3))
    lines = comparison.compare(before, after)
    assert {line.measure for line in lines} == {"startup_s", "frozen_s", "shown_kbps"}
    assert comparison.findings_of(lines, before, after)[0].startswith("`mos` could not be compared")


def test_commands_are_compared_by_throughput_and_are_not_said_to_lack_mos():
    groups = groups_of(rows_of([COMMAND] * 3))
    lines = comparison.compare(groups, groups)
    assert [line.measure for line in lines] == ["throughput_kbps"]
    assert "mos" not in " ".join(comparison.findings_of(lines, groups, groups))
