"""What version 0.1.0 stored, whose reader of video gave other pictures and whose clips had no colour tags."""

import shutil
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice

import av
import pytest

from testbed.assessment.pictures.stored import rungs_of
from testbed.errors import InputError
from testbed.media import cache, source
from testbed.media.recipe import FIRST_METHOD, Recipe
from testbed.results.store import Results
from testbed.runner.experiment import run_scenarios
from testbed.scenario.loading import load_scenario
from testbed.study import serving, storage
from testbed.study.loading import load_study
from testbed.study.stimuli import as_begun, make_stimuli
from tests.media.films import LOSSLESS, made, scene
from tests.support import ROOT, command, table, write_scenario


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TESTBED_CACHE", str(tmp_path / "cache"))
    made(tmp_path / "film.mp4", scene(30, 2), *LOSSLESS)
    return tmp_path / "cache"


@contextmanager
def first_version(skipped):
    """Its recipes; and for its reader, ours with so many pictures passed over."""
    read = source.pictures
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache, "ladder_recipes", partial(cache.ladder_recipes, method=FIRST_METHOD))
        patch.setattr(Recipe, "is_outdated", False)
        patch.setattr(source, "pictures", lambda recipe: islice(read(recipe), skipped, None))
        yield


def old_run(folder, skipped):
    text = "media: {source: film.mp4, size: 96x64, bitrate: 200kbit}\nduration: 2s\nclients: [{buffer: 1s}]"
    with first_version(skipped):
        [results] = run_scenarios([load_scenario(write_scenario(folder, text))], folder / "o", "virtual")
    return results.path


def test_results_of_the_pattern_are_replayed_and_rescored_from_an_empty_cache(tmp_path):
    out = shutil.copytree(ROOT / "tests/results/format-1", tmp_path / "o")
    [record] = Results(out).records()
    if record.media["recipe"]["encoder"] != f"PyAV {av.__version__}":
        assert "use PyAV" in command("replay", out / "runs" / record.run, status=2).stderr
        return
    command("replay", out / "runs" / record.run)
    command("rescore", out, "--model", "psnr", "--no-report")
    assert float(table(out / "summary.csv")[0]["psnr_mean"]) > 10


def test_a_run_whose_pictures_our_reader_gives_too_is_rescored_from_an_empty_cache(tmp_path, own_cache):
    out = old_run(tmp_path, skipped=0)
    shutil.rmtree(own_cache)
    command("rescore", out, "--model", "psnr", "--no-report")
    assert float(table(out / "summary.csv")[0]["psnr_mean"]) > 35


def test_a_run_of_other_pictures_is_replayed_while_its_clip_lasts_and_is_never_scored(tmp_path, own_cache):
    out, why = old_run(tmp_path, skipped=1), "an earlier version read the source video otherwise"
    [record] = Results(out).records()
    command("replay", out / "runs/run_r1")
    assert why in command("rescore", out, "--model", "psnr", "--no-report", status=2).stderr
    assert [rung.folder for rung in rungs_of(record)] == [None] and "psnr_mean" not in table(out / "summary.csv")[0]
    shutil.rmtree(own_cache)
    assert why in command("replay", out / "runs/run_r1", status=2).stderr
    assert not cache.is_cached(Recipe.from_json(record.media["recipe"]))


def begun_study(folder, conditions):
    media = "media: {size: 96x64, fps: 15, ladder: [100kbit]}\noverview: []\ntraining: []"
    study = load_study(write_scenario(folder, f"sources: film.mp4\n{media}\nconditions: {conditions}"))
    first, store = replace(study, method=FIRST_METHOD), storage.Database(str(folder / storage.FILE), create=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Recipe, "is_outdated", False)
        facts = make_stimuli(first, folder, 1, print)
    tokens = store.enrol("test", serving._fingerprint(first), study.settings.subjects)
    store.keep_viewing("test", 1, 0, storage.Viewing(1, 0.0, True, {}))
    return study, store, tokens, facts


@pytest.mark.parametrize("conditions", ["[{name: a, bitrate: 50kbit}, {name: b}]", "[{name: a, rung: 0}]"])
def test_a_study_goes_on_with_its_stimuli_and_makes_none_from_other_pictures(tmp_path, own_cache, conditions):
    study, store, tokens, facts = begun_study(tmp_path, conditions)
    films, told = {path: path.read_bytes() for path in tmp_path.glob("stimuli/*.mp4")}, []
    with closing(store):
        study, *own = serving._enrol(store, as_begun(study, tmp_path))
    assert tuple(own) == tokens and make_stimuli(study, tmp_path, 1, told.append) == facts
    assert all(path.read_bytes() == data for path, data in films.items()) and "are kept" in told[0]
    shutil.rmtree(own_cache)
    if films:
        assert make_stimuli(load_study(study.path), tmp_path, 1, print) == facts
        min(films).unlink()
    with pytest.raises(InputError, match="film_a would have to be made, but an earlier version read"):
        make_stimuli(study, tmp_path, 1, print)
