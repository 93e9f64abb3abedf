"""A stored run's settings and media."""

from dataclasses import replace
from pathlib import Path

from testbed.assessment.ladder import Rung
from testbed.assessment.pictures.screen import Screen
from testbed.errors import InputError
from testbed.media import cache
from testbed.media.clip import Index
from testbed.media.recipe import OUTDATED, UNTAGGED_METHOD, Recipe
from testbed.results.events import Foreign, read_events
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
    """Media that has gone from the cache is made again, and must be what the run had.

    A clip that is left from another reader of the source can be shown, but its `ticks` raise InputError.
    """
    settings, files = settings_of(record, folder), folder.host(client.name)
    if (cause := why_no_pictures(settings, client)) or not record.media:
        raise InputError(cause or "the run had no media", "", str(folder.path))
    events, clips = list(read_events(files.events)), []
    if any(isinstance(event, Foreign) for event in events):
        raise InputError("the page played media of its own, whose pictures cannot be rebuilt", "", str(folder.path))
    for recipe, stored in zip(_recipes(record, source), record.clips, strict=True):
        clips.append(clip := Rung(recipe, cache.prepare(recipe)).clip())
        if clip.index.sha256 != stored["sha256"]:
            cause = (
                f"the media was made again, and is not what the run had: its SHA-256 is not {stored['sha256'][:16]}…"
            )
            raise InputError(cause, f"use {recipe.encoder}, on the same kind of processor", str(folder.path))
    return Screen(settings, client, clips, events, files.adaptations())


def rungs_of(record: RunRecord, source: Path | None = None) -> list[Rung]:
    """A clip that has to be made again may come out with other bytes, which hardly changes its grades.

    Raises InputError if the source cannot be read as the run had it.
    """
    recipes = _recipes(record, source)
    if any(recipe.is_outdated for recipe in recipes):
        raise InputError(OUTDATED, "make the run again", recipes[0].source)
    return [Rung(recipe, cache.prepare(recipe)) for recipe in recipes]


def _recipes(record: RunRecord, source: Path | None) -> list[Recipe]:
    """Outdated ones give way to our own reading of the source, if that comes to the very same clips."""
    recipes = [_with_source(Recipe.from_json(stored["recipe"]), source) for stored in record.clips]
    # A clip bears witness only to the pictures that are in it.
    if not any(recipe.is_outdated and recipe.fps == recipe.master[2] for recipe in recipes):
        return recipes
    again = [replace(recipe, method=UNTAGGED_METHOD) for recipe in recipes]
    hashes = (Index.read(cache.prepare(recipe)).sha256 for recipe in again)
    return (
        again if all(made == stored["sha256"] for made, stored in zip(hashes, record.clips, strict=True)) else recipes
    )


def _with_source(recipe: Recipe, source: Path | None) -> Recipe:
    if recipe.source == PATTERN:
        return recipe
    for path in (*filter(None, [source]), Path(recipe.source)):
        if path.is_file() and cache.source_sha256(path) == recipe.source_sha256:
            return replace(recipe, source=str(path.absolute()))
    raise InputError("the run's source video is gone, or has changed", "give a true copy with --source", recipe.source)
