"""What must stay the same during a study, and where its votes are."""

import csv
import io
import json
import os
import shutil
import sqlite3
from contextlib import closing

import pytest

from testbed.errors import InputError
from testbed.media import cache
from testbed.study import storage
from testbed.study.enrolment import enrol
from testbed.study.loading import load_study
from testbed.study.stimuli import make_stimuli
from tests.study.served import call, serving, state, vote
from tests.support import ROOT, command, write_scenario

HEAD = "media: {size: 64x48, fps: 10, ladder: [80kbit]}\nsources: {file: pattern, duration: 1s, count: 2}\n"
HEAD += "overview: []\ntraining: []\nwatch_whole: false\n"
STUDY = HEAD + "form: []\nsubjects: 2\nconditions: [{name: plain}, {name: lossy, bitrate: 60kbit, loss: 1%}]"
SWAP = "--set", "conditions.lossy.loss=40%"


def exported(*words, **options):
    return list(csv.DictReader(io.StringIO(command("study", "export", *words, **options).stdout)))


def films(folder):
    return {path.name: path.read_bytes() for path in folder.glob("stimuli/*.mp4")}


def refused(study, folder, *flags, **options):
    return command("study", "serve", study, "--out", folder, "--port", 0, *flags, status=2, **options).stderr


def as_if_cast_by_people(folder):
    """Of the copy in this test's own folder, which is thrown away."""
    with closing(sqlite3.connect(folder / "votes.db")) as connection, connection:
        connection.execute("UPDATE qoe_votes SET synthetic = 0 WHERE subject = 1")


def test_stimuli_are_not_swapped_under_a_study_by_the_command_or_by_hand(tmp_path):
    study = write_scenario(tmp_path, STUDY)
    stimuli = "study", "stimuli", study, "--out", tmp_path
    with serving(study, tmp_path) as served:
        before = films(tmp_path)
        assert "is being served" in command(*stimuli, *SWAP, status=2).stderr
        vote(served.links[0], 4)
        for name in before:
            (tmp_path / "stimuli" / name).write_bytes(before[name][:-1] + b"!")
        call((link := served.links[1]) + "form", {})
        assert call(link + "0/clip")[0] == call(link + "0/start", {})[0] == 503
    assert "have changed since its first subject" in command(*stimuli, *SWAP, status=2).stderr
    command(*stimuli)
    assert films(tmp_path) == before
    assert {row["sha256"] for row in exported(tmp_path)} == set(map(cache.file_sha256, tmp_path.glob("stimuli/*.mp4")))


def test_a_study_goes_by_the_content_of_its_trace_and_clips_and_not_by_its_folder_or_pyav(tmp_path, monkeypatch):
    (old := tmp_path / "old").mkdir()
    (old / "trace").write_text("0 1\n5 2\n")
    write_scenario(old, HEAD + "conditions: [{name: a, bitrate: 60kbit}, {name: b, link: {down: {trace: trace}}}]")

    def start(folder, seen=None):
        with closing(storage.Database(str(folder / "votes.db"), write=True)) as store:
            study, _ = enrol(store, load_study(folder / "scenario.yaml"), folder, False, print)
            store.keep_viewing("test", 1, 0, storage.Viewing(1, 0.0, True, {}))
        return {name: f["sha256"] for name, f in make_stimuli(study, folder, 1, told.append, seen or {}).items()}

    told = []
    first, told = start(old), []
    monkeypatch.setattr(cache, "version", lambda _: "99.0.0")
    monkeypatch.setenv("TESTBED_CACHE", str(tmp_path / "empty"))
    new = old.rename(tmp_path / "new")
    assert start(new, first) == first and not told
    kept = films(new)
    with pytest.raises(InputError, match="has been voted on"):
        start(new, first | {"pattern-1_a": "what another encoder made"})
    assert films(new) == kept
    (new / "trace").write_text("0 9\n5 2\n")
    with pytest.raises(InputError, match="have changed since its first subject began"):
        start(new)


@pytest.mark.live
@pytest.mark.peers
def test_a_trace_that_changes_while_the_study_is_served_starts_no_trial(tmp_path):
    (tmp_path / "trace").write_text("0 1\n5 2\n")
    study = write_scenario(tmp_path, HEAD + "form: []\nconditions: [{name: b, link: {down: {trace: trace}}}]")
    with serving(study, tmp_path) as served:
        assert [call(link + "form", {})[0] for link in served.links[:2]] == [200, 200]
        assert call(served.links[0] + "0/start", {})[0] == 200
        (tmp_path / "trace").write_text("0 9\n5 2\n")
        assert call(served.links[1] + "0/start", {})[0] == 503


