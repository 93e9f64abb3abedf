"""Which rows of a table of votes mean the same subject, and which the same stimulus."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

from testbed.errors import InputError
from testbed.inputs.sheet import Sheet
from testbed.study.vote_layout import Roles, refusal, unknown_columns
from testbed.study.vote_names import MEAN, SPREAD, TOTAL, matches


def add_qualifiers(sheet: Sheet, roles: Roles) -> None:
    """Adds the roles `…_qualifier`: the columns that separate subjects, or stimuli, of one name.

    Rows that still repeat are repeated votes, unless another column separates them. That is refused.
    """

    def separating(role: str, key: list[int]) -> list[int]:
        return [n for n in roles.get(role, ()) if sheet.separates([n], key)]

    # In a wide table one of the two keys is empty, since the header's names stand for all rows.
    subject = roles.get("subject", [])
    stimulus = roles.get("stimulus") or roles.get("source", []) + roles.get("condition", [])
    if not subject and not stimulus:
        return
    contexts = separating("context", stimulus)
    conditions = separating("condition", stimulus)
    labs = separating("lab", subject)
    roles.update(subject_qualifier=labs + contexts, stimulus_qualifier=conditions + contexts, source_qualifier=contexts)
    if conditions:
        roles.setdefault("source", stimulus)
    if {"revision", "synthetic"} <= set(sheet.header):
        # Our own export, whose other columns describe each play.
        return
    key = subject + stimulus + labs + conditions + contexts
    others = [n for role in ("source", "codec", "loss_pct", "freezes") for n in roles.get(role, ())]
    for n in others + unknown_columns(sheet, roles):
        if sheet.separates([n], key) and not matches(sheet.header[n], MEAN, SPREAD, TOTAL):
            cause = f"a stimulus is rated more than once, under different values of {sheet.name(n)}"
            fix = (
                "if those are different stimuli, add --column stimulus=NAME for both columns, and likewise for "
                "subjects; or add --where NAME=VALUE to take one, or --column ignore=NAME to average them"
            )
            raise refusal(sheet, cause, fix)


def check_spellings(kind: str, uses: Iterable[tuple[str, str]], source: str) -> None:
    """Refuses two names that differ only in spelling, such as `Anna` and `ANNA`, or `S1` and `S01`.

    `uses` pairs each name with its counterpart in a vote. Two subjects who rated the same stimulus are two people.
    """
    counterparts = defaultdict(set)
    for name, counterpart in uses:
        counterparts[name].add(counterpart or name)
    spellings: dict[str, str] = {}
    for name in counterparts:
        first = spellings.setdefault(_plain(name), name)
        if first != name and counterparts[first].isdisjoint(counterparts[name]):
            cause = f"'{first[:40]}' and '{name[:40]}' could be one {kind}, or two"
            raise InputError(cause, "spell them alike, or add --exact-names if they are two", source)


def _plain(name: str) -> str:
    """Returns a name without case, accents, spaces, leading zeros or a final stop."""
    letters = [sign for sign in unicodedata.normalize("NFKD", name.casefold()) if not unicodedata.combining(sign)]
    plain = "".join(letters).strip(" .,;:!'\"")
    plain = re.sub(r"(?<![0-9.,])0+(?=[0-9])|(?<=[0-9])[.,]0+$", "", plain)
    return re.sub(r"(?<![0-9])[\s_]|[\s_](?![0-9])", "", plain)
