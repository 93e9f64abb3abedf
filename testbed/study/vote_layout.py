"""Which form a table of votes has, and what each column holds. What names and flags do not settle is refused."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import mode
from typing import Literal

import numpy as np

from testbed.errors import InputError, nearest
from testbed.inputs.sheet import Sheet, listed
from testbed.inputs.table import column_name, to_number
from testbed.study import vote_names as names
from testbed.study.export import MODEL_PREFIX
from testbed.study.vote_names import matches, to_vote

# What a row is: one vote, a stimulus, a subject, or a stimulus with the count of each grade.
Form = Literal["votes", "stimuli", "subjects", "counts"]
Roles = dict[str, list[int]]
_IF_LONG = "if each row is one vote, add --column subject=NAME --column stimulus=NAME --column vote=NAME"


@dataclass(frozen=True, slots=True)
class Hints:
    """The flags of `study analyze`. Each of `columns` is ROLE=NAME."""

    columns: tuple[str, ...] = ()
    rows: Form | None = None
    where: str | None = None
    scale: str | None = None
    sheet: str | None = None
    exact_names: bool = False
    keep_invalid: bool = False


def refusal(sheet: Sheet, cause: str, fix: str) -> InputError:
    """Returns an error that also shows the table's columns."""
    shown = [f"{place} `{name[:40] or '(no name)'}`" for place, name in enumerate(sheet.header, 1)]
    return InputError(cause, f"{fix}. The columns are: {listed(shown, 30)}", sheet.source)


def layout_of(sheet: Sheet, hints: Hints) -> tuple[Form, Roles]:
    """Returns the form, and the columns of each role. Those are joined into one name, except for the role `vote`."""
    if not sheet.rows or not sheet.header:
        raise InputError("the table has no rows of votes", "check that it is the right file", sheet.source)
    roles = _given_roles(sheet, hints)
    given_votes = roles.get("vote", [])
    for role in names.ROLES:
        if role not in roles and (found := _named_column(sheet, roles, role)):
            roles[role] = found
    if "condition" in roles and not any(map(sheet.filled, roles.get("stimulus", ()))):
        roles.pop("stimulus", None)
    has_stimulus = "stimulus" in roles or "condition" in roles
    if hints.rows or len(given_votes) > 1 or not ("vote" in roles or ("subject" in roles and has_stimulus)):
        roles["vote"] = given_votes
        return _wide_form(sheet, roles, hints.rows), roles
    if not has_stimulus or "vote" not in roles:
        missing = "vote" if has_stimulus else "stimulus"
        raise refusal(sheet, f"no column is named as the {missing}", f"add --column {missing}=NAME, or --rows")
    if "subject" not in roles and (unknown := unknown_columns(sheet, roles)):
        fix = "add --column subject=NAME, --column ignore=NAME, or --rows stimuli if each is a subject"
        raise refusal(sheet, f"{sheet.names(unknown)} could name the subject, or hold votes", fix)
    return "votes", roles


def unused_columns(sheet: Sheet, roles: Roles) -> list[int]:
    free = sorted(set(sheet.columns).difference(*roles.values()))
    return [n for n in free if sheet.filled(n) and not sheet.header[n].lower().startswith(MODEL_PREFIX)]


def unknown_columns(sheet: Sheet, roles: Roles) -> list[int]:
    """Returns the unused columns, apart from those such as `date` or an index without a name."""
    unused = unused_columns(sheet, roles)
    return [n for n in unused if not (any(sheet.header) and matches(sheet.header[n], names.BOOKKEEPING))]


def _given_roles(sheet: Sheet, hints: Hints) -> Roles:
    """Returns the roles of `--column`. Another role takes a column out of a pattern for `vote`."""
    roles: Roles = {}
    choices = (*names.ROLES, "ignore")
    for flag in hints.columns:
        role, equals, name = flag.partition("=")
        role = role.strip().lower()
        if role not in choices or not equals:
            fix = nearest(role, choices) if equals else "write ROLE=NAME, such as subject=worker"
            raise InputError(f"'{flag[:60]}' names no role of a column", fix, "--column")
        roles.setdefault(role, []).extend(sheet.find(name))
    if votes := roles.pop("vote", None):
        roles["vote"] = sorted(set(votes).difference(*roles.values()))
        if not roles["vote"]:
            raise refusal(sheet, "the columns of votes all have another role too", "check each --column")
    return roles