def test_a_rehearsal_uses_up_no_link_and_does_not_bind_the_study(tmp_path):
    study = write_scenario(tmp_path, STUDY)
    with serving(study, tmp_path) as rehearsed:
        vote(rehearsed.links[0], 4)
        assert state(rehearsed.links[0])["page"] == "thanks" and b"rehearsal" in call(rehearsed.progress)[1]
    with serving(study, tmp_path, *SWAP, rehearsal=False, port=rehearsed.port) as served:
        assert served.links == rehearsed.links and state(served.links[0])["page"] == "form"
        assert b"0 of 8 votes" in call(served.progress)[1]
    assert [row["synthetic"] for row in exported(tmp_path)] == ["true"] * 4


@pytest.fixture
def begun(tmp_path):
    """By af12627, in which subject 1 cast all four votes and subject 2 one."""
    folder = shutil.copytree(ROOT / "tests/study/stored/af12627", tmp_path / "moved")
    with closing(sqlite3.connect(folder / "votes.db")) as connection:
        connection.executescript((folder / "votes.sql").read_text())
    return folder


def test_a_study_that_af12627_began_is_finished_with_its_own_clips(begun):
    before, stored = films(begun), exported(begun)
    assert "have changed" in refused(begun / "study.yaml", begun, "--synthetic", *SWAP)
    for _ in range(2):
        with serving(begun / "study.yaml", begun) as served:
            assert state(served.links[0])["page"] == "thanks" and state(served.links[1]).get("step", 1) == 1
            vote(served.links[1], 3)
    rows = exported(begun)
    assert (len(stored), len(rows), films(begun)) == (5, 8, before)
    assert all(old.items() <= new.items() for old, new in zip(stored, rows, strict=False))


def test_synthetic_votes_enter_no_mos_of_real_ones(begun, no_figures):
    as_if_cast_by_people(begun)
    assert "have changed" in refused(begun / "study.yaml", begun, *SWAP)
    with serving(begun / "study.yaml", begun, rehearsal=False) as served:
        assert [state(link)["page"] for link in served.links] == ["thanks", "form"]
    done = command("study", "analyze", begun, "--json")
    assert json.loads(done.stdout)["votes"] == 4 and "1 votes of a rehearsal are left out" in done.stderr
    real, [rehearsed] = exported(begun), exported(begun, "--synthetic")
    with (begun / "all.csv").open("w") as file:
        (writer := csv.DictWriter(file, real[0])).writeheader()
        writer.writerows([*real, rehearsed])
    done = command("study", "analyze", begun / "all.csv", "--json")
    assert json.loads(done.stdout)["votes"] == 4 and "1 synthetic vote left out" in done.stderr


def test_a_folder_is_served_and_exported_only_with_the_database_that_was_used(tmp_path):
    study, folder = write_scenario(tmp_path, STUDY), tmp_path / "o"
    there = os.environ | {"TESTBED_DATABASE": str(tmp_path / "there.db")}
    with serving(study, folder, env=there) as served:
        vote(served.links[0], 2)
    links = (folder / "links.csv").read_bytes()
    for said in (
        refused(study, folder),
        refused(study, folder, "--database", tmp_path / "other.db"),
        command("study", "export", folder, status=2).stderr,
        command("study", "stimuli", study, "--out", folder, *SWAP, status=2).stderr,
    ):
        assert "served from another database" in said
    assert (folder / "links.csv").read_bytes() == links and [path.name for path in tmp_path.rglob("*.db")] == [
        "there.db"
    ]
    assert len(exported(folder, env=there)) == len(exported(env=there)) == 2


def test_fewer_subjects_leave_out_only_those_who_have_not_begun(tmp_path):
    study = write_scenario(tmp_path, STUDY.replace("subjects: 2", "subjects: 4\ndesign: immersive"))
    with serving(study, tmp_path) as served:
        vote(served.links[1])
    with serving(study, tmp_path, "--set", "subjects=1") as served:
        assert len(served.links) == 2 and "subject 2 has begun" in served.said
        vote(served.links[1])
    assert len(exported(tmp_path)) == 2


def test_half_a_character_in_a_form_is_exported_and_in_a_file_is_named(tmp_path):
    text = STUDY.replace("form: []", 'form: [{name: says, label: "\\ud83c\\udf9e"}]')
    with serving(write_scenario(tmp_path, text), tmp_path) as served:
        assert state(served.links[0])["form"][0]["label"] == "🎞"
        vote(served.links[0], form={"says": "a\ud83c"})
    assert exported(tmp_path)[0]["form_says"] == "a\ufffd"
    with pytest.raises(InputError, match="half of a character"):
        load_study(write_scenario(tmp_path, text.replace("\\udf9e", "")))
