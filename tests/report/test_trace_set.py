"""The report of a set of traces: its numbers against SciPy's, and the command from end to end."""

import json
import shutil
from random import Random

import numpy as np
import pytest
from markupsafe import escape
from scipy import stats

from testbed.report.findings import findings_of
from testbed.report.groups import groups_of
from testbed.report.trace_set import TraceSet
from testbed.results.store import Row
from tests.support import SMALL_MEDIA, command, table, write_scenario

CLEAN = {"mos": 4, "startup_s": 1, "freezes": 0, "frozen_s": 0, "shown_kbps": 500}
BLANK = {"mos": 1, "startup_s": None, "freezes": None, "frozen_s": None, "shown_kbps": 0}
HOSTILE = "<img src=x onerror=alert(1)> $x$ `"


def row(trace, repeat=1, valid=True, client="viewer", changes=(), **values):
    values = {"trace": str(trace), **values}
    return Row(f"{values}{repeat}", client, repeat, "done", valid, values, CLEAN | dict(changes), repeat, ())


def summed_up(rows):
    groups = groups_of(rows)
    traces = TraceSet("trace", list(dict.fromkeys(one.values["trace"] for one in rows)), groups)
    return traces, "\n".join(findings_of(rows, groups, [], traces))


def test_the_numbers_are_scipys_over_each_traces_mean_of_valid_repeats():
    random, rules, measures = Random(1), "abc", ("mos", "frozen_s", "shown_kbps")
    # By rule, trace, repeat and measure. Rule b has no valid run on the first 15 traces, and some repeats are lost.
    data, rows = np.full((3, 40, 3, 3), np.nan), []
    for rule, trace, repeat in np.ndindex(3, 40, 3):
        valid = (repeat == 0 or random.random() > 0.3) and not (rule == 1 and trace < 15)
        found = [random.gauss(2 + trace / 20 + rule / 10, 0.2), random.expovariate(1), random.uniform(100, 900)]
        data[rule, trace, repeat] = found if valid else np.nan
        rows.append(row(trace, repeat + 1, valid, changes=zip(measures, found, strict=True), abr=rules[rule]))
    means = np.ma.masked_invalid(data).mean(axis=2).filled(np.nan)
    traces, said = summed_up(rows)
    for rival, own in zip(traces.rivals, means, strict=True):
        scores = own[~np.isnan(own[:, 0]), 0]
        low, high = stats.t.interval(0.95, len(scores) - 1, scores.mean(), stats.sem(scores))
        assert rival.shown("mos") == f"{scores.mean():.2f} ± {(high - low) / 2:.2f}"
        assert rival.percentile("mos", 5) == f"{stats.scoreatpercentile(scores, 5):.2f}"
    gaps, tests = [], []
    for pair in traces.pairs:
        ahead, behind = (means[rules.index(one.values["abr"])] for one in (pair.ahead, pair.behind))
        both = ~np.isnan(ahead[:, 0] + behind[:, 0])
        gaps += pair.gaps
        tests += [stats.ttest_rel(ahead[both, n], behind[both, n]) for n in range(3)]
    ordered = sorted(test.pvalue for test in tests)
    holms = np.minimum(1, np.maximum.accumulate(np.array(ordered) * np.arange(9, 0, -1)))
    for gap, test in zip(gaps, tests, strict=True):
        mean, half = gap.difference.mean, gap.difference.ci95
        assert (mean - half, mean + half) == pytest.approx(tuple(test.confidence_interval()))
        assert gap.p == pytest.approx(holms[ordered.index(test.pvalue)]) and len(gap.steps) == test.df + 1
    assert "With abr c against abr a" in said and "on the 25 that both have" in said and "abr b on 25" in said
    assert "neighbouring" not in said and "one run" not in said
    assert list(traces.scores) == [str(n) for n in np.argsort(np.nanmean(means[:, :, 0], axis=0))]


def test_a_trace_stalls_by_the_share_of_its_repeats_and_never_to_play_is_a_stall():
    frozen = {"freezes": 1, "frozen_s": 4}
    rows = [
        row(1, 1, changes=frozen),
        row(1, 2),
        row(2, changes=BLANK),
        row(3),
        row(4),
        row(4, 2, False, changes=frozen),
    ]
    traces, said = summed_up(rows)
    assert traces.rivals[0].stalled == 1.5 / 4 and traces.rivals[0].shown("frozen_s") == "0.7 (3 of 4)"
    assert "never played on 1 of the traces (2)" in said and "The worst traces by MOS: 2 (1.00)" in said
    assert "never played" not in summed_up(rows[3:])[1]


@pytest.mark.parametrize(
    ("rules", "buffers", "clients", "pairs"), [(1, 1, 1, 0), (3, 1, 1, 3), (3, 2, 1, 9), (1, 1, 2, 1), (1, 20, 1, 19)]
)
def test_cases_are_compared_where_they_differ_in_one_thing(rules, buffers, clients, pairs):
    cases = np.ndindex(2, rules, buffers, clients)
    traces, _ = summed_up([row(t, client=f"c{c}", abr=f"r{r}", buffer=f"{b + 1}s") for t, r, b, c in cases])
    assert len(traces.pairs) == pairs and not any(gap.is_clear for pair in traces.pairs for gap in pair.gaps)


