"""Which form a table of votes has, and what each column holds. What names and flags do not settle is refused."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from testbed.errors import InputError, nearest
from testbed.inputs.sheet import Sheet
from testbed.inputs.table import column_name
from testbed.quality.panel import Votes
from testbed.study import vote_names as names
from testbed.study.export import MODEL_PREFIX
from testbed.study.vote_names import matches, to_vote

# What a row is: one vote, a stimulus, a subject, or a stimulus with the count of each grade.
Form = Literal["votes", "stimuli", "subjects", "counts"]
Roles = dict[str, list[int]]
# Where several columns fit a role, this one is taken.
_PREFERRED = {"loss_pct": "askedlosspct", "vote": ""}
_MAX_SHOWN_COLUMNS = 30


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


@dataclass(frozen=True)
class Layout:
    """The cells of a role's columns are joined into one name, but each column of `vote` holds votes of its own."""

    sheet: Sheet
    form: Form
    roles: Roles

    @property
    def unused(self) -> list[int]:
        return _free_columns(self.sheet, self.roles)


def refusal(sheet: Sheet, cause: str, fix: str) -> InputError:
    """Returns an error that also shows the table's columns."""
    if any(sheet.header):
        shown = [f"{n + 1} `{name[:40] or '(no name)'}`" for n, name in enumerate(sheet.header[:_MAX_SHOWN_COLUMNS])]
    else:
        shown = [f"{n + 1} ({cell[:20]}, …)" for n, cell in enumerate(sheet.rows[0][1][:_MAX_SHOWN_COLUMNS])]
    if len(sheet.header) > len(shown):
        shown.append(f"and {len(sheet.header) - len(shown)} more")
    return InputError(cause, f"{fix}. The columns are: {', '.join(shown)}", sheet.source)


def layout_of(sheet: Sheet, hints: Hints) -> Layout:
    if not sheet.rows or not sheet.header:
        raise InputError("the table has no rows of votes", "check that it is the right file", sheet.source)
    roles = _given_roles(sheet, hints)
    votes_given = "vote" in roles
    for role in names.ROLES:
        if role not in roles and (column := _named_column(sheet, roles, role)) is not None:
            roles[role] = [column]
    if "reference" in roles and "source" not in roles and _holds_names(sheet, roles["reference"][0]):
        roles["source"] = roles.pop("reference")
    if "source" in roles and not roles.keys() & {"stimulus", "condition"}:
        roles["stimulus"] = roles.pop("source")
    if not hints.rows and _is_long(sheet, roles):
        return _long(sheet, roles)
    if not votes_given:
        roles.pop("vote", None)
    return _wide(sheet, roles, hints.rows)


def _given_roles(sheet: Sheet, hints: Hints) -> Roles:
    roles: Roles = {}
    choices = (*names.ROLES, "ignore")
    for flag in hints.columns:
        role, equals, name = flag.partition("=")
        role = role.strip().lower()
        if role not in choices or not equals:
            fix = nearest(role, choices) if equals else "write ROLE=NAME, such as subject=worker"
            raise InputError(f"'{flag[:60]}' names no role of a column", fix, "--column")
        roles.setdefault(role, []).extend(sheet.find(name))
    if "vote" in roles:
        others = {column for role, columns in roles.items() if role != "vote" for column in columns}
        roles["vote"] = [column for column in dict.fromkeys(roles["vote"]) if column not in others]
        if not roles["vote"]:
            raise refusal(sheet, "the columns of votes all have another role too", "check each --column")
    return roles


def _free_columns(sheet: Sheet, roles: Roles) -> list[int]:
    taken = {column for columns in roles.values() for column in columns}
    free = [n for n in sheet.columns if n not in taken and not sheet.header[n].lower().startswith(MODEL_PREFIX)]
    return [n for n in free if sheet.filled(n)]


def without_summary_rows(sheet: Sheet) -> Sheet:
    """Drops the last rows from one such as `Total` or `Mean` on. Above other rows, that word could be a name."""
    labels = [next(filter(None, cells), "") for _, cells in sheet.rows]
    summaries = {label for label in set(labels) if matches(label, names.MEAN, "(grand)?total|sum")}
    first = next((n for n, label in enumerate(labels) if label in summaries), len(labels))
    if not all(matches(label, names.MEAN, names.TOTAL, names.SPREAD, "min|max") for label in labels[first:]):
        fix = "delete the row if it is a summary, or add --exact-names"
        raise InputError(f"'{labels[first][:40]}' could be a summary, or a name", fix, sheet.at(sheet.rows[first][0]))
    return replace(sheet, rows=sheet.rows[:first])


