"""What each release stored opens whole, and its studies go on.

Each folder in `stored` was written by the release that it is named after, as were the exports in it.
"""

import csv
import io
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import sqlalchemy as sa

from testbed.errors import InputError
from testbed.study import migrations, storage
from testbed.study.enrolment import enrol
from testbed.study.loading import load_study
from testbed.study.stimuli import make_stimuli
from tests.study.served import serving, state, vote
from tests.support import command, table

STORED = Path(__file__).with_name("stored")
RELEASES = ["af12627", "ec26937"]
STUDIES = [("af12627", "sample"), ("ec26937", "sample"), ("ec26937", "recorded")]
# These are scored anew at each export, from the stored playback.
RESCORED = {"model_overall", "model_qoe"}


def engine_of(database):
    if "://" in database:
        return sa.create_engine(database.replace("mysql:", "mysql+pymysql:"), poolclass=sa.NullPool)
    return sa.create_engine(f"sqlite:///{database}", poolclass=sa.NullPool)


def restore(release, folder, database=None):
    """Copies the release's study into `folder`, and its votes into the database."""
    shutil.copytree(STORED / release, folder, dirs_exist_ok=True)
    script = (folder / "votes.sql").read_text(encoding="utf-8")
    if database and "://" in database:
        with engine_of(database).begin() as db:
            db.exec_driver_sql("SET sql_mode = 'ANSI_QUOTES,NO_BACKSLASH_ESCAPES'")
            for statement in script.split(";\n")[1:-2]:
                if statement.startswith("CREATE"):
                    statement = statement.replace("\tcondition", '\t"condition"')
                    statement += " ENGINE=InnoDB CHARSET=utf8mb4 COLLATE utf8mb4_bin"
                db.exec_driver_sql(statement)
    else:
        with closing(sqlite3.connect(folder / "votes.db")) as connection:
            connection.executescript(script)


def rows_of(database, name):
    with engine_of(database).begin() as db:
        return [row._asdict() for row in db.exec_driver_sql(f"SELECT * FROM qoe_{name}")]


def contents(database):
    return {name: rows_of(database, name) for name in ("schema", "studies", "subjects", "viewings", "votes")}


def exported(database, study):
    return list(csv.DictReader(io.StringIO(command("study", "export", database, "--study", study).stdout)))


def films(folder):
    return {path.name: path.read_bytes() for path in folder.glob("stimuli/*.mp4")}


