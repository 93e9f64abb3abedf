"""The VMAF that is kept with each clip."""

import json
import subprocess
from statistics import fmean

import pytest

from testbed.media import cache, grading
from testbed.media.clip import VIDEO_FILE
from testbed.media.grades import Grades, graded_size, grades_file
from testbed.scenario.media import Media
from tests.support import command, need


def rungs(duration_s, **media):
    checked = Media.model_validate(media)
    return cache.ladder_recipes(checked, checked.rungs([1.0]), duration_s, 0)


@pytest.mark.peers
def test_the_sample_gives_the_vmaf_of_all_pictures_against_ffmpegs_own_scaling_of_the_source(data, tmp_path):
    need("ffmpeg")
    source, size, reference = data / "video/bbb_480p_30s.mp4", (426, 240), tmp_path / "reference.mkv"
    ladder = [{"bitrate": "250kbit", "size": "426x240"}, {"bitrate": "100kbit", "size": "256x144"}]
    scale = "scale=426:240:flags=bicubic+accurate_rnd+bitexact"
    subprocess.run(
        ["ffmpeg", "-v", "error", "-i", source, "-an", "-t", "14", "-vf", scale, "-c", "ffv1", reference], check=True
    )
    means = []
    for recipe in rungs(14, source=str(source), fps="24", ladder=ladder):
        folder = cache.prepare(recipe, [size])
        said = command("measure", folder / VIDEO_FILE, "--reference", reference, "--only", "vmaf", "--json").stdout
        means.append(Grades.read(folder, size).over(0, 14, 14))
        assert means[-1] == pytest.approx(json.loads(said)["vmaf"], abs=3)
    assert means[0] > means[1] + 10


def test_a_clip_is_measured_once_for_each_screen_and_the_same_whether_then_or_later(tmp_path, monkeypatch):
    monkeypatch.setenv("TESTBED_CACHE", str(tmp_path))
    [recipe], small, large = rungs(4, size="128x96", bitrate="60kbit"), (128, 96), (512, 384)
    folder = cache.prepare(recipe, [small])
    first = Grades.read(folder, small)
    grades_file(folder, small).write_text('{"step_s": 1, "vm')
    assert cache.prepare(recipe, [small, large]) == folder and Grades.read(folder, small) == first
    assert fmean(Grades.read(folder, large).vmaf) < fmean(first.vmaf) - 10
    monkeypatch.delattr(grading, "grade")
    cache._grade.cache_clear()
    assert cache.prepare(recipe, [small, large]) == folder


@pytest.mark.parametrize(
    ("screen", "size"),
    [("native", (640, 480)), ("full", (1440, 1080)), ((1280, 720), (960, 720)), ((3840, 2160), (1662, 1248))],
)
def test_the_picture_keeps_its_shape_on_any_screen(screen, size):
    assert graded_size(rungs(2, size="640x480")[0], screen) == size


def test_a_stretch_of_a_looped_clip_has_the_grades_of_its_seconds():
    grades = Grades(2, [10, 20, 60])
    assert [grades.over(*span, 6) for span in [(0, 1), (1, 2), (5, 2), (12, 6)]] == [10, 15, 35, 30]