def test_cases_with_no_trace_in_common_or_no_valid_run_are_not_compared():
    rows = [row(t, valid=t == r, abr=str(r)) for t in range(2) for r in range(3)]
    assert not summed_up(rows)[0].pairs and "abr 2 on 0" in summed_up(rows)[1]
    assert "Of 2 runs, 2 invalid" in summed_up([row(1, valid=False), row(2, valid=False)])[1]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """The words that run it, and the folder, which has the result `two`."""
    folder = tmp_path_factory.mktemp("set")
    for name, mbps in (("bus/1", 2), ("tram/1", 0.6), (HOSTILE, 0.12)):
        (folder / "t" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "t" / name).write_text(f"0 2\n3 2\n6 {mbps}\n12 {mbps}\n")
    text = "duration: 12s\nclients: [{buffer: $buffer}]\nlink: {down: {trace: $trace, loss: 1%}}\n"
    path = write_scenario(folder, SMALL_MEDIA + text + "sweep: {buffer: [1s, 2s], trace: {files: t/**}}")
    words = "run", path, "--engine", "virtual", "--no-report", "--out"
    return words, folder, command(*words, folder / "two", "--jobs", "2").stdout


def test_the_terminal_sums_up_over_the_traces(made):
    _, folder, said = made
    scores = [float(one["mos"]) for one in table(folder / "two/summary.csv") if one["buffer"] == "1s"]
    line = next(line for line in said.splitlines() if line.startswith("buffer 1s"))
    assert line.split()[2:4] == ["3/3", f"{np.mean(scores):.2f}"] and f"The worst traces by MOS: {HOSTILE}" in said


def test_the_report_needs_only_the_results_and_keeps_names_as_text(made, tmp_path):
    _, folder, _ = made
    shutil.copytree(folder / "two", tmp_path / "moved")
    (folder / "t").rename(folder / "away")
    try:
        command("report", tmp_path / "moved")
    finally:
        (folder / "away").rename(folder / "t")
    page = (tmp_path / "moved/report.html").read_text(encoding="utf-8")
    assert "<img src=x" not in page and f"The worst traces by MOS: {escape(HOSTILE)}" in page
    drawn = {path.stem for path in tmp_path.glob("moved/figures/*.pdf")}
    assert drawn >= {"traces-cdf", "differences-cdf", "worst-trace-1", "worst-trace-3", "filmstrip"}


def test_one_job_and_a_resumed_run_give_the_same_files(made):
    words, folder, _ = made
    command(*words, folder / "one", "--jobs", "1")
    shutil.rmtree(folder / "one/runs/buffer-2s_trace-tram-1_r1")
    command(*words, folder / "one", "--resume")

    def files(name):
        found = [
            folder / name / "summary.csv",
            *(folder / name).glob("runs/*/*.*"),
            *(folder / name).glob("runs/*/*/*"),
        ]
        return {path.relative_to(folder / name): path.read_bytes() for path in found}

    assert files("one") == files("two")


def test_other_files_are_named_on_resume_and_left_out_of_a_comparison(made, tmp_path, no_figures):
    words, folder, _ = made
    shutil.copytree(folder / "t", tmp_path / "t")
    (tmp_path / "t/tram/1").write_text("0 1\n6 1\n12 1\n")
    (tmp_path / "t/new").write_text("0 3\n6 3\n12 3\n")
    other = "--set", f"sweep.trace.files={json.dumps(f'{tmp_path}/t/**')}"
    assert "added: new; changed: tram/1" in command(*words, folder / "two", *other, "--resume", status=2).stderr
    command(*words, tmp_path / "other", *other, "--set", "sweep.buffer=1s")
    said = command("report", folder / "two", tmp_path / "other").stdout
    assert "in common: 2. Left out, since not all have them or their content differs: tram/1; new." in said
    assert "None of the" in said and "single runs" not in said


@pytest.mark.parametrize(("stalled", "total", "has_interval"), [(3, 20, False), (10, 20, True), (30, 100, True)])
def test_frozen_time_has_no_interval_where_few_traces_stall(stalled, total, has_interval):
    frozen = {"freezes": 1, "frozen_s": 4}
    rows = [row(trace, 1, changes=frozen if trace < stalled else {}, abr="a") for trace in range(total)]
    traces, said = summed_up([*rows, *(row(trace, 1, abr="b") for trace in range(total))])
    [gap] = [gap for gap in traces.pairs[0].gaps if gap.measure == "frozen_s"]
    assert ("±" in traces.rivals[0].shown("frozen_s")) == ("±" in gap.shown) == has_interval
    assert ("Frozen time has no interval" in said) != has_interval