def _named(sheet: Sheet, columns: Iterable[int], *patterns: str) -> list[int]:
    return [n for n in columns if matches(sheet.header[n], *patterns)]


def _named_column(sheet: Sheet, roles: Roles, role: str) -> list[int]:
    """Returns the column whose name gives it the role, if any. Several, such as an id and a name, must agree."""
    found = _named(sheet, sorted(set(sheet.columns).difference(*roles.values())), names.ROLES[role])
    found = _named(sheet, found, names.PREFERRED) or found
    if len(found) > 1 and (role == "vote" or any(sheet.separates(found, [n]) for n in found)):
        raise refusal(sheet, f"any of {sheet.names(found)} could be the {role}", f"choose with --column {role}=NAME")
    return (_named(sheet, found, ".*name") or found)[:1]


def _wide_form(sheet: Sheet, roles: Roles, form: Form | None) -> Form:
    """Returns the form of a table with several votes in a row, and completes its roles."""
    labels = roles.get("subject") or roles.get("stimulus") or []
    if not labels and "condition" not in roles:
        labels = roles.get("source") or _labels(sheet, roles)
    form = form or _form_by_names(sheet, roles, labels)
    if form == "subjects":
        roles["subject"] = labels
        # In this form, a column called `reference` or `freezes` is a stimulus.
        for role in ("stimulus", "reference", "codec", "loss_pct", "freezes"):
            roles.pop(role, None)
    else:
        roles.setdefault("stimulus", labels)
        roles.pop("subject", None)
    if form == "counts":
        roles["vote"] = _grade_columns(sheet, roles)
        roles["total"] = _named(sheet, sheet.columns, names.TOTAL)[:1]
    elif not roles["vote"]:
        roles["vote"] = _vote_columns(sheet, roles, form)
    return form


def _labels(sheet: Sheet, roles: Roles) -> list[int]:
    """Returns the first column of text, or else an index, if it differs in every row."""
    found = [n for n in unknown_columns(sheet, roles) if not _holds_votes(sheet, n)][:1]
    if not found and any(sheet.header):
        found = _named(sheet, [0], "|id|index|no|name")
    return found if sheet.count_distinct(found) == len(sheet.rows) else []


def _holds_votes(sheet: Sheet, column: int) -> bool:
    return any(to_vote(cell) is not None for cell in sheet.cells(column))


def _form_by_names(sheet: Sheet, roles: Roles, labels: list[int]) -> Form:
    """Returns what the rows are. A pivot table's corner names its columns, so the labels must not contradict it."""
    header = set(map(column_name, sheet.header))
    if any(map(header.issuperset, names.COUNT_HEADERS)):
        return "counts"
    rows = sheet.cells(labels[0]) if labels else []
    of_stimuli = _several(sheet.header, names.NUMBERED_SUBJECT) or _several(rows, names.STIMULUS_LABEL)
    of_subjects = _several(rows, names.NUMBERED_SUBJECT) or _several(sheet.header, names.STIMULUS_LABEL)
    of_stimuli = of_stimuli or "stimulus" in roles or "condition" in roles
    of_subjects = of_subjects or "subject" in roles
    if of_stimuli == of_subjects:
        cause = "the column names do not settle whether a row is a stimulus, a subject or one vote"
        raise refusal(sheet, cause, f"add --rows stimuli, --rows subjects or --rows counts; or, {_IF_LONG}")
    if of_subjects:
        return "subjects"
    if 5 <= len(_named(sheet, sheet.columns, names.NUMBERED_GRADE)) <= 11:
        fix = "add --rows counts, or --rows stimuli if each column is a subject"
        raise refusal(sheet, "the numbered columns could be subjects, or the counts of each grade", fix)
    return "stimuli"


