"""The table of metrics, and that the rest of the product follows it."""

import runpy
from dataclasses import replace

import pytest

import testbed
from testbed.assessment.experience import BUFFER
from testbed.assessment.scored_results import COST
from testbed.errors import InputError
from testbed.quality.qoe import CAUSES
from testbed.report.regressions import regressions_of
from testbed.scenario.metrics import IDENTITY, METRICS, Use, metric, names_for, summary_columns
from testbed.scenario.models import MODELS
from tests.support import ROOT, SMALL_MEDIA, table, write_scenario

LOSSY = SMALL_MEDIA + "duration: 8s\nrepeat: 3\nmodels: [fluidity]\nimpairments: [{from: 2s, to: 5s, down: {loss: %s}}]"


def run(folder, loss):
    return testbed.run(write_scenario(folder, LOSSY % loss), out=folder / "out", engine="virtual", report=False)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return run(tmp_path_factory.mktemp("clean"), "0%")


@pytest.fixture(scope="module")
def lossy(tmp_path_factory):
    return run(tmp_path_factory.mktemp("lossy"), "100%")


def test_every_column_of_the_summary_has_a_row_and_mos_comes_first(lossy):
    columns = [name for name in table(lossy.summary_file)[0] if name not in IDENTITY]
    assert columns[:4] == ["mos", "mos_ideal", "mos_mean", "mos_min"]
    assert set(columns) <= METRICS.keys()
    assert [name for name in columns if name.removesuffix("_mean") in MODELS] == ["fluidity_mean"]


def test_everything_that_a_run_measures_has_a_row(lossy):
    assert {name for row in lossy.rows() for name in row.measures} <= METRICS.keys()


def test_each_cause_of_a_lower_mos_has_a_row():
    assert set(names_for(Use.COST)) == {COST + cause for cause in (*CAUSES, BUFFER)}


def test_what_is_compared_or_ranked_has_a_better_direction():
    assert all(metric(name).better for name in names_for(Use.COMPARISON | Use.DISTRIBUTION | Use.COMMAND))


def test_a_column_that_the_table_lacks_is_shown_under_its_name():
    assert metric("mos_v1").title == "mos_v1"
    assert metric("mos_v1").format(3.14159) == "3.14"


def test_a_stored_swept_value_keeps_its_column():
    assert "latency_ms" in summary_columns([])
    assert "latency_ms" not in summary_columns([], swept=["latency_ms"])


@pytest.mark.parametrize("name", ["mos", "latency_ms", "vmaf_mean", "client"])
def test_a_swept_name_cannot_be_that_of_a_metric_or_a_column(tmp_path, name):
    path = write_scenario(tmp_path, f"duration: 4s\nlink: {{down: {{loss: ${name}}}}}\nsweep: {{{name}: [0%, 1%]}}")
    with pytest.raises(InputError, match="already has this name"):
        testbed.load_scenario(path)


def worse_in(results, baseline):
    """The titles of the metrics that regressed."""
    return {text.rpartition(", viewer")[0] for text in regressions_of(results, [("before", baseline)]).found}


def test_a_regression_is_a_lower_mos_or_a_longer_frozen_time(clean, lossy):
    assert {"MOS", "Frozen (s)"} <= worse_in(lossy, clean)
    assert not worse_in(clean, lossy)


def test_the_direction_of_a_regression_follows_the_table(clean, lossy, monkeypatch):
    monkeypatch.setitem(METRICS, "mos", replace(METRICS["mos"], better="lower"))
    assert worse_in(clean, lossy) == {"MOS"}


def test_the_reference_lists_each_metric_with_its_meaning():
    section = runpy.run_path(ROOT / "docs/make_reference.py")["reference"]().partition("## Metrics")[2]
    assert "| `frozen_s` | Frozen | s | lower | yes | " in section
    for name, row in METRICS.items():
        assert row.meaning
        assert f"| `{name}` |" in section and row.meaning in section