def holds(new, old):
    """Whether all of `old` is in `new`."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    return new == old


@pytest.mark.parametrize(("release", "study"), STUDIES)
def test_every_column_that_a_release_exported_is_exported_before_and_after_conversion(
    tmp_path, database, release, study
):
    restore(release, tmp_path, database)
    before = exported(database, study)
    storage.Database(database, write=True).close()
    assert exported(database, study) == before
    for old, new in zip(table(tmp_path / f"export-{study}.csv"), before, strict=True):
        stored = {column: value for column, value in old.items() if column not in RESCORED}
        assert {column: new[column] for column in stored} == stored


@pytest.mark.parametrize("release", RELEASES)
def test_conversion_keeps_every_stored_vote_viewing_and_link(tmp_path, database, release):
    restore(release, tmp_path, database)
    before = contents(database)
    storage.Database(database, write=True).close()
    after = contents(database)
    assert after["schema"] == [{"version": 2}]
    assert all(row in after["studies"] for row in before["studies"])
    assert {row["token"] for row in before["subjects"]} <= {row["token"] for row in after["subjects"]}

    def by_step(rows):
        # A rehearsal may have moved to its own name.
        return {
            (row["study"].lstrip("~"), row["subject"], row["step"]): row
            | {"study": "", "facts": json.loads(row["facts"])}
            for row in rows
        }

    for name in ("votes", "viewings"):
        assert len(after[name]) == len(before[name])
        assert holds(by_step(after[name]), by_step(before[name]))


@pytest.mark.parametrize("release", RELEASES)
def test_reading_commands_write_nothing(tmp_path, database, release):
    restore(release, tmp_path, database)
    before = contents(database)
    command("study", "analyze", database, "--study", "sample", "--json")
    command("study", "export", database, "--study", "sample", "--as", "playbacks")
    assert contents(database) == before
    assert not sa.inspect(engine_of(database)).has_table("qoe_enrolments")


def test_a_read_only_database_is_read(tmp_path):
    restore("af12627", tmp_path)
    engine = sa.create_engine(f"sqlite:///file:{tmp_path}/votes.db?mode=ro&uri=true", poolclass=sa.NullPool)
    copy = migrations.upgraded_copy(engine, 1)
    with copy.begin() as db:
        assert db.exec_driver_sql("SELECT study, COUNT(*) FROM qoe_votes").all() == [("~sample", 5)]
    copy.dispose()


def test_an_interrupted_conversion_loses_nothing_and_is_made_again(tmp_path, database, monkeypatch):
    restore("af12627", tmp_path, database)
    before = contents(database)

    def interrupt(_facts):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(migrations, "_facts_1_to_2", interrupt)
        with pytest.raises(KeyboardInterrupt):
            migrations.upgrade_database(engine_of(database), 1)
    assert contents(database) == before
    assert len(exported(database, "sample")) == 5
    storage.Database(database, write=True).close()
    assert rows_of(database, "schema") == [{"version": 2}]
    assert len(exported(database, "sample")) == 5


@pytest.mark.parametrize("release", RELEASES)
def test_a_study_goes_on_with_the_same_stimuli(tmp_path, database, release):
    restore(release, tmp_path, database)
    before = films(tmp_path)
    for _ in range(2):
        with serving(tmp_path / "study.yaml", tmp_path, "--database", database) as served:
            assert state(served.links[0])["page"] == "thanks"
            vote(served.links[1], 2, form={"says": ""})
    assert len(exported(database, "sample")) == 8
    assert films(tmp_path) == before
    assert {json.loads(path.read_text())["format"] for path in tmp_path.glob("stimuli/*.json")} == {2}


@pytest.mark.parametrize(("release", "method"), [("af12627", 2), ("ec26937", 4)])
def test_the_recipe_method_is_recorded_even_if_the_stimuli_are_gone(tmp_path, release, method):
    restore(release, tmp_path)
    shutil.rmtree(tmp_path / "stimuli")
    with closing(storage.Database(str(tmp_path / "votes.db"), write=True)) as store:
        enrol(store, load_study(tmp_path / "study.yaml"), tmp_path, True, print)
        enrolment = store.enrolment("~sample")
    assert (enrolment.version, enrolment.method) == (2, method)


def test_a_note_of_a_later_format_is_refused(tmp_path):
    restore("ec26937", tmp_path)
    (tmp_path / "stimuli/pattern-1_plain.json").write_text('{"format": 3}')
    with pytest.raises(InputError, match="has format 3"):
        make_stimuli(load_study(tmp_path / "study.yaml"), tmp_path, 1, print)


def test_a_recordings_stored_vmaf_is_exported_but_not_scored_for_another_screen(tmp_path):
    restore("ec26937", tmp_path)
    done = command("study", "export", tmp_path / "votes.db", "--study", "recorded", "--as", "playbacks")
    playback = json.loads(done.stdout)
    assert playback["screen"] == "1920x1080"
    assert [segment["vmaf_for_another_screen"] for segment in playback["segments"]] == [100, 100]
    assert not any("vmaf" in segment for segment in playback["segments"])
    assert "not taken for the study's screen" in done.stderr


def test_votes_of_a_study_whose_trace_is_refused_today_are_exported(tmp_path):
    restore("ec26937", tmp_path)
    (tmp_path / "trace").write_text("0 600\n5 600\n")
    study = tmp_path / "study.yaml"
    text = study.read_text().replace("bitrate: 30kbit, loss: 30%", "link: {down: {trace: trace}}")
    study.write_text(text.replace("audio: none", "audio: none, ladder: [60kbit]"))
    assert "rate_unit" in command("study", "plan", study, status=2).stderr
    said = command("study", "export", tmp_path, "--study", "sample").stdout
    stored = table(tmp_path / "export-sample.csv")
    assert [row["quality"] for row in csv.DictReader(io.StringIO(said))] == [row["quality"] for row in stored]


@pytest.mark.parametrize("release", RELEASES)
def test_a_stored_vote_is_invalid_if_its_link_was(tmp_path, release):
    restore(release, tmp_path)
    with closing(sqlite3.connect(tmp_path / "votes.db")) as connection, connection:
        connection.execute(
            "UPDATE qoe_votes SET facts = json_set(facts, '$.link_valid', json('false'), '$.problems', 'timer lag') "
            "WHERE subject = 2"
        )
    rows = exported(tmp_path, "sample")
    analysed = json.loads(command("study", "analyze", tmp_path, "--study", "sample", "--json").stdout)
    invalid = sum(row["valid"] == "false" for row in rows)
    assert (analysed["votes"], analysed["invalid_votes"]["by_reason"]) == (len(rows) - invalid, {"link": invalid})
    found = {(row["subject"], row["valid"], row["invalid_reason"]) for row in rows}
    assert found == {("1", "true", ""), ("2", "false", "link: timer lag")}
