"""No command overwrites or deletes a file that it did not write."""

import json
import shutil
from pathlib import Path

import pytest

from testbed.errors import InputError
from testbed.results import outputs
from testbed.results.nights import CampaignFolder
from testbed.results.weights import write_weights
from testbed.study import places
from tests.support import command

STORED = Path(__file__).parents[1] / "results/stored/af12627"
VOTES = "clip,Jo,Al\na,4,5\nb,1,2\n"
VIRTUAL = ("--engine", "virtual")


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and not path.name.endswith("lock")}


def write(folder, files):
    with outputs.output_folder(folder, "test") as staging:
        for name, text in files.items():
            (staging / name).write_text(text)


def test_study_analyze_leaves_a_runs_report_alone(tmp_path):
    results = shutil.copytree(STORED / "results", tmp_path / "results")
    (results / "report.html").write_text("the run's report")
    (tmp_path / "votes.csv").write_text(VOTES)
    before = files_in(results)
    assert "--out" in command("study", "analyze", tmp_path / "votes.csv", "--out", results, status=2).stderr
    assert files_in(results) == before


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("stimuli.csv", ("study", "analyze", "stimuli.csv", "--out", ".")),
        ("mine.csv", ("fit", "mine.csv", "--model", "qoe", "--out", "mine.csv")),
        ("mine.csv", ("run", "quick", *VIRTUAL, "--junit", "mine.csv")),
        ("report.html", ("run", "quick", "queues", *VIRTUAL, "--out", ".")),
        ("search.json", ("search", "loss-sweep", *VIRTUAL, "--out", ".")),
        ("stimuli/manifest.csv", ("study", "stimuli", "pause-position", "--out", ".")),
        ("comparison.html", ("report", STORED / "results", STORED / "results", "--out", ".")),
        ("streams.csv", ("capture", "../rtcp.pcap", "--out", ".")),
    ],
)
def test_a_users_file_is_not_overwritten(tmp_path, name, words):
    # An empty capture: only the pcap file header.
    (tmp_path / "rtcp.pcap").write_bytes(bytes.fromhex("d4c3b2a1020004000000000000000000ffff000001000000"))
    folder = tmp_path / "work"
    (folder / name).parent.mkdir(parents=True)
    (folder / name).write_text(VOTES)
    said = command(*words, cwd=folder, status=2).stderr
    assert f"{name}: this would be overwritten" in said
    assert files_in(folder) == {folder / name: VOTES.encode()}


def test_score_replaces_its_own_p1203_files_but_not_its_input(tmp_path):
    segment = {"duration_s": 8, "bitrate_kbps": 900, "width": 640, "height": 360, "fps": 30, "codec": "h264"}
    path = tmp_path / "1-a.json"
    path.write_text(json.dumps({"id": "a", "segments": [segment]}))
    assert "would be overwritten" in command("score", path, "--p1203", tmp_path, status=2).stderr
    for _ in range(2):
        command("score", path, "--p1203", tmp_path / "out")


def test_a_campaign_and_a_study_leave_a_users_index_and_links_alone(tmp_path):
    (tmp_path / "index.html").write_text("<!doctype html><title>My site</title>")
    (tmp_path / "links.csv").write_text("name,url\n")
    with pytest.raises(InputError, match="would be overwritten"), CampaignFolder(tmp_path).held():
        pass
    with pytest.raises(InputError, match="would be overwritten"):
        places.to_write(tmp_path, None)


def test_earlier_output_is_replaced_unless_the_user_edited_it(tmp_path):
    write(tmp_path, {"a": "1", "stale": "1", "edited": "1"})
    (tmp_path / "edited").write_text("mine")
    write(tmp_path, {"a": "2"})
    assert {path.name: path.read_text() for path in tmp_path.glob("[!.]*")} == {"a": "2", "edited": "mine"}
    with pytest.raises(InputError, match="edited: this would be overwritten"):
        write(tmp_path, {"a": "3", "edited": "3"})
    assert (tmp_path / "a").read_text() == "2"


def test_weights_may_replace_weights_and_nothing_else(tmp_path):
    path = tmp_path / "w.json"
    write_weights(path, "qoe", {"a": 1.0})
    outputs.check_replaceable(path, outputs.WEIGHTS)
    path.write_text(json.dumps({"format_version": 2, "name": "a result's manifest"}))
    with pytest.raises(InputError, match="would be overwritten"):
        outputs.check_replaceable(path, outputs.WEIGHTS)
