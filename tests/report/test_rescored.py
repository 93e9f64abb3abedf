"""What reports say about screens, and about results that were rescored."""

import shutil
from dataclasses import replace

import pytest

import testbed
from testbed.assessment.scored_results import ScoredResults
from testbed.report.page import write_comparison, write_report
from testbed.report.regressions import regressions_of
from testbed.report.screens import screen_limits
from testbed.results.store import Results
from tests.support import SMALL_MEDIA, write_scenario

pytestmark = pytest.mark.usefixtures("no_figures")
LIMIT = "The video is at most 352x288 on a 1920x1080 screen, which limits `mos` to 2.05. "


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    path = write_scenario(folder, SMALL_MEDIA + "duration: 5s\nrepeat: 2\nmodels: [fluidity]\nexpect: [mos > 1.01]")
    return testbed.run(path, out=folder / "out", engine="virtual", report=False)


def copy_of(results, path, **manifest):
    shutil.copytree(results.path, path)
    replace(results.manifest, **manifest).write(path)
    return Results(path)


def changed(record, player=(), **measures):
    viewer = record.players["viewer"] | dict(player)
    return replace(record, players={"viewer": viewer}, clients={"viewer": record.clients["viewer"] | measures})


def upscaled(record, ideal, video="352x288"):
    return changed(record, {"screen": "1920x1080", "upscaled_from": video}, mos_ideal=ideal)


@pytest.fixture
def notes_name_the_folder(monkeypatch):
    """Results that are scored like others get a note with the name of those others' folder."""
    original = ScoredResults.__init__

    def remember(self, results, source=None, like=None):
        original(self, results, source, like)
        self.test_notes = [f"Scored like {like.path.name}."] if like else []

    monkeypatch.setattr(ScoredResults, "__init__", remember)
    monkeypatch.setattr(ScoredResults, "notes", lambda self: self.test_notes)


def test_each_limiting_video_and_screen_has_one_line_with_its_highest_ideal(made):
    record = next(made.records())
    invalid = replace(upscaled(record, 4.0), valid=False)
    unlimited = replace(record, players={"viewer": {"screen": "352x288"}})
    records = [upscaled(record, 1.9), upscaled(record, 2.05), upscaled(record, 1.4, "176x144"), invalid, unlimited]
    first, second = screen_limits(records)
    assert first.startswith(LIMIT)
    assert "176x144" in second and "1.40" in second


def test_the_report_gives_the_limit_right_after_the_mos_and_names_the_screen(made, tmp_path):
    results = copy_of(made, tmp_path / "a")
    for record in made.records():
        results.run(record.run).write_record(upscaled(record, 2.05))
    findings = write_report(results).findings
    place = next(number for number, text in enumerate(findings) if text.startswith("MOS is"))
    assert findings[place + 1].startswith(LIMIT)
    assert "<dt>Screen</dt><dd>1920x1080</dd>" in results.report_file.read_text()


def test_kept_columns_come_last_under_their_names(made, tmp_path):
    results = copy_of(made, tmp_path / "a", kept_columns=["mos_v1"])
    for record in made.records():
        results.run(record.run).write_record(changed(record, mos_v1=3.25))
    assert write_report(results).measures[-1] == "mos_v1"
    page = results.report_file.read_text()
    assert "<th>mos_v1</th>" in page and "<td>3.25 ± 0.00</td>" in page


def test_a_report_needs_no_models(made, tmp_path):
    results = copy_of(made, tmp_path / "a", models=[])
    write_report(results)
    assert "Henkes" not in results.report_file.read_text()


def test_a_report_shows_the_rescored_mos_with_its_note_and_judges_the_stored_one(made, tmp_path, monkeypatch):
    monkeypatch.setattr(ScoredResults, "records", lambda self: (changed(one, mos=1.0) for one in made.records()))
    monkeypatch.setattr(ScoredResults, "notes", lambda self: ["It was rescored."])
    findings = write_report(copy_of(made, tmp_path / "a")).findings
    assert findings[0] == "Met in all 2 cases: `mos > 1.01`."
    assert findings[1].startswith("MOS is 1.00")
    assert "It was rescored." in findings


@pytest.mark.usefixtures("notes_name_the_folder")
@pytest.mark.parametrize(
    ("years", "note"),
    [((2020, 2021), "A: Scored like b."), ((2021, 2020), "B: Scored like a."), ((2020, 2020), "A: Scored like b.")],
)
def test_a_comparison_scores_each_folder_like_the_newest(made, tmp_path, years, note):
    every = [
        copy_of(made, tmp_path / name, created=f"{year}-01-01T00:00:00+00:00")
        for name, year in zip("ab", years, strict=True)
    ]
    [(_, findings)] = write_comparison(tmp_path / "comparison.html", every)
    assert [text for text in findings if "Scored like" in text] == [note]


@pytest.mark.usefixtures("notes_name_the_folder")
def test_a_baseline_is_scored_like_the_latest_results(made, tmp_path):
    doubts = regressions_of(copy_of(made, tmp_path / "latest"), [("before", made)]).doubts
    assert doubts == ["against before: Scored like latest."]


def test_a_baseline_without_mos_is_not_passed_in_silence(made, tmp_path):
    baseline = copy_of(made, tmp_path / "a")
    for record in made.records():
        baseline.run(record.run).write_record(changed(record, mos=None))
    assert "`mos` could not be compared" in regressions_of(made, [("before", baseline)]).doubts[0]