def _named_column(sheet: Sheet, roles: Roles, role: str) -> int | None:
    """Returns the column whose name gives it the role. Several must agree, unless one has the role's own name."""
    taken = {column for columns in roles.values() for column in columns}
    found = [n for n in sheet.columns if n not in taken and matches(sheet.header[n], names.ROLES[role])]
    if role == "vote" and len(found) > 1:
        found = [n for n in found if _holds_votes(sheet, n)] or found
    if not found:
        return None
    preferred = [n for n in found if column_name(sheet.header[n]) == _PREFERRED.get(role, column_name(role))]
    found = preferred or found
    if role == "vote":
        readings = {tuple(sheet.cells(n)) for n in found}
        agree = len(readings) == 1
    else:
        agree = all(sheet.count_distinct([n]) == sheet.count_distinct(found) for n in found)
    if not agree:
        raise refusal(sheet, f"any of {sheet.names(found)} could be the {role}", f"choose with --column {role}=NAME")
    return max(found, key=lambda n: column_name(sheet.header[n]).endswith("name"))


def _holds_votes(sheet: Sheet, column: int) -> bool:
    return any(to_vote(cell) is not None for cell in sheet.filled(column))


def _holds_names(sheet: Sheet, column: int) -> bool:
    cells = {cell.lower() for cell in sheet.filled(column)}
    return bool(cells) and cells.isdisjoint(names.YES | names.NO) and not _holds_votes(sheet, column)


def _candidates(sheet: Sheet, roles: Roles) -> list[int]:
    """Returns the columns without a role that could hold votes."""
    columns = [n for n in _free_columns(sheet, roles) if _holds_votes(sheet, n)]
    if not any(sheet.header):
        return columns
    return [n for n in columns if not matches(sheet.header[n], names.BOOKKEEPING)]


def _is_long(sheet: Sheet, roles: Roles) -> bool:
    if len(roles.get("vote", ())) > 1:
        return False
    if "subject" in roles and roles.keys() & {"stimulus", "condition"}:
        return True
    if "vote" not in roles:
        return False
    labels = [n for role in ("subject", "stimulus", "source", "condition") for n in roles.get(role, ())]
    return not _candidates(sheet, roles) or sheet.count_distinct(labels) < len(sheet.rows)


def _long(sheet: Sheet, roles: Roles) -> Layout:
    if not roles.keys() & {"stimulus", "condition"}:
        raise refusal(sheet, "no column is named as the stimulus", "name it with --column stimulus=NAME")
    if "vote" not in roles:
        known = (names.STIMULUS_PROPERTY, names.MEASURE)
        found = [n for n in _candidates(sheet, roles) if not matches(sheet.header[n], *known)]
        if len(found) != 1:
            cause = f"any of {sheet.names(found)} could be the votes" if found else "no column holds votes"
            raise refusal(sheet, cause, "name it with --column vote=NAME")
        roles["vote"] = found
    return Layout(sheet, "votes", roles)


def _wide(sheet: Sheet, roles: Roles, form: Form | None) -> Layout:
    labels = roles.get("subject") or roles.get("stimulus") or []
    if not labels and "condition" not in roles:
        labels = _row_labels(sheet, roles)
    columns = roles.get("vote") or [n for n in _candidates(sheet, roles) if n not in labels]
    may_be_counts = form == "counts" or not (form or roles.keys() & {"subject", "vote"})
    if may_be_counts and (counts := _count_columns(sheet, columns, form == "counts")):
        return Layout(sheet, "counts", roles | counts | {"stimulus": labels})
    form = form or _orientation(sheet, roles, labels, columns)
    if form == "subjects":
        # A stimulus may be called `reference` or `freezes`.
        for role in ("reference", "codec", "loss_pct", "freezes"):
            if "vote" not in roles and role in roles and _holds_votes(sheet, roles[role][0]):
                columns = sorted(columns + roles.pop(role))
    own, other = ("subject", "stimulus") if form == "subjects" else ("stimulus", "subject")
    roles[own] = roles.get(own) or labels
    roles.pop(other, None)
    if "vote" not in roles:
        keys = [n for role in (own, "source", "condition") for n in roles.get(role, ())]
        roles["vote"] = _vote_columns(sheet, columns, keys, form)
    return Layout(sheet, form, roles)


