"""Where the votes are in a table: long, wide either way round, or counted by grade; with a header or without."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from testbed.errors import InputError, nearest
from testbed.inputs.sheet import Sheet
from testbed.inputs.table import GAPS, Row, column_name
from testbed.study import vote_names as names
from testbed.study import wide_columns
from testbed.study.export import MODEL_PREFIX

YES = frozenset(("true", "yes", "y", "x", "1", "1.0", "wahr", "vrai", "ja", "oui", "ref", "reference"))
_NO = GAPS | {"false", "no", "n", "0", "0.0", "falsch", "faux", "nein", "non"}
_FLAGS = ("reference", "synthetic", "training")
_TITLE_ROWS = 50
Roles = dict[str, list[int]]


@dataclass(frozen=True, slots=True)
class Hints:
    """What the flags say: each of `columns` is ROLE=NAME, and `rows` is what a row of a wide table stands for."""

    columns: tuple[str, ...] = ()
    rows: str | None = None
    where: str | None = None
    scale: str | None = None


@dataclass(frozen=True)
class Layout:
    """`form` says what a row is. The cells of a role's columns are joined, but for `vote`, where each holds its own."""

    sheet: Sheet
    form: Literal["votes", "stimuli", "subjects", "counts"]
    roles: Roles
    unused: list[int]
    doubts: list[str] = field(default_factory=list)


