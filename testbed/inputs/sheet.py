"""The rows of a text table or a workbook; a table with its header; and the columns and rows that a user names."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

from testbed.errors import InputError
from testbed.inputs.table import GAPS, Row, column_name, rows_of, to_number
from testbed.inputs.text import read_text
from testbed.inputs.workbook import is_workbook, read_workbook

_MAX_LISTED = 8
MAX_COLUMNS = 20_000
MAX_CELLS = 100_000_000


@dataclass(frozen=True)
class Sheet:
    """Each row is as long as the header, in which a column without a name has an empty one."""

    header: list[str]
    rows: list[Row]
    source: str
    # What the number of a row counts.
    numbering: str = "line"

    @classmethod
    def padded(cls, header: list[str], rows: Sequence[Row], source: str) -> "Sheet":
        width = max(len(header), max((len(cells) for _, cells in rows), default=0))
        check_size(width, len(rows), source)
        full = [(line, cells if len(cells) == width else cells + [""] * (width - len(cells))) for line, cells in rows]
        return cls(header + [""] * (width - len(header)), full, source)

    @property
    def columns(self) -> range:
        return range(len(self.header))

    def at(self, number: int) -> str:
        return f"{self.source}:{number}" if self.numbering == "line" else f"{self.source}, {self.numbering} {number}"

    def places(self, numbers: Sequence[int]) -> str:
        return f"{self.numbering} {numbers[0]}" + (f" and {counted(len(numbers) - 1, 'other')}" if numbers[1:] else "")

    def cells(self, column: int) -> list[str]:
        return [cells[column] for _, cells in self.rows]

    def filled(self, column: int) -> list[str]:
        return [cell for cell in self.cells(column) if cell.lower() not in GAPS]

    def count_distinct(self, columns: Sequence[int]) -> int:
        """Returns how many different rows these columns have."""
        return len({tuple(cells[n] for n in columns) for _, cells in self.rows})

    def separates(self, columns: Sequence[int], key: Sequence[int]) -> bool:
        """Returns whether rows that are equal in the columns `key` differ in `columns`."""
        return self.count_distinct([*key, *columns]) > self.count_distinct(key)

    def name(self, column: int) -> str:
        """For a message."""
        return f"`{self.header[column][:40]}`" if self.header[column] else f"column {column + 1}"

    def names(self, columns: Iterable[int]) -> str:
        return listed([self.name(column) for column in columns])

    def find(self, name: str) -> list[int]:
        """The columns that a user means: by name in any case, by place from 1, or by a pattern with *."""
        name = name.strip()
        found = (
            [n for n in self.columns if self.header[n] == name]
            or [n for n in self.columns if "*" in name and fnmatchcase(self.header[n].lower(), name.lower())]
            or [n for n in self.columns if column_name(self.header[n]) == column_name(name) != ""]
            or [n for n in self.columns if str(n + 1) == name]
        )
        if not found:
            mend = f"give a column's name, or its place from 1: there are {self.names(self.columns)}"
            raise InputError(f"there is no column '{name[:40]}'", mend, self.source)
        return found

    def only(self, where: str | None) -> "Sheet":
        """The rows that `COLUMN=VALUE` picks."""
        if where is None:
            return self
        name, equals, value = (part.strip() for part in where.partition("="))
        if not equals:
            raise InputError(f"'{where[:40]}' picks no rows", "write COLUMN=VALUE, such as run=3", self.source)
        column, number = self.find(name)[0], to_number(value)
        rows = [row for row in self.rows if row[1][column] == value] or [
            (line, cells)
            for line, cells in self.rows
            if cells[column].lower() == value.lower() or (number is not None and to_number(cells[column]) == number)
        ]
        if not rows:
            mend = f"use one of: {listed([cell[:40] for cell in dict.fromkeys(self.cells(column))])}"
            raise InputError(f"no row has '{value[:40]}' under {self.name(column)}", mend, self.source)
        return replace(self, rows=rows)


def read_rows(path: Path, limit_bytes: int, sheet: str | None = None, option: str = "") -> list[Row]:
    """Returns the non-empty rows of a text table, or of one sheet of a workbook.

    Without `sheet`, only one sheet may hold a table. `option` is the flag or key that sets `sheet`, if there is one.
    """
    if not is_workbook(path):
        if sheet is not None:
            raise InputError("only a workbook has sheets", f"leave out {option}", str(path))
        return rows_of(read_text(path, limit_bytes), path)
    sheets = read_workbook(path, limit_bytes)
    if sheet is None:
        names = [name for name, rows in sheets.items() if _holds_table(rows)] or list(sheets)
    else:
        names = [name for name in sheets if name.strip().casefold() == sheet.strip().casefold()]
    if len(names) == 1:
        return sheets[names[0]]
    if not sheets:
        raise InputError("the workbook is empty", "check that it is the right file", str(path))
    choices = listed([f"'{name}'" for name in names or sheets])
    if sheet is not None:
        raise InputError(f"there is no sheet '{sheet[:40]}'", f"use one of: {choices}", str(path))
    fix = f"choose one with {option}" if option else "save the one that you need as a file of its own"
    raise InputError(f"several sheets could hold the table: {choices}", fix, str(path))


def _holds_table(rows: Sequence[Row]) -> bool:
    """Returns whether there are two rows and a number, which a cover sheet or a sheet of notes lacks."""
    return len(rows) > 1 and any(to_number(cell) is not None for _, cells in rows for cell in cells)


def check_size(columns: int, rows: int, source: str) -> None:
    if columns > MAX_COLUMNS or columns * rows > MAX_CELLS:
        cause = f"the table has more than {MAX_COLUMNS} columns or {MAX_CELLS} cells"
        raise InputError(cause, "check that it is the right file", source)


def listed(names: Sequence[str], limit: int = _MAX_LISTED) -> str:
    more = len(names) - limit
    return ", ".join(names[:limit]) + (f" and {more} more" if more > 0 else "")


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number} {noun if number == 1 else plural or noun + 's'}"