def _row_labels(sheet: Sheet, roles: Roles) -> list[int]:
    """Returns the first column of text that differs in every row, or else an index column, if there is one."""
    unique = [n for n in _free_columns(sheet, roles) if sheet.count_distinct([n]) == len(sheet.rows)]
    text = [n for n in unique if not _holds_votes(sheet, n)]
    index = [n for n in unique if any(sheet.header) and matches(sheet.header[n], "|id|index|no|name")]
    return (text or index)[:1]


def _orientation(sheet: Sheet, roles: Roles, labels: list[int], columns: list[int]) -> Form:
    headers = [sheet.header[n] for n in _series(sheet, columns) or columns if not _is_summary(sheet.header[n])]
    row_names = sheet.cells(labels[0]) if labels else []

    def all_match(texts: list[str], *patterns: str) -> bool:
        return bool(texts) and all(matches(text, *patterns) for text in texts)

    stimulus = (names.NUMBERED_STIMULUS, names.MEDIA_FILE)
    of_stimuli = all_match(headers, names.NUMBERED_SUBJECT) or all_match(row_names, *stimulus)
    of_subjects = all_match(row_names, names.NUMBERED_SUBJECT) or all_match(headers, *stimulus)
    of_stimuli = of_stimuli or bool(roles.keys() & {"stimulus", "condition"})
    of_subjects = of_subjects or "subject" in roles
    if of_stimuli != of_subjects:
        return "stimuli" if of_stimuli else "subjects"
    if not headers:
        raise _no_single_votes(sheet)
    fix = (
        "add --rows stimuli or --rows subjects; or, if each row is one vote, "
        "--column subject=NAME --column stimulus=NAME --column vote=NAME"
    )
    raise refusal(sheet, "the column names do not settle whether a row is a stimulus, a subject or one vote", fix)


def _series(sheet: Sheet, columns: list[int]) -> list[int]:
    """Returns the columns that share a name and differ by a number, if they are most. sureal's all begin with `os.`."""
    if sureal := [n for n in columns if sheet.header[n].lower().startswith("os.")]:
        return sureal
    stems = {n: re.sub(r"[0-9]+", "#", column_name(sheet.header[n])) for n in columns}
    counts = Counter(stem for stem in stems.values() if stem.count("#") == 1)
    for stem, count in counts.most_common(1):
        if count > 1 and 2 * count > len([n for n in columns if not _is_summary(sheet.header[n])]):
            return [n for n in columns if stems[n] == stem]
    return []


def _is_summary(name: str) -> bool:
    return matches(name, names.MEAN, names.TOTAL, names.SPREAD, names.ROLES["vote"])


def _no_single_votes(sheet: Sheet) -> InputError:
    fix = "give each subject's votes, or name their columns with --column vote=NAME; `testbed fit` takes means"
    return refusal(sheet, "the table has no single votes", fix)


def _vote_columns(sheet: Sheet, columns: list[int], keys: list[int], form: Form) -> list[int]:
    """Returns the columns of a wide table that hold votes, and refuses one that may hold something else."""
    means = [n for n in columns if matches(sheet.header[n], names.MEAN, names.ROLES["vote"])]
    series = _series(sheet, columns)
    known = [names.MEAN, names.ROLES["vote"], "total|sum"]
    if means or series:
        # Without either, `SD` and `N` could be initials.
        known += [names.TOTAL, names.SPREAD]
    for pair in ({"min", "max"}, {"si", "ti"}):
        if pair <= set(map(column_name, sheet.header)):
            known += pair
    if form == "stimuli":
        known += [names.STIMULUS_PROPERTY, names.MEASURE]
    columns = [n for n in columns if not matches(sheet.header[n], *known)]
    if not columns:
        raise _no_single_votes(sheet)
    table = _matrix(sheet, columns)
    # Stimuli such as `park_100` and `park_200` are no series that others must belong to.
    if series and (form == "stimuli" or matches(sheet.header[series[0]], names.NUMBERED_STIMULUS, "q[0-9]+")):
        odd = [n for n in columns if n not in series]
    else:
        odd = [n for place, n in enumerate(columns) if _is_unlike_the_others(table, place)]
    worded = [n for n in columns if not re.search("[0-9]", "".join(sheet.cells(n)))]
    if not odd and worded != columns:
        odd = worded
    if odd:
        fix = "leave out each with --column ignore=NAME, or name all columns of votes with --column vote=PATTERN"
        raise refusal(sheet, f"{sheet.names(odd)} could hold votes, or something else", fix)
    if series:
        return columns
    if keys and sheet.count_distinct(keys) < len(sheet.rows) and len(columns) < 4:
        fix = "name the columns with --column subject=NAME --column stimulus=NAME --column vote=NAME"
        raise refusal(sheet, f"{sheet.names(keys)} repeats, so a row could be one vote or several", fix)
    if means and not any(_agrees(_row_means(table), _matrix(sheet, [n])[:, 0], 0.1) for n in means):
        cause = f"{sheet.names(means)} is not the mean of {sheet.names(columns)}, so those may be no single votes"
        raise refusal(sheet, cause, "name the columns of votes with --column vote=PATTERN; `testbed fit` takes means")
    return columns


