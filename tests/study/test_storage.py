"""Votes over HTTP, into SQLite and into a real MariaDB."""

import csv
import http.client
import io
import json
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pymysql
import pytest

from tests.study.served import CLEAN, call, serving, state
from tests.support import ROOT, command, wait_for, write_scenario

STUDY = """
media: {size: 64x48, fps: 10}
sources: [{file: pattern, duration: 500ms, count: 3}]
conditions: [{name: plain}, {name: held, freezes: [{at: 1/2, length: 300ms}]}]
overview: []
training: []
form: [{name: says, label: Say something}]
"""


def exported(database, *flags):
    return list(csv.DictReader(io.StringIO(command("study", "export", database, *flags).stdout)))


def test_a_vote_counts_once_in_its_turn_and_after_the_clip(tmp_path, database):
    study = write_scenario(tmp_path, STUDY + "subjects: 2\nchange_vote: true")
    with serving(study, tmp_path, "--database", database) as served:
        [link, other], vote = served.links, {"revision": 0, "quality": 4}
        assert link.startswith("http://127.0.0.1:") and call(link + "0/start", {})[0] == 409
        call(link + "form", {"says": "=1+1'); -- ☃🎞"})
        assert [call(link + path, body)[0] for path, body in (("0/finish", {}), ("0/start", {}), ("0/vote", vote))] == [
            409,
            200,
            409,
        ]
        time.sleep(0.8)
        assert [call(link + path, CLEAN)[0] for path in ("0/finish", "0/start")] == [200, 409]
        assert [call(link + "0/vote", vote | {"quality": wrong})[0] for wrong in (0, 6, "4", True)] == [400] * 4
        assert [call(link + "0/vote", body)[0] for body in (vote, vote, vote | {"quality": 1})] == [200, 200, 409]
        assert state(link)["back"] == {"step": 0, "revision": 1} and state(other)["page"] == "form"
        assert call(link + "0/vote", {"revision": 1, "quality": 2})[0] == 200
        token = link.split("/")[-2]
        shut = (
            link + "2/clip",
            other + "0/clip",
            link.replace(token, token[::-1]),
            served.progress.rpartition("/")[0] + f"/{token}",
        )
        assert [call(address)[0] for address in (link + "1/clip", *shut)] == [200, 409, 409, 404, 404]
        assert b"1 of 12 votes" in call(served.progress)[1]
    [row] = exported(database)
    assert (row["quality"], row["revision"], row["synthetic"], row["form_says"]) == ("2", "1", "true", "'=1+1'); -- ☃🎞")
    changed = "study", "serve", study, "--out", tmp_path, "--port", 0, "--database", database, "--set", "seed=2"
    assert "have changed since its first subject began" in command(*changed, "--synthetic", status=2).stderr


def test_twenty_subjects_voting_through_a_kill_9_lose_no_vote_and_double_none(tmp_path, database):
    study, acknowledged = write_scenario(tmp_path, STUDY + "subjects: 20\nwatch_whole: false"), {}

    def until_answered(address, body=None):
        for _ in range(1200):
            try:
                return call(address, body)
            except (OSError, http.client.HTTPException):
                time.sleep(0.1)
        raise AssertionError("the server did not come back")

    def sit(subject, link):
        until_answered(link + "form", {"says": ""})
        while (now := json.loads(until_answered(link + "state")[1]))["page"] == "clip":
            for path in ("start", "finish"):
                until_answered(f"{link}{now['step']}/{path}", CLEAN)
            quality = 1 + (subject + now["step"]) % 5
            assert until_answered(f"{link}{now['step']}/vote", {"revision": 0, "quality": quality})[0] == 200
            acknowledged[str(subject), str(now["step"])] = str(quality)

    with ThreadPoolExecutor(20) as threads:
        with serving(study, tmp_path, "--database", database) as first:
            sittings = [threads.submit(sit, *pair) for pair in enumerate(first.links, 1)]
            wait_for(lambda: len(acknowledged) > 30)
        time.sleep(0.2)
        before = dict(acknowledged)
        stored = {(row["subject"], row["step"]): row["quality"] for row in exported(database)}
        assert before.items() <= stored.items()
        with serving(study, tmp_path, "--database", database, port=first.port) as second:
            assert second.links == first.links and [sitting.result() for sitting in sittings] == [None] * 20
    rows = exported(database)
    assert {(row["subject"], row["step"]): row["quality"] for row in rows} == acknowledged and len(rows) == 120
    assert {row["revision"] for row in rows} == {"0"}


