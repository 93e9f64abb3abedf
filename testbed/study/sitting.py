"""The rules of one subject's sitting: what comes next, and when a vote counts."""

import os
import time
from dataclasses import replace
from typing import Any

from testbed.study.identity import rehearsal_of
from testbed.study.loading import StudyFile
from testbed.study.plan import Step, steps_of
from testbed.study.stimuli import Facts
from testbed.study.storage import Database, Standing, Viewing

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


class Sitting:
    """It keeps nothing itself, so a subject goes on from what the database says. Call it from one thread at a time.

    Its methods raise ValueError for a request that is malformed.
    """

    def __init__(
        self, study: StudyFile, subject: int, database: Database, made: dict[str, Facts], synthetic: bool
    ) -> None:
        self.steps, self.subject = steps_of(study, subject), subject
        self._settings, self._database, self._made, self._synthetic = study.settings, database, made, synthetic
        self._key = rehearsal_of(study.settings.name) if synthetic else study.settings.name, subject

    def state(self) -> dict[str, Any]:
        """All that the page is told. Nothing in it depends on a condition, except whether a clip is streamed."""
        settings, standing = self._settings, self._database.standing(*self._key)
        number = self._position(standing)
        back = settings.change_vote and number - 1 in standing.revisions
        state = {"back": {"step": number - 1, "revision": standing.revisions[number - 1]} if back else None}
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
                "replay": settings.replay,
                "early": not settings.watch_whole,
            }
        )

    def progress(self) -> tuple[int, int, bool]:
        """Votes cast in the main part, votes to cast, and whether the subject has begun."""
        standing, main = self._database.standing(*self._key), [n for n, s in enumerate(self.steps) if s.part == "main"]
        return len(standing.revisions.keys() & main), len(main), standing.form is not None

    def fill_in(self, answers: Any) -> None:
        form = {question.name: str(answers[question.name])[:_MAX_ANSWER] for question in self._settings.form}
        if any(q.choices and form[q.name] not in q.choices for q in self._settings.form):
            raise ValueError("not one of the choices")
        if self._database.standing(*self._key).form is None:
            self._database.keep_form(*self._key, form)

    def current(self, number: int) -> Step:
        self._in_turn(number)
        return self.steps[number]

    def start(self, number: int) -> int:
        """Gives which play of this step it is."""
        viewing = self._in_turn(number)
        if viewing and viewing.played and not self._settings.replay:
            raise OutOfTurnError
        begun = (
            replace(viewing, plays=viewing.plays + 1, started_s=time.time())
            if viewing
            else Viewing(1, time.time(), False, {})
        )
        self._database.keep_viewing(*self._key, number, begun)
        return begun.plays

    def finish(self, number: int, facts: Facts) -> None:
        viewing = self._in_turn(number)
        length_s = self._made[self.steps[number].stimulus.name]["duration_s"]
        too_soon = viewing and self._settings.watch_whole and time.time() - viewing.started_s < _LEAST_SHARE * length_s
        if not viewing or too_soon:
            raise OutOfTurnError
        load = (
            {"server_load": round(os.getloadavg()[0] / (os.cpu_count() or 1), 2)} if hasattr(os, "getloadavg") else {}
        )
        valid = facts.get("link_valid", True)
        facts = facts | {"valid": valid, "invalid_reason": "" if valid else f"link: {facts['problems']}"}
        self._database.keep_viewing(*self._key, number, replace(viewing, played=True, facts=facts | load))

    def vote(self, number: int, revision: int, quality: Any, content: Any) -> None:
        """The same vote twice is one vote."""
        content = content if "content" in self._settings.questions else None
        if any(type(n) is not int or not 1 <= n <= 5 for n in (quality, content)[: len(set(self._settings.questions))]):
            raise ValueError("a vote is from 1 to 5")
        standing = self._database.standing(*self._key)
        cast, viewing = standing.revisions.get(number, 0), standing.viewings.get(number)
        if 0 <= revision < cast and self._database.answers(*self._key, number, revision) == (quality, content):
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
        stimulus = (step := self.steps[number]).stimulus
        made = {name: value for name, value in self._made[stimulus.name].items() if name in _KEPT_FACTS}
        facts = (
            made
            | viewing.facts
            | {"plays": viewing.plays, "reference": stimulus.condition.reference, "network": stimulus.network}
        )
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
