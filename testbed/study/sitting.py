"""The rules of one subject's sitting: what comes next, and when a vote counts."""

import os
import time
from dataclasses import dataclass, replace
from typing import Any

from testbed.study.identity import rehearsal_of
from testbed.study.loading import StudyFile
from testbed.study.plan import Step, steps_of
from testbed.study.stimuli import Facts
from testbed.study.storage import Database, Standing, Viewing
from testbed.study.validity import RATED, RATED_EARLY, UNRECORDED, Fault, PageRecord
from testbed.study.watched import Watched, watched_prepared

# After this many faulty plays in a row, the trial is stored as invalid and the session moves on.
MAX_ATTEMPTS = 3
_ABANDONED = Fault("abandoned", "the page was closed or reloaded, or the clip was started in another tab")
# The keys of a viewing's facts that steer the session, and do not go with the vote.
_PLAYING = "playing"
_FAILURES = "failures"
_SKIPPED = "skipped"
_MAX_ANSWER = 500
# A clock may run a little fast.
_LEAST_SHARE = 0.95
_KEPT_FACTS = (
    "file",
    "codec",
    "bitrate_kbps",
    "asked_loss_pct",
    "loss_pct",
    "freezes",
    "frozen_s",
    "si",
    "ti",
    "measures",
    "vmaf_screen",
    "playback",
    "sha256",
)


class OutOfTurnError(Exception):
    """The page is behind or ahead of the sitting, and should ask where it stands."""


@dataclass(frozen=True, slots=True)
class Progress:
    """One subject's trials of the main part. The `invalid` ones are among those that are `done`."""

    done: int
    invalid: int
    total: int
    has_begun: bool