def test_a_database_of_schema_1_opens_and_its_exports_give_the_same_analysis(tmp_path, no_figures):
    with closing(sqlite3.connect(tmp_path / "votes.db")) as connection:
        connection.executescript((ROOT / "tests/study/stored/af12627/votes-with-loss.sql").read_text())
    found = json.loads(command("study", "analyze", tmp_path, "--json", "--out", tmp_path / "report").stdout)
    assert found["votes"] == found["synthetic_votes"] == 6 and {"qoe", "vsqm"} <= {m["model"] for m in found["models"]}
    assert "votes are synthetic" in (tmp_path / "report/report.html").read_text()
    rated = map(json.loads, command("study", "export", tmp_path, "--as", "playbacks").stdout.splitlines())
    assert {playback["id"]: round(playback["loss_pct"]) for playback in rated if playback["loss_pct"]} == {
        "pattern_lossy": 22
    }
    for form in ("long", "wide"):
        (path := tmp_path / "votes.csv").write_text(command("study", "export", tmp_path, "--as", form).stdout)
        again = json.loads(command("study", "analyze", path, "--json").stdout)
        assert {row["stimulus"]: row["mos"] for row in again["stimuli"]} == {
            row["stimulus"]: row["mos"] for row in found["stimuli"]
        }
    with closing(sqlite3.connect(tmp_path / "votes.db")) as connection, connection:
        connection.execute("UPDATE qoe_schema SET version = 99")
    assert "upgrade qoe-testbed" in command("study", "export", tmp_path, status=2).stderr


@pytest.mark.peers
def test_the_export_of_the_test_of_pause_position_feeds_fit(tmp_path):
    changes = (
        "media={size: 64x48, fps: 4, audio: none}",
        "sources.0.duration=40s",
        "subjects=1",
        "watch_whole=false",
        "overview=[]",
        "training=[]",
        "form=[]",
    )
    with serving("pause-position", tmp_path, *(f"--set={change}" for change in changes)) as served:
        call((link := served.links[0]) + "form", {})
        order = [
            row["condition"] for row in csv.DictReader(io.StringIO(command("study", "plan", "pause-position").stdout))
        ]
        for step, condition in enumerate(order[:9]):
            quality = 5 if condition == "reference" else (2 if "first" in condition else 3) + ("short" in condition)
            for path, body in (("start", {}), ("finish", CLEAN), ("vote", {"revision": 0, "quality": quality})):
                assert call(f"{link}{step}/{path}", body)[0] == 200
    (rated := tmp_path / "rated.jsonl").write_text(command("study", "export", tmp_path, "--as", "playbacks").stdout)
    command("fit", rated, "--model", "vsqm", "--out", tmp_path / "w.json")
    weights = json.loads((tmp_path / "w.json").read_text())["weights"]
    assert weights["w1"] > 1.5 * weights["w2"] == pytest.approx(1.5 * weights["w4"])
    assert all(
        row["video"].startswith(str(tmp_path)) and row["synthetic"] == "true"
        for row in exported(tmp_path, "--as", "videos")
    )


@pytest.mark.peers
@pytest.mark.parametrize("form", ["me:{}@127.0.0.1:{}/votes", "me@127.0.0.1:{1}/votes?password={0}"])
def test_a_password_with_an_at_sign_works_and_is_in_no_message(tmp_path, mariadb, form):
    with pymysql.connect(host="127.0.0.1", port=mariadb, user="root") as connection:
        connection.query("CREATE OR REPLACE DATABASE votes")
        connection.query("GRANT ALL ON votes.* TO me@localhost IDENTIFIED BY 'open@sesame'")
    study = write_scenario(tmp_path, STUDY)
    with serving(study, tmp_path, "--database", "mysql://" + form.format("open@sesame", mariadb)) as served:
        said = [served.said]
    for password, port, status in (("open@sesame", mariadb, 2), ("shut@sesame", mariadb, 3), ("a@sesame", "x", 2)):
        said.append(command("study", "export", "mysql://" + form.format(password, port), status=status).stderr)
    assert "no votes yet" in said[1] and "Access denied" in said[2] and "sesame" not in "".join(said)
