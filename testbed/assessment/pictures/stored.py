"""A stored run's settings and media."""

from dataclasses import replace
from pathlib import Path

from testbed.assessment.ladder import Rung
from testbed.assessment.pictures.screen import Screen
from testbed.errors import InputError
from testbed.media import cache
from testbed.media.clip import Clip
from testbed.media.recipe import Recipe
from testbed.results.events import read_events
from testbed.results.run import RunFolder, RunRecord
from testbed.scenario.coherence import why_no_pictures
from testbed.scenario.endpoints import Client
from testbed.scenario.media import PATTERN
from testbed.scenario.schema import Settings


def settings_of(record: RunRecord, folder: RunFolder) -> Settings:
    try:
        return Settings.model_validate(record.settings)
    except ValueError:
        raise InputError(
            "the run's record does not hold its settings", "make the run again", str(folder.path)
        ) from None


def screen_of(record: RunRecord, folder: RunFolder, client: Client, source: Path | None = None) -> Screen:
    """Media that has gone from the cache is made again, and must be what the run had."""
    settings, files = settings_of(record, folder), folder.host(client.name)
    if (cause := why_no_pictures(settings, client)) or not record.media:
        raise InputError(cause or "the run had no media", "", str(folder.path))
    clips = []
    for stored in record.clips:
        recipe = _with_source(Recipe.from_json(stored["recipe"]), source)
        clips.append(clip := Clip(cache.prepare(recipe)))
        clip.recipe = recipe
        if clip.index.sha256 != stored["sha256"]:
            cause = (
                f"the media was made again, and is not what the run had: its SHA-256 is not {stored['sha256'][:16]}…"
            )
            raise InputError(cause, f"use {recipe.encoder}, on the same kind of processor", str(folder.path))
    return Screen(settings, client, clips, list(read_events(files.events)), files.adaptations())


def rungs_of(record: RunRecord, source: Path | None = None) -> list[Rung]:
    """For their grades, which hardly change if a clip has to be made again and comes out with other bytes."""
    rungs = []
    for recipe in (Recipe.from_json(stored["recipe"]) for stored in record.clips):
        try:
            recipe = _with_source(recipe, source)
        except InputError:
            rungs.append(Rung(recipe, None))
        else:
            rungs.append(Rung(recipe, cache.prepare(recipe)))
    return rungs


def _with_source(recipe: Recipe, source: Path | None) -> Recipe:
    if recipe.source == PATTERN:
        return recipe
    for path in (*filter(None, [source]), Path(recipe.source)):
        if path.is_file() and cache.source_sha256(path) == recipe.source_sha256:
            return replace(recipe, source=str(path.absolute()))
    raise InputError("the run's source video is gone, or has changed", "give a true copy with --source", recipe.source)