class Sitting:
    """It keeps nothing itself, so a subject goes on from what the database says. Call it from one thread at a time.

    Its methods raise ValueError for a request that is malformed.
    """

    def __init__(
        self, study: StudyFile, subject: int, database: Database, made: dict[str, Facts], synthetic: bool
    ) -> None:
        self.steps, self.subject = steps_of(study, subject), subject
        self._settings, self._database, self._made, self._synthetic = study.settings, database, made, synthetic
        self.wording = study.settings.wording
        self._key = rehearsal_of(study.settings.name) if synthetic else study.settings.name, subject

    def state(self) -> dict[str, Any]:
        """All that the page is told. Nothing in it depends on a condition, except whether a clip is streamed."""
        settings, standing = self._settings, self._database.standing(*self._key)
        number = self._position(standing)
        previous = standing.viewings.get(number - 1)
        was_skipped = bool(previous and previous.facts.get(_SKIPPED))
        back = settings.change_vote and number - 1 in standing.revisions and not was_skipped
        state = {
            "back": {"step": number - 1, "revision": standing.revisions[number - 1]} if back else None,
            "skipped": was_skipped and number not in standing.viewings,
        }
        state_of_all = {
            "wording": settings.wording.model_dump(),
            "questions": sorted(set(settings.questions), reverse=True),
        }
        if standing.form is None:
            return state_of_all | {"page": "form", "form": [question.model_dump() for question in settings.form]}
        if number == len(self.steps):
            return state_of_all | state | {"page": "thanks"}
        step, viewing = self.steps[number], standing.viewings.get(number)
        alike = [n for n, other in enumerate(self.steps) if other.part == step.part]
        opening = step.part if number == alike[0] else "pause" if step.after_break else None
        return (
            state_of_all
            | state
            | {
                "page": "clip",
                "step": number,
                "opening": None if viewing else opening,
                "count": f"{alike.index(number) + 1} / {len(alike)}",
                "live": step.stimulus.condition.live,
                "rated": step.part != "overview",
                "played": bool(viewing and viewing.played),
                "again": bool(viewing and (viewing.facts.get(_PLAYING) or viewing.facts.get(_FAILURES))),
                "replay": settings.replay,
                "early": not settings.watch_whole,
            }
        )

    def progress(self) -> Progress:
        standing = self._database.standing(*self._key)
        main = [number for number, step in enumerate(self.steps) if step.part == "main"]
        done = standing.revisions.keys() & main
        invalid = sum(not standing.viewings[number].facts.get("valid") for number in done)
        return Progress(len(done), invalid, len(main), standing.form is not None)

    def fill_in(self, answers: Any) -> None:
        form = {question.name: str(answers[question.name])[:_MAX_ANSWER] for question in self._settings.form}
        if any(q.choices and form[q.name] not in q.choices for q in self._settings.form):
            raise ValueError("not one of the choices")
        if self._database.standing(*self._key).form is None:
            self._database.keep_form(*self._key, form)

    def current(self, number: int) -> Step:
        self._in_turn(number)
        return self.steps[number]

    def start(self, number: int) -> int | None:
        """Begins a play of this step, and gives its number. Gives None if the step is skipped instead."""
        viewing = self._in_turn(number) or Viewing(0, 0.0, False, {})
        if viewing.played and not self._settings.replay:
            raise OutOfTurnError
        if viewing.facts.get(_PLAYING):
            viewing = self._close(number, viewing, Watched({}, (_ABANDONED,), is_complete=False))
            if viewing.facts.get(_SKIPPED):
                return None
        facts = {name: viewing.facts[name] for name in ("interruptions", _FAILURES) if name in viewing.facts}
        begun = Viewing(viewing.plays + 1, time.time(), False, facts | {_PLAYING: True})
        self._database.keep_viewing(*self._key, number, begun)
        return begun.plays

    def withdraw(self, number: int) -> None:
        """Takes back a play that the server could not begin, so that it does not count as an attempt."""
        if viewing := self._in_turn(number):
            facts = viewing.facts | {_PLAYING: False}
            self._database.keep_viewing(*self._key, number, replace(viewing, plays=viewing.plays - 1, facts=facts))

    def is_playing(self, number: int, play: int | None) -> bool:
        """Whether this play, or else the latest, is still to be finished. Raises OutOfTurnError if it was replaced."""
        viewing = self._database.standing(*self._key).viewings.get(number)
        if not viewing or play not in (None, viewing.plays):
            raise OutOfTurnError
        return bool(viewing.facts.get(_PLAYING))

    def judge_prepared(self, number: int, record: PageRecord) -> Watched:
        return watched_prepared(self._made[self.steps[number].stimulus.name], record)

    def finish(self, number: int, record: PageRecord | None, watched: Watched) -> None:
        """Ends the play under way. The subject may then vote, is offered the clip again, or moves on."""
        viewing = self._in_turn(number)
        if not viewing:
            raise OutOfTurnError
        length_s = self._made[self.steps[number].stimulus.name]["duration_s"]
        too_soon = time.time() - viewing.started_s < _LEAST_SHARE * length_s or (record and record.stop == RATED)
        if self._settings.watch_whole and too_soon and not _needs_another_play(watched):
            raise OutOfTurnError
        if hasattr(os, "getloadavg"):
            load = round(os.getloadavg()[0] / (os.cpu_count() or 1), 2)
            watched = replace(watched, facts=watched.facts | {"server_load": load})
        self._close(number, viewing, watched)

    def vote(self, number: int, revision: int, quality: Any, content: Any, tab: str = "") -> None:
        """Stores a vote. The same vote twice from the same `tab` is one vote."""
        content = content if "content" in self._settings.questions else None
        if any(type(n) is not int or not 1 <= n <= 5 for n in (quality, content)[: len(set(self._settings.questions))]):
            raise ValueError("a vote is from 1 to 5")
        standing = self._database.standing(*self._key)
        cast, viewing = standing.revisions.get(number, 0), standing.viewings.get(number)
        if 0 <= revision < cast and self._database.answers(*self._key, number, revision) == (quality, content, tab):
            return
        turn = self._position(standing) - (1 if cast and self._settings.change_vote else 0)
        if (
            number != turn
            or revision != cast
            or not viewing
            or not viewing.played
            or self.steps[number].part == "overview"
        ):
            raise OutOfTurnError
        self._keep_vote(number, revision, replace(viewing, facts=viewing.facts | {"tab": tab}), quality, content)

    def _close(self, number: int, viewing: Viewing, watched: Watched) -> Viewing:
        """Stores how a play went, and gives the viewing as it then stands."""
        facts = watched.facts | {
            "valid": not watched.faults,
            "invalid_reason": "; ".join(map(str, watched.faults)),
            "interruptions": viewing.facts.get("interruptions", ""),
        }
        closed = replace(viewing, played=True, facts=facts)
        if _needs_another_play(watched):
            failures = viewing.facts.get(_FAILURES, 0) + 1
            facts["interruptions"] = f"{facts['interruptions']} {watched.faults[0].kind}".strip()
            if failures < MAX_ATTEMPTS:
                closed = replace(viewing, played=False, facts=facts | {_FAILURES: failures})
            elif not watched.is_complete:
                closed = self._skip(number, closed)
        self._database.keep_viewing(*self._key, number, closed)
        return closed

    def _skip(self, number: int, viewing: Viewing) -> Viewing:
        """Moves the session past a clip that was never shown whole, with a vote that has no grade."""
        is_rated = self.steps[number].part != "overview"
        nothing: Facts = {"playback": {"segments": [], "stalls": []}, "measures": {}, "freezes": None, "frozen_s": None}
        skipped = replace(viewing, played=not is_rated, facts=viewing.facts | nothing | {_SKIPPED: True})
        if is_rated:
            self._keep_vote(number, 0, skipped, None, None)
        return skipped

    def _keep_vote(
        self, number: int, revision: int, viewing: Viewing, quality: int | None, content: int | None
    ) -> None:
        step = self.steps[number]
        stimulus = step.stimulus
        facts = {name: value for name, value in self._made[stimulus.name].items() if name in _KEPT_FACTS}
        facts |= {name: value for name, value in viewing.facts.items() if name != _SKIPPED}
        facts |= {"plays": viewing.plays, "reference": stimulus.condition.reference, "network": stimulus.network}
        names = {"stimulus": stimulus.name, "source": stimulus.source.name, "condition": stimulus.condition.name}
        marks = {"training": step.part == "training", "synthetic": self._synthetic}
        self._database.keep_vote(
            *self._key, number, revision, facts, {"quality": quality, "content": content, **names, **marks}
        )

    def _in_turn(self, number: int) -> Viewing | None:
        standing = self._database.standing(*self._key)
        if standing.form is None or not number == self._position(standing) < len(self.steps):
            raise OutOfTurnError
        return standing.viewings.get(number)

    def _position(self, standing: Standing) -> int:
        def done(number: int, step: Step) -> bool:
            viewing = standing.viewings.get(number)
            return bool(viewing and viewing.played) if step.part == "overview" else number in standing.revisions

        return next((number for number, step in enumerate(self.steps) if not done(number, step)), len(self.steps))


def _needs_another_play(watched: Watched) -> bool:
    """A subject who chose to stop, and a page that records nothing, would do the same again."""
    return any(fault.kind not in (RATED_EARLY, UNRECORDED) for fault in watched.faults)
