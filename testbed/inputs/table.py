"""Rows of cells from a text table, however it was separated, and numbers however they were spelt."""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

from testbed.errors import InputError

Row = tuple[int, list[str]]
# A row may begin with # too: as a column's name, a number, or a spreadsheet's error.
_COMMENT = re.compile(r"\s*(sep=|#(?![0-9,;]|[A-Z]+(/0)?[!?]|N/A))")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}")
_DECIMAL = re.compile(r"[-+]?[0-9]*([.,])[0-9]+")
# Thousands marks that can be nothing else: a space, two of them, or one beside the other mark.
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,'’ \u202f])[0-9]{3}(\1[0-9]{3})*((?!\1)[.,][0-9]+)?")
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|(?<=[A-Z]{2})(?=Id)")
_NARROW = str.maketrans("−－．，", "--.,")
_MAX_CELL_LINES = 50
# What a cell says when it has no value.
GAPS = frozenset(("", "na", "n/a", "#n/a", "n.a.", "nan", "-", "--", "–", "—", "null", "none", "?", "."))


def rows_of(text: str, path: Path) -> list[Row]:
    """The (line number, cells) of each row that is not empty or a # comment."""
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"') and not _COMMENT.match(line)
    ]
    separator = _separator([line for _, line in lines[:200]])
    try:
        return [row for row in _split(lines, separator, path) if any(row[1])]
    except csv.Error as error:
        raise InputError(f"not a table: {error}", "check that it is the right file", str(path)) from None


def to_number(cell: str) -> float | None:
    """A finite number with a decimal point or comma, or None. See `check_marks` for such as 1,250."""
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        # Typographers' signs, and the apostrophe with which a spreadsheet keeps a number as text.
        if (plain := cell.translate(_NARROW).lstrip("'")) != cell:
            return to_number(plain)
        return to_number(cell.replace(found[1], "")) if (found := _THOUSANDS.fullmatch(cell)) else None
    return value if math.isfinite(value) and "_" not in cell else None


def could_be_thousands(cell: str) -> bool:
    return bool(_GROUPED.fullmatch(cell))


def check_marks(rows: Sequence[Row], columns: Iterable[int], semicolons: bool, path: object) -> None:
    """Refuses a number such as 1,250 in these columns, unless the table shows that its mark is the decimal one."""
    cells = [(line, row[n]) for n in columns for line, row in rows if n < len(row)]
    doubtful = {found[1]: (line, cell) for line, cell in cells if (found := _GROUPED.fullmatch(cell))}
    if not doubtful:
        return
    every = (cell for _, row in rows for cell in row if not _GROUPED.fullmatch(cell))
    seen = Counter(found[1] for cell in every if (found := _DECIMAL.fullmatch(cell)))
    grouping = _grouping(cell for _, cell in cells)
    decimal = max(",." if semicolons else ".,", key=seen.__getitem__)
    for mark in sorted(doubtful.keys() - ({decimal} - grouping)):
        line, cell = doubtful[mark]
        cause = f"the '{mark}' in {cell} could mark thousands or decimals"
        raise InputError(cause, "save the table without thousands marks, with commas between cells", f"{path}:{line}")


def ungrouped(cells: list[str]) -> list[str]:
    """A column in which 1,250 has lost its mark, if such as 1,250.5 or 1,250,000 show what that is."""
    if not (marks := _grouping(cells)):
        return cells
    marks -= {found[1] for cell in cells if (found := _DECIMAL.fullmatch(cell)) and not _GROUPED.fullmatch(cell)}
    return [c.replace(found[1], "") if (found := _GROUPED.fullmatch(c)) and found[1] in marks else c for c in cells]


def _grouping(cells: Iterable[str]) -> set[str]:
    return {found[1] for cell in cells if (found := _THOUSANDS.fullmatch(cell)) and (found[2] or found[3])}


def has_semicolons(text: str) -> bool:
    """Between the cells of its last rows, as spreadsheets have it where the decimal mark is a comma."""
    lines = [line for line in text[-2000:].split("\n") if line.strip() and not _COMMENT.match(line)]
    return sum(";" in line for line in lines) * 2 >= len(lines)


def words_of(name: str) -> list[str]:
    """Of a header, in lower case and without accents: `userID_2` has user, id and 2."""
    plain = "".join(sign for sign in unicodedata.normalize("NFD", name[:200]) if not unicodedata.combining(sign))
    return re.findall(r"[^\W\d_]+|\d+", _CAMEL.sub(" ", plain).lower())


def column_name(cell: str) -> str:
    """A header without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", cell.lower())


def _separator(lines: list[str]) -> str | None:
    def in_most(pattern: str) -> bool:
        return sum(bool(re.search(pattern, line.strip())) for line in lines) * 2 > len(lines)

    for separator in ";\t|":
        if in_most(re.escape(separator)):
            return separator
    # Numbers with only a space between them: any comma among them is a decimal one.
    spaced_numbers = in_most(r"^[-+0-9.,eE]*[0-9]( +[-+0-9][-+0-9.,eE]*)+$")
    return "," if in_most(",") and not spaced_numbers else None


def _split(lines: list[tuple[int, str]], separator: str | None, path: Path) -> Iterator[Row]:
    rest = iter(lines)
    for number, line in rest:
        if separator is None:
            cells = line.replace('"', " ").split()
        elif '"' in line:
            # The reader takes further lines only while a quoted cell is open.
            more = (f"\n{text}" for _, text in islice(rest, _MAX_CELL_LINES))
            cells = next(csv.reader(chain([line], more, ["\ue000"]), delimiter=separator, skipinitialspace=True))
            if cells[-1].endswith("\ue000"):
                raise InputError("a quoted cell is not closed", "add the closing quote", f"{path}:{number}")
        else:
            cells = line.split(separator)
        yield number, [cell.strip() for cell in cells]
