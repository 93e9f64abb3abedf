"""Writing files so that a crash leaves the old one or the new one, and CSV so that text stays text."""

import csv
import io
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from itertools import zip_longest
from pathlib import Path
from typing import Any, TypeVar, get_args

T = TypeVar("T")
Cell = str | float | int | bool | None

# What a spreadsheet would run as a formula, perhaps behind apostrophes. A plain negative number is not one.
_FORMULA = re.compile(r"(?!-[0-9.]+$)'*[=+\-@\t\r]")


def replace_file(path: Path, text: str, mode: int = 0o666) -> None:
    unfinished = path.with_name(f".{path.name}.part")
    try:
        unfinished.touch(mode)
        with unfinished.open("w", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def from_known(kind: type[T], data: Mapping[str, Any]) -> T:
    """The dataclass `kind`, from those keys that it has."""
    return kind(**{field.name: data[field.name] for field in fields(kind) if field.name in data})  # type: ignore[arg-type]


def cell_text(value: Cell) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, str):
        return f"'{value}" if _FORMULA.match(value) else value
    return str(value) if isinstance(value, int) else f"{round(value, 6) + 0.0:.6f}".rstrip("0").rstrip(".")


def csv_text(rows: Iterable[Sequence[Cell]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([cell_text(cell) for cell in row] for row in rows)
    return text.getvalue()


def write_table(path: Path, kind: Any, rows: Iterable[Any]) -> None:
    """A column for each field of the dataclass `kind`."""
    names = [field.name for field in fields(kind)]
    write_file(path, csv_text([names]) + csv_text([getattr(row, name) for name in names] for row in rows))


def write_file(path: Path, text: str) -> None:
    """A new file is written plainly, since its run is not among the results until it is whole."""
    if path.exists():
        replace_file(path, text)
    else:
        path.write_text(text, encoding="utf-8", newline="")


def read_table(path: Path, kind: type[T]) -> list[T]:
    """The rows that `write_table` wrote; none if there is no such file. A column that is not there reads as empty."""
    if not path.exists():
        return []
    types = [(field.name, (get_args(field.type) or (field.type,))[0]) for field in fields(kind)]  # type: ignore[arg-type]
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(filter(None, csv.reader(file)))
    given, absent = {name: cells for name, *cells in zip_longest(*rows)}, [""] * (len(rows) - 1)
    columns = ([convert(cell) if cell else None for cell in given.get(name, absent)] for name, convert in types)
    return list(map(kind, *columns))
