"""Which rows of a table of votes mean the same subject, and which the same stimulus."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from testbed.errors import InputError
from testbed.study import vote_names as names
from testbed.study.vote_layout import Layout, refusal


def with_qualifiers(layout: Layout) -> Layout:
    """Returns the layout with the columns that separate subjects or stimuli of one name, in the roles `…_qualifier`.

    Rows that still repeat are repeated votes, unless an unknown column separates them. That is refused.
    """
    sheet = layout.sheet
    roles = dict(layout.roles)
    subject = roles.get("subject", [])
    stimulus = roles.get("stimulus") or [*roles.get("source", ()), *roles.get("condition", ())]
    if not subject and not stimulus:
        return layout

    def separates(column: int, key: list[int]) -> bool:
        return sheet.count_distinct([*key, column]) > sheet.count_distinct(key)

    # In a wide table one of the two keys is empty, since the header's names stand for all rows.
    contexts = [n for n in roles.get("context", ()) if separates(n, stimulus)]
    of_subjects = [n for n in roles.get("lab", ()) if separates(n, subject)] + contexts
    of_stimuli = [n for n in roles.get("condition", ()) if separates(n, stimulus)] + contexts
    for column in (*of_subjects, *of_stimuli):
        _check_filled(layout, column)
    key = [*subject, *stimulus, *of_subjects, *of_stimuli]
    if sheet.count_distinct(key) < len(sheet.rows):
        properties = [n for role in ("source", "codec", "loss_pct", "freezes") for n in roles.get(role, ())]
        properties += [n for n in layout.unused if names.matches(sheet.header[n], names.STIMULUS_PROPERTY)]
        for column in properties:
            if separates(column, key) and _could_be_a_name(layout, column):
                of_stimuli.append(column)
                key.append(column)
        unknown = [n for n in layout.unused if not names.matches(sheet.header[n], names.BOOKKEEPING, names.MEASURE)]
        for column in unknown:
            if separates(column, key) and _could_be_a_name(layout, column):
                raise _ambiguous_repeats(layout, column)
    roles["subject_qualifier"] = of_subjects
    roles["stimulus_qualifier"] = of_stimuli
    return replace(layout, roles=roles)


def _check_filled(layout: Layout, column: int) -> None:
    """Refuses an empty cell that would make a subject or a stimulus of its own."""
    sheet = layout.sheet
    for line, cells in sheet.rows:
        if not cells[column]:
            fix = f"fill it in, or add --column ignore={column + 1}"
            raise InputError(f"{sheet.name(column)} is empty here, but not in other rows", fix, sheet.at(line))


def _could_be_a_name(layout: Layout, column: int) -> bool:
    """Returns False for a measurement or a comment, which differs in most rows of a long table."""
    sheet = layout.sheet
    if names.matches(sheet.header[column], names.MEAN, names.SPREAD, names.TOTAL):
        return False
    return layout.form != "votes" or sheet.count_distinct([column]) <= max(2, len(sheet.rows) / 2)


def _ambiguous_repeats(layout: Layout, column: int) -> InputError:
    sheet = layout.sheet
    place = column + 1
    if layout.form == "votes" and "subject" not in layout.roles:
        cause = f"no column is named as the subject, and {sheet.name(column)} could be it"
        return refusal(sheet, cause, f"add --column subject={place}, or --column ignore={place}")
    cause = f"a subject votes on a stimulus more than once, under different values of {sheet.name(column)}"
    options = []
    for role, plural in (("stimulus", "stimuli"), ("subject", "subjects")):
        if layout.roles.get(role):
            flags = " ".join(f"--column {role}={n + 1}" for n in [*layout.roles[role], column])
            options.append(f"{flags} if those are different {plural}")
    options += [f"--where {place}=VALUE to take one", f"or --column ignore={place} to average them"]
    return refusal(sheet, cause, f"add {', '.join(options)}")


def check_spellings(kind: str, uses: Iterable[tuple[str, str]], source: str) -> None:
    """Refuses two names that differ only in spelling, such as `Anna` and `ANNA`, or `S1` and `S01`.

    `uses` pairs each name with its counterpart in a vote. Two subjects who rated the same stimulus are two people.
    """
    counterparts = defaultdict(set)
    for name, counterpart in uses:
        counterparts[name].add(counterpart)
    spellings = defaultdict(list)
    for name in counterparts:
        spellings[_plain(name)].append(name)
    for first, *others in spellings.values():
        for other in others:
            if counterparts[first].isdisjoint(counterparts[other]):
                cause = f"'{first[:40]}' and '{other[:40]}' could be one {kind}, or two"
                raise InputError(cause, "spell them alike, or add --exact-names if they are two", source)


def _plain(name: str) -> str:
    """Returns a name without case, accents, spaces, leading zeros or a final stop."""
    letters = [sign for sign in unicodedata.normalize("NFKD", name.casefold()) if not unicodedata.combining(sign)]
    plain = "".join(letters).strip(" .,;:!'\"")
    plain = re.sub(r"(?<![0-9.,])0+(?=[0-9])|(?<=[0-9])[.,]0+$", "", plain)
    return re.sub(r"(?<![0-9])[\s_]|[\s_](?![0-9])", "", plain)