def _several(texts: list[str], pattern: str) -> bool:
    return sum(matches(text, pattern) for text in texts) > 1


def _grade_columns(sheet: Sheet, roles: Roles) -> list[int]:
    """Returns the columns whose names are the grades from 1 up, in that order."""
    grades = {}
    for n in roles["vote"] or unknown_columns(sheet, roles):
        name = column_name(sheet.header[n])
        if name in names.GRADES or matches(name, names.NUMBERED_GRADE):
            grades[n] = names.GRADES.get(name) or int(re.sub("[a-z]", "", name))
    if len(grades) < 2 or sorted(grades.values()) != list(range(1, len(grades) + 1)):
        raise refusal(sheet, "the columns do not name the grades from 1 up", "name them 1, 2, 3 and so on")
    return sorted(grades, key=grades.__getitem__)


def _vote_columns(sheet: Sheet, roles: Roles, form: Form) -> list[int]:
    """Returns the columns of a wide table that hold votes, and refuses one that may hold something else."""
    columns = [n for n in unknown_columns(sheet, roles) if _holds_votes(sheet, n)]
    means = _named(sheet, columns, names.MEAN, names.ROLES["vote"])
    summaries = _named(sheet, columns, names.TOTAL, names.SPREAD)
    properties = _named(sheet, columns, names.STIMULUS_PROPERTY) if form == "stimuli" else []
    columns = sorted(set(columns).difference(means, summaries, properties))
    if not columns:
        fix = "give each subject's votes, or name their columns with --column vote=NAME; `testbed fit` takes means"
        raise refusal(sheet, "the table has no single votes", fix)
    series = _series(sheet, columns) if form == "stimuli" else _named(sheet, columns, names.STIMULUS_LABEL, "q[0-9]+")
    keys = [n for role in ("subject", "stimulus", "source", "condition") for n in roles.get(role, ())]
    if len(series) > 1:
        odd = sorted(set(columns) - set(series))
    elif summaries and not means:
        # `SD` and `N` could be initials.
        odd = summaries
    elif keys and sheet.count_distinct(keys) < len(sheet.rows):
        # A long table with unknown names looks like this.
        odd = columns
    else:
        odd = _named(sheet, columns, "min|max|si|ti") or _unlike_votes(sheet, columns, means)
    if odd:
        fix = "leave out each with --column ignore=NAME, or name the votes with --column vote=PATTERN, such as 'q*'"
        raise refusal(sheet, f"{sheet.names(odd)} could hold votes, or something else", f"{fix}; {_IF_LONG}")
    return columns


def _series(sheet: Sheet, columns: list[int]) -> list[int]:
    """Returns the most columns whose names differ only by a number. sureal's all begin with `os.`."""
    stems = {n: re.sub(r"[0-9]+|(?<=^os\.).*", "#", sheet.header[n].lower()) for n in columns}
    usual = mode(stems.values())
    return [n for n in columns if stems[n] == usual and "#" in usual]


def _unlike_votes(sheet: Sheet, columns: list[int], means: list[int]) -> list[int]:
    """Returns the columns that differ in kind from most, or all of them if they do not give the table's MOS."""
    rows = [[to_number(cells[n]) for n in columns + means] for _, cells in sheet.rows]
    votes, stated = np.split(np.array(rows, dtype=float).clip(-1e12, 1e12).T, [len(columns)])
    computed = np.ma.masked_invalid(votes).mean(axis=0).filled(np.nan)
    if means and np.isclose(computed, stated, rtol=0.1).mean(axis=1).max() <= 0.5:
        return columns
    kinds = []
    for own in votes:
        is_mean = len(own) > 2 and np.allclose(own, computed, atol=0.011)
        is_index = len(own) > 5 and (np.diff(own) == 1).all()
        kinds.append((is_mean, is_index, np.isnan(own).all(), (own > 5).any(), (own % 0.5 > 0).any()))
    usual = mode(kinds)
    return [n for n, kind in zip(columns, kinds, strict=True) if kind != usual and len(columns) > 2]
