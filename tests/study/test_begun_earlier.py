"""A study that af12627 began, whose reader of video gave other pictures."""

import shutil
from contextlib import closing
from dataclasses import replace
from importlib.metadata import version

import pytest

from testbed.errors import InputError
from testbed.media.recipe import FIRST_METHOD, Recipe
from testbed.study import enrolment, migrations, storage
from testbed.study.identity import Enrolment
from testbed.study.loading import load_study
from testbed.study.stimuli import make_stimuli
from tests.media.films import LOSSLESS, made, scene
from tests.support import write_scenario


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TESTBED_CACHE", str(tmp_path / "cache"))
    made(tmp_path / "film.mp4", scene(30, 2), *LOSSLESS)
    return tmp_path / "cache"


def begun_study(folder, conditions):
    media = "media: {size: 96x64, fps: 15, ladder: [100kbit]}\noverview: []\ntraining: []"
    study = load_study(write_scenario(folder, f"sources: film.mp4\n{media}\nconditions: {conditions}"))
    first = replace(study, method=FIRST_METHOD)
    store = storage.Database(str(folder / storage.FILE), write=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Recipe, "is_outdated", False)
        facts = make_stimuli(first, folder, 1, print)
    fingerprint = migrations._af12627_fingerprint(first, f"PyAV {version('av')}")
    store.keep_enrolment("test", Enrolment(fingerprint, 0, "", "1920x1080", version=1))
    store.keep_viewing("test", 1, 0, storage.Viewing(1, 0.0, True, {}))
    return study, store, facts


def hashes(stimuli):
    return {name: facts["sha256"] for name, facts in stimuli.items()}


@pytest.mark.parametrize("conditions", ["[{name: a, bitrate: 50kbit}, {name: b}]", "[{name: a, rung: 0}]"])
def test_a_study_goes_on_with_its_stimuli_and_makes_none_from_other_pictures(tmp_path, own_cache, conditions):
    study, store, facts = begun_study(tmp_path, conditions)
    # af12627 kept what is streamed in the cache alone.
    for path in tmp_path.glob("stimuli/*.dash"):
        shutil.rmtree(path)
        path.with_suffix(".json").unlink()
    films, told = {path: path.read_bytes() for path in tmp_path.glob("stimuli/*.mp4")}, []
    with closing(store):
        study, _ = enrolment.enrol(store, study, tmp_path, False, print)
    kept = make_stimuli(study, tmp_path, 1, told.append)
    assert hashes(kept) == hashes(facts)
    assert all(path.read_bytes() == data for path, data in films.items()) and "are kept" in told[0]
    shutil.rmtree(own_cache)
    assert make_stimuli(load_study(study.path), tmp_path, 1, print) == kept
    min(tmp_path.glob("stimuli/film_a.[md]*")).rename(tmp_path / "away")
    with pytest.raises(InputError, match="film_a would have to be made, but an earlier version read"):
        make_stimuli(study, tmp_path, 1, print)
