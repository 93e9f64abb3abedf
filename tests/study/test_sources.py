"""The videos that a pattern under a study's `sources` matches."""

from testbed.study.loading import load_study


def test_brackets_in_a_folders_name_are_no_wildcard_and_hidden_files_are_skipped(tmp_path):
    for name in ("clips [1]/b.mp4", "clips [1]/a.mp4", "clips [1]/._a.mp4", "clips 1/other.mp4"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (path := tmp_path / "study.yaml").write_text("name: s\nsources: 'clips [1]/*.mp4'\nconditions: [{name: c}]")
    assert [row[0].source.name for row in load_study(path).grid] == ["a", "b"]