def sheet_of_rows(rows: Sequence[Row], source: str) -> Sheet:
    """The header is the first full row that names a column of stimuli or subjects, or else has words above votes."""
    usual = Counter(sum(map(bool, cells)) for _, cells in rows[-_TITLE_ROWS:]).most_common(1)[0][0] if rows else 0
    full = [n for n, (_, cells) in enumerate(rows[:_TITLE_ROWS]) if sum(map(bool, cells)) > max(1, (usual - 1) // 2)]
    if not full:
        raise InputError("it has no row of several cells, and so no votes", "see the forms in docs/studies.md", source)
    first_votes = next((n for n in full if not _is_header(rows, n)), len(rows))
    named = [n for n in full if n <= first_votes and _names_roles(rows[n][1])]
    widest = max((sum(map(bool, rows[n][1])) for n in named), default=0)
    named = [n for n in named if sum(map(bool, rows[n][1])) == widest]
    if not named and len(rows) < 3 and first_votes != full[0]:
        raise InputError("no header names a column `stimulus` or `subject`", "see the forms in docs/studies.md", source)
    at = named[0] if named else max((n for n in full if n < first_votes), default=None)
    if at is None:
        return Sheet.padded([], rows[full[0] :], source)
    header, body = rows[at][1], [row for row in rows[at + 1 :] if row[1] != rows[at][1]]
    if len(body) > 1 and body[1][1][0].startswith('{"ImportId"'):
        # Qualtrics writes two more rows of header.
        body = body[2:]
    if len(body) > 1 and all(len(cells) == len(header) + 1 and cells[-1] for _, cells in body):
        # R gives the names of the rows no header.
        header = ["", *header]
    for line, cells in body:
        if any(cells[len(header) :]):
            cause = "the row has more cells than the header"
            raise InputError(cause, "quote a cell that holds the separator", f"{source}:{line}")
    return Sheet.padded(header, body, source)


def _names_roles(cells: list[str]) -> bool:
    roles = ("stimulus", "subject", "condition")
    return any(column_name(cell) == "name" or names.fit(cell, role) for cell in cells[:50] for role in roles)


def _is_header(rows: Sequence[Row], at: int) -> bool:
    cells, last = rows[at][1], rows[-1][1]
    numbers = [number for cell in cells if (number := names.to_vote(cell)) is not None]
    if not numbers or wide_columns.counts_up(numbers, 3 if numbers[0] == 0 or not cells[0] else 6):
        return True
    above_votes = (cell for cell, below in zip(cells, last, strict=False) if names.to_vote(below) is not None)
    return sum(cell.lower() not in GAPS and names.to_vote(cell) is None for cell in above_votes) >= len(numbers)


def layout_of(sheet: Sheet, hints: Hints) -> Layout:
    if not sheet.rows:
        raise InputError("the table has a header, and no rows", "check that it is the right file", sheet.source)
    sheet = wide_columns.unlisted(sheet)
    given = _given(sheet, hints)
    taken = {column for columns in given.values() for column in columns}
    free = [n for n in sheet.columns if n not in taken and not sheet.header[n].lower().startswith(MODEL_PREFIX)]
    roles = {role: columns for role, columns in given.items() if role != "ignore"}
    doubts: list[str] = []
    for role in (role for role in names.ROLES if role not in roles):
        fits = {n: fit for n in free if (fit := names.fit(sheet.header[n], role)) and _suits(sheet, n, role, fit)}
        if fits:
            roles[role] = [best := max(fits, key=fits.__getitem__)]
            free.remove(best)
            if role == "vote" and (rivals := [n for n in fits if n != best]):
                doubts.append(
                    f"{sheet.name(best)} is taken for the votes, not {sheet.names(rivals)}; see --column vote="
                )
    for column in [n for n in free if column_name(sheet.header[n]) in ("name", "fullname")][:1]:
        long = "vote" in roles and roles.keys() & {"stimulus", "condition"}
        of_people = hints.rows == "subjects" or any(names.is_about_people(name) for name in sheet.header)
        of_people |= not hints.rows and names.personhood(sheet.header) <= -0.5
        role = "subject" if (long or of_people) and "subject" not in roles else "stimulus"
        if role not in roles and (role == "subject" or "vote" in roles or "subject" not in roles):
            roles[role] = [free.pop(free.index(column))]
    keys = [*roles["subject"], *roles.get("stimulus", ())] if "vote" in roles and "subject" in roles else []
    rows = [row for row in sheet.rows if not _sums_up(row[1], keys)]
    found = _formed(replace(sheet, rows=rows), roles, free, hints, doubts)
    used = taken.union(*found.roles.values())
    unused = [n for n in sheet.columns if n not in used and not sheet.header[n].lower().startswith(MODEL_PREFIX)]
    return replace(found, unused=[n for n in unused if sheet.filled(n)], doubts=doubts)


def _given(sheet: Sheet, hints: Hints) -> Roles:
    roles: Roles = {}
    for said in hints.columns:
        role, equals, name = said.partition("=")
        if (role := role.strip().lower()) not in (*names.ROLES, "ignore") or not equals:
            mend = nearest(role, (*names.ROLES, "ignore")) if equals else "write ROLE=NAME, such as subject=worker"
            raise InputError(f"'{said[:60]}' names no role of a column", mend, "--column")
        roles.setdefault(role, []).extend(sheet.find(name))
    if "vote" in roles:
        others = {column for role, columns in roles.items() if role != "vote" for column in columns}
        roles["vote"] = [column for column in dict.fromkeys(roles["vote"]) if column not in others]
    return roles


def _suits(sheet: Sheet, column: int, role: str, fit: int) -> bool:
    """Whether the cells are what the name promises. A stimulus may well be called `reference`."""
    cells = sheet.filled(column)[:1000]
    if role in _FLAGS:
        return all(cell.lower() in YES | _NO for cell in cells)
    if role == "vote":
        return fit > 50 or wide_columns.holds_votes(sheet, column)
    votes = column_name(sheet.header[column]) in ("reference", "ref", "original") and wide_columns.holds_votes(
        sheet, column
    )
    return fit > 50 or (bool(cells) and not votes)


def _sums_up(cells: list[str], keys: list[int]) -> bool:
    """In a long table, a row that has all its `keys` is a vote, whatever its subject is called."""
    first = next((cell for cell in cells if cell), "")
    return len(first) > 1 and names.is_summary(first) and not (keys and all(cells[:2]) and all(cells[n] for n in keys))


def _formed(sheet: Sheet, roles: Roles, free: list[int], hints: Hints, doubts: list[str]) -> Layout:
    if not roles.keys() & {"stimulus", "condition"} and "source" in roles:
        roles["stimulus"] = roles.pop("source")
    if not hints.rows and len(roles.get("vote", ())) < 2 and _made_long(sheet, roles, free, doubts):
        return Layout(sheet, "votes", roles, [])
    by_flag = any(said.lower().startswith("vote") for said in hints.columns)
    labelled = roles.keys() & {"subject", "stimulus", "condition"}
    label = None if labelled else wide_columns.label_column(sheet, free)
    free = [column for column in free if column != label]
    if not by_flag and "subject" not in roles and (grades := wide_columns.counted_grades(sheet, free)):
        return Layout(sheet, "counts", roles | grades | ({} if label is None else {"stimulus": [label]}), [])
    if not by_flag:
        roles["vote"] = wide_columns.of_votes(
            sheet, free, "subject" in roles or hints.rows == "subjects", doubts
        ) or roles.get("vote", [])
    if not roles["vote"]:
        if means := [n for n in free if names.is_summary(name := sheet.header[n]) or names.mentions_a_summary(name)]:
            mend = (
                "give each subject's votes; `testbed fit` takes means, and --column vote=NAME takes a column as votes"
            )
            raise InputError(f"it has {sheet.names(means)}, but no single votes", mend, sheet.source)
        raise InputError("the table has no column of votes", "name it with --column vote=NAME", sheet.source)
    of_subjects = hints.rows == "subjects" if hints.rows else "subject" in roles
    if not hints.rows and not labelled:
        lean = names.personhood([] if label is None else sheet.cells(label))
        lean -= names.personhood([sheet.header[n] for n in roles["vote"]])
        of_subjects = lean > 0.5 or (lean > -0.5 and any(names.is_about_people(name) for name in sheet.header))
        if abs(lean) <= 0.5:
            row, other = ("subject", "stimuli") if of_subjects else ("stimulus", "subjects")
            doubts.append(f"nothing says what a row is, so each is taken for a {row}; --rows {other} turns it round")
    own, other = ("subject", "stimulus") if of_subjects else ("stimulus", "subject")
    if labels := roles.get(own) or roles.get(other) or ([] if label is None else [label]):
        roles[own] = labels
    roles.pop(other, None)
    return Layout(sheet, "subjects" if of_subjects else "stimuli", roles, [])


def _made_long(sheet: Sheet, roles: Roles, free: list[int], doubts: list[str]) -> bool:
    """Whether each row is one vote. If so, the roles that no name gave are filled in from the content."""
    has = {"subject": "subject" in roles, "stimulus": bool(roles.keys() & {"stimulus", "condition"})}
    rest = [n for n in free if sheet.filled(n) and not (sheet.header[n] and _is_about_something_else(sheet.header[n]))]
    numeric = [n for n in rest if wide_columns.holds_votes(sheet, n)]
    if "vote" not in roles and all(has.values()):
        means = [n for n in free if column_name(sheet.header[n]) in ("mos", "dmos")]
        if len(found := means or numeric) != 1:
            cause = f"any of {sheet.names(found)} could be the votes" if found else "the table has no column of votes"
            raise InputError(cause, "name it with --column vote=NAME", sheet.source)
        roles["vote"] = found
        doubts.append(f"{sheet.name(found[0])} is taken for the votes; --column vote=NAME names another")
    if "vote" in roles and all(has.values()):
        return True
    missing = [role for role, there in has.items() if not there]
    known = [n for role in ("subject", "stimulus", "source", "condition") for n in roles.get(role, ())]
    vote = roles.get("vote") or numeric[-1:]
    labels = [n for n in rest if n not in vote and 1 < len(set(sheet.cells(n))) < len(sheet.rows)]
    lone = "vote" in roles or len(rest) == len(missing) + 1
    if vote and lone and len(labels) == len(missing) and _crossed(sheet, known, labels, "vote" in roles):
        labels.sort(key=lambda column: -names.personhood(sheet.cells(column)))
        roles |= {role: [column] for role, column in zip(missing, labels, strict=True)} | {"vote": vote}
        said = ", ".join(f"{sheet.name(roles[role][0])} for the {role}" for role in missing)
        doubts.append(f"by their content, columns are taken: {said}; --column ROLE=NAME names others")
        return True
    if "vote" in roles and not has["stimulus"] and (has["subject"] or not numeric):
        mend = "name it with --column stimulus=NAME, or add `source` and `condition`"
        raise InputError("the table has no column `stimulus`", mend, sheet.source)
    # Votes without names: a stimulus has many rows.
    return "vote" in roles and has["stimulus"] and 2 * len(_keys(sheet, known)) <= len(sheet.rows) + 1 > 2


def _is_about_something_else(name: str) -> bool:
    return names.is_summary(name) or names.is_factor(name) or names.is_about_people(name)


def _keys(sheet: Sheet, columns: list[int]) -> set[tuple[str, ...]]:
    return {tuple(cells[n] for n in columns) for _, cells in sheet.rows}


def _crossed(sheet: Sheet, known: list[int], labels: list[int], named_vote: bool) -> bool:
    """Whether rows pair subjects with stimuli, each pair once. Numbers that could be votes must fill that grid."""
    count, sides = len(sheet.rows), [*[known] * bool(known), *([column] for column in labels)]
    levels = [len(_keys(sheet, side)) for side in sides]
    if len(_keys(sheet, known + labels)) < count or max(levels) == count or count < 4:
        return False
    return named_vote or levels[0] * levels[1] == count or not any(wide_columns.holds_votes(sheet, n) for n in labels)
