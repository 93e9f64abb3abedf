"""What version 0.1.0 stored, whose reader of video gave other pictures and whose clips had no colour tags."""

import shutil
from contextlib import contextmanager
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

    def skipping(recipe, size=None, wanted=None):
        frames = enumerate(islice(read(recipe, size), skipped, None))
        return (frame for number, frame in frames if wanted is None or number in wanted)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache, "ladder_recipes", partial(cache.ladder_recipes, method=FIRST_METHOD))
        patch.setattr(Recipe, "is_outdated", False)
        patch.setattr(source, "pictures", skipping)
        yield


def old_run(folder, skipped):
    text = (
        "media: {source: film.mp4, size: 96x64, bitrate: 200kbit}\nduration: 2s\nclients: [{buffer: 1s, screen: 96x64}]"
    )
    with first_version(skipped):
        [results] = run_scenarios([load_scenario(write_scenario(folder, text))], folder / "o", "virtual")
    return results.path


def test_results_of_the_pattern_are_replayed_and_rescored_from_an_empty_cache(tmp_path):
    out = shutil.copytree(ROOT / "tests/results/stored/af12627/results", tmp_path / "o")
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
    assert "psnr_mean" not in table(out / "summary.csv")[0]
    with pytest.raises(InputError, match=why):
        rungs_of(record)
    shutil.rmtree(own_cache)
    assert why in command("replay", out / "runs/run_r1", status=2).stderr
    assert not cache.is_cached(Recipe.from_json(record.media["recipe"]))
