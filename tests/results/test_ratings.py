"""The ratings that `testbed fit` reads, and their scale. All are synthetic."""

from pathlib import Path

import openpyxl
import pytest

from testbed.errors import InputError
from testbed.results.ratings import RatedVideo, as_mos, read_rated_videos

FILE = Path("ratings.csv")


def workbook(folder, **sheets):
    (folder / "a.mp4").touch()
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "ratings.xlsx")
    return folder / "ratings.xlsx"


@pytest.mark.parametrize(
    ("ratings", "scale", "mos"),
    [([1.5, 4.5], None, [1.5, 4.5]), ([25, 50, 75], None, [2, 3, 4]), ([0.25, 1], "0-1", [2, 5])],
)
def test_ratings_on_a_known_scale_become_mos(ratings, scale, mos):
    assert as_mos(ratings, scale, FILE) == mos


@pytest.mark.parametrize(
    "ratings", [[0.1, 0.9], [1, 1], [0.5, 4.5], [2, 8], [3, 12, 19], [2, 3, 4, 45], [-2, 2], [50, 120]], ids=str
)
def test_ratings_that_fit_several_scales_are_refused(ratings):
    with pytest.raises(InputError, match="several scales") as refused:
        as_mos(ratings, None, FILE)
    assert "--scale" in refused.value.mend


def test_ratings_outside_the_given_scale_are_refused():
    with pytest.raises(InputError, match="from 1 to 7 do not fit 1–5"):
        as_mos([1, 7], "1-5", FILE)


def test_a_workbook_is_read_from_the_sheet_that_has_the_columns(tmp_path):
    path = workbook(tmp_path, notes=[["Our test"]], means=[["May"], [], ["video", "MOS", "src"], ["a.mp4", 3.125, 7]])
    assert read_rated_videos(path) == [RatedVideo(tmp_path / "a.mp4", 3.125, "7")]


def test_a_fault_in_a_workbook_is_placed_at_its_sheet_and_row(tmp_path):
    path = workbook(tmp_path, means=[["video", "MOS"], ["a.mp4", "#DIV/0!"]])
    with pytest.raises(InputError, match="sheet 'means', row 2: '#DIV/0!' is not a rating"):
        read_rated_videos(path)


def test_two_sheets_of_ratings_are_refused(tmp_path):
    path = workbook(tmp_path, tv=[["video", "MOS"], ["a.mp4", 3]], phone=[["video", "MOS"], ["a.mp4", 4]])
    with pytest.raises(InputError, match="several sheets hold rated videos: tv, phone"):
        read_rated_videos(path)


def test_a_video_is_found_whichever_way_its_accent_is_encoded(tmp_path):
    (tmp_path / "caf\u00e9.mp4").touch()
    (path := tmp_path / "t.csv").write_text("video,rating\ncafe\u0301.mp4,3\n", encoding="utf-8")
    assert read_rated_videos(path) == [RatedVideo(tmp_path / "caf\u00e9.mp4", 3, "")]


def test_one_subjects_column_is_not_taken_for_the_mean(tmp_path):
    (path := tmp_path / "t.csv").write_text("video,score1,score2\na.mp4,1,5\n")
    with pytest.raises(InputError, match=":1: several columns could hold the rating: score1, score2"):
        read_rated_videos(path)