def _is_unlike_the_others(table: Votes, place: int) -> bool:
    """Returns whether a column numbers the rows, is far above the others, or has fractions beside their grades."""
    own = table[:, place]
    others = np.delete(table, place, axis=1)
    if len(own) > 5 and own[0] in (0, 1) and (np.diff(own) == 1).all():
        return True
    if np.isnan(others).all():
        return False
    if np.nanmedian(own) > 2 * max(5.0, np.nanmax(others)):
        return True
    if others.shape[1] < 2 or len(own) < 2 or not np.nansum(own % 0.5):
        return False
    is_mean = len(own) > 2 and np.allclose(own, _row_means(others), atol=0.011)
    return is_mean or not np.nansum(others % 0.5)


def _count_columns(sheet: Sheet, columns: list[int], is_stated: bool) -> Roles:
    """Returns the columns that count the grades from 1 up as `vote`, and their `total`; nothing for another form."""
    grades = {n: names.GRADES.get(column_name(sheet.header[n]), 0) for n in columns}
    is_stated = is_stated or len(set(grades.values()) - {0}) == 5
    for n in columns:
        if found := re.fullmatch(r"[a-z]*([0-9]{1,2})[a-z]*", column_name(sheet.header[n])):
            grades[n] = 0 if _is_summary(sheet.header[n]) else int(found[1])
    ordered = sorted((n for n in columns if grades[n]), key=grades.__getitem__)
    if not 2 <= len(ordered) <= 11 or [grades[n] for n in ordered] != list(range(1, len(ordered) + 1)):
        if is_stated:
            raise refusal(sheet, "the columns do not name the grades from 1 up", "name them 1, 2, 3 and so on")
        return {}
    totals = [n for n in columns if matches(sheet.header[n], names.TOTAL)][:1]
    roles = {"vote": ordered, "total": totals}
    if is_stated:
        return roles
    if len(ordered) < 5 or matches(sheet.header[ordered[0]], names.NUMBERED_SUBJECT, "[sp]1"):
        return {}
    table = _matrix(sheet, ordered)
    counts = np.nan_to_num(table)
    weighted = counts @ np.arange(1, len(ordered) + 1) / np.maximum(counts.sum(axis=1), 1e-9)
    for mos in (_matrix(sheet, [n])[:, 0] for n in columns if matches(sheet.header[n], names.MEAN)):
        if _agrees(_row_means(table), mos, 0) != _agrees(weighted, mos, 0):
            return roles if _agrees(weighted, mos, 0) else {}
    if matches(sheet.header[ordered[0]], "(c|n|count)1|1stars?") and totals:
        return roles
    if counts.min() >= 0 and (np.nanmin(table) < 1 or np.nanmax(table) > 5):
        fix = "add --rows counts, or --rows stimuli if each column is a subject"
        raise refusal(sheet, f"{sheet.names(ordered)} could be subjects, or the counts of each grade", fix)
    return {}


def _matrix(sheet: Sheet, columns: list[int]) -> Votes:
    rows = [[to_vote(cells[n]) for n in columns] for _, cells in sheet.rows]
    return np.array(rows, dtype=float).clip(-1e12, 1e12)


def _row_means(table: Votes) -> Votes:
    return np.asarray(np.nansum(table, axis=1) / np.maximum((~np.isnan(table)).sum(axis=1), 1))


def _agrees(computed: Votes, stated: Votes, tolerance: float) -> bool:
    """Returns whether most rows agree, to one decimal and the relative tolerance."""
    return bool(np.isclose(computed, stated, rtol=tolerance, atol=0.051).mean() > 0.5)
