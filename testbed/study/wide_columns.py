"""Which columns of a wide table hold votes, and which sum them up or tell of something else."""

import re
from collections import Counter
from collections.abc import Sequence
from statistics import median

import numpy as np

from testbed.inputs.sheet import Sheet, listed
from testbed.inputs.table import column_name
from testbed.quality.panel import Votes
from testbed.study import vote_names as names

_SAMPLE_ROWS = 2000
_MEANS = ("mos", "mean", "average")
_LABELS = ("subject", "stimulus", "source", "condition")
_LIST = re.compile(r"\[[-0-9.,; ]+\]|[0-9]{1,3}([,; ]+[0-9]{1,3}){2,}")
_GRADE = re.compile(r"(?:c|n|count|num|votes?|ratings?|score|p)?([0-9]{1,2})(?:stars?|votes|count)?")
_TOTAL = re.compile(r"(c|n|num|numberof)?(total|count|votes|ratings|n)(votes|count)?")


def holds_votes(sheet: Sheet, column: int) -> bool:
    cells = sheet.filled(column)[:_SAMPLE_ROWS]
    return 2 * sum(names.to_vote(cell) is not None for cell in cells) > len(cells)


def counts_up(numbers: Sequence[float], least: int) -> bool:
    """0, 1, 2, … or 1, 2, 3, …, for at least so long."""
    return len(numbers) >= least and numbers[0] in (0, 1) and all(n == numbers[0] + k for k, n in enumerate(numbers))


def unlisted(sheet: Sheet) -> Sheet:
    """A column whose cells are lists of votes, such as `[4, 5, 3]`, becomes a column for each place in them."""
    for column in sheet.columns:
        cells = sheet.filled(column) if _LIST.fullmatch(sheet.rows[0][1][column]) else []
        if cells and all(map(_LIST.fullmatch, cells)):
            rows = [
                (line, [*row[:column], *row[column + 1 :], *re.findall(r"-?[0-9.]+", row[column])])
                for line, row in sheet.rows
            ]
            header = [*sheet.header[:column], *sheet.header[column + 1 :]]
            header += [f"vote {n}" for n in range(1, max(len(row) for _, row in rows) - len(header) + 1)]
            return Sheet.padded(header, rows, sheet.source)
    return sheet


def label_column(sheet: Sheet, free: list[int]) -> int | None:
    """The one that names the rows: the most varied of those with words, or else the first, if it numbers them."""
    words = [n for n in free if sheet.filled(n) and not holds_votes(sheet, n)]
    words = [n for n in words if "mail" in sheet.header[n].lower() or not names.is_about_people(sheet.header[n])]
    if words := [n for n in words if 2 * len(set(sheet.filled(n))) > len(sheet.rows)]:
        return max(words, key=lambda column: len(set(sheet.filled(column))))
    if not free or not any(sheet.header) or not names.is_index(sheet.header[free[0]]):
        return None
    return free[0] if len(set(sheet.filled(free[0]))) == len(sheet.rows) else None


def of_votes(sheet: Sheet, free: list[int], of_stimuli: bool, doubts: list[str]) -> list[int]:
    """A column is left out in silence for its name, and with a doubt for its content. Empty if there are only means."""
    columns = [n for n in free if sheet.filled(n) and not _named_otherwise(sheet, sheet.header[n], of_stimuli)]
    parse = names.parser_of(cell for n in columns for cell in sheet.filled(n)[:_SAMPLE_ROWS])
    words = [n for n in columns if all(parse(cell) is None for cell in sheet.filled(n))]
    if words == columns:
        return columns if not any(names.is_summary(sheet.header[n]) for n in free) else []
    if words:
        said = listed([sheet.header[n][:40] or sheet.name(n) for n in words])
        doubts.append(f"left out, since they hold no number: {said}")
    columns = [n for n in columns if n not in words]
    if odd := _unlike_votes(sheet, columns):
        doubts.append(f"left out, since they are not like votes: {sheet.names(odd)}; --column vote=PATTERN takes them")
    columns = [n for n in columns if n not in odd]
    stems = {n: re.sub(r"[0-9]+$", "#", column_name(sheet.header[n])) for n in columns}
    stem, count = Counter(stems.values()).most_common(1)[0]
    if count >= max(3, 0.6 * len(columns)) and (strangers := [n for n in columns if stems[n] != stem]):
        doubts.append(f"taken for votes, though named unlike the rest: {sheet.names(strangers)}; see --column ignore=")
    if re.fullmatch("(vote|rating|score)s?#", stem):
        doubts.append(f"each column such as {sheet.name(columns[0])} is taken for one person's, for bias and screening")
    if not of_stimuli and (mos := _other_mean(sheet, free, columns)) is not None:
        if count == 1 and len(columns) < 6:
            return []
        doubts.append(f"its own {sheet.name(mos)} is not the mean of the columns that are taken for votes")
    return columns


def _named_otherwise(sheet: Sheet, name: str, of_stimuli: bool) -> bool:
    """Where the columns are `of_stimuli`, such as `jitter` may be one of them."""
    if not name:
        return any(sheet.header)
    plain = column_name(name)
    if plain in ("si", "ti"):
        # One alone could be someone's initials.
        return {"si", "ti"} <= set(map(column_name, sheet.header))
    if plain.endswith(("id", "index", "num", "no")) and any(names.fit(name, role) for role in _LABELS):
        return True
    tests = [names.is_summary, names.is_about_people, names.is_index, names.is_panel]
    return any(test(name) for test in tests + [names.is_factor, names.mentions_a_summary] * (not of_stimuli))


def _other_mean(sheet: Sheet, free: list[int], columns: list[int]) -> int | None:
    """The table's own column of MOS, if most of it is a tenth or more off these columns' means."""
    table = _matrix(sheet, columns)
    cast = (~np.isnan(table)).sum(axis=1)
    means = np.nansum(table, axis=1) / np.maximum(cast, 1)
    for column in (n for n in free if column_name(sheet.header[n]) in _MEANS):
        own = _matrix(sheet, [column])[:, 0]
        return column if 2 * (np.abs(own - means) > 0.1 * np.abs(own) + 0.05)[cast > 0].sum() > len(own) else None
    return None


def counted_grades(sheet: Sheet, free: list[int]) -> dict[str, list[int]]:
    """The columns that count each grade's votes from 1 up, as `vote`, and the one of their sum, as `total`.

    Subjects are numbered too, so the grades must be named, or borne out by the sum or the MOS beside them.
    """
    plain = {n: column_name(sheet.header[n]) for n in free}
    grades = {n: names.to_vote(found[1] if (found := _GRADE.fullmatch(plain[n])) else sheet.header[n]) for n in free}
    columns = sorted((n for n in free if grades[n] is not None), key=lambda n: grades[n] or 0)
    if not 5 <= len(columns) <= 11 or [grades[n] for n in columns] != list(range(1, len(columns) + 1)):
        return {}
    counts = np.nan_to_num(_matrix(sheet, columns))
    sums, totals = counts.sum(axis=1), [n for n in free if _TOTAL.fullmatch(plain[n])][:1]
    if not len(sums) or counts.min() < 0 or sums.min() <= 0:
        return {}
    means = counts @ np.arange(1, len(columns) + 1) / sums
    beside = [_matrix(sheet, [n])[:, 0] for n in free if plain[n] in _MEANS]
    plain_mean = any(np.allclose(counts.mean(axis=1), mos, atol=0.051) for mos in beside)
    shown = (
        not any(_GRADE.fullmatch(plain[n]) for n in columns)
        or any(np.allclose(means, mos, atol=0.051) for mos in beside)
        or (counts.min() == 0 and len(sums) > 1 and np.allclose(sums, sums[0], rtol=0.02))
        or (counts.min() == 0 and any(np.allclose(sums, _matrix(sheet, [n])[:, 0]) for n in totals))
    )
    return {"vote": columns} | ({"total": totals} if totals else {}) if shown and not plain_mean else {}


def _matrix(sheet: Sheet, columns: list[int]) -> Votes:
    rows = [[names.to_vote(cells[n]) for n in columns] for _, cells in sheet.rows[:_SAMPLE_ROWS]]
    return np.array(rows, dtype=float).clip(-1e12, 1e12).reshape(len(rows), len(columns))


def _unlike_votes(sheet: Sheet, columns: list[int]) -> list[int]:
    """Those that number the rows, lie far off the others' scale, or have fractions where the others have grades."""
    table = _matrix(sheet, columns)
    cast = {
        n: column[~np.isnan(column)] for n, column in zip(columns, table.T, strict=True) if not np.isnan(column).all()
    }
    if len(cast) < 3:
        return []
    top = max(5.0, median(float(votes.max()) for votes in cast.values()))
    fine = {n for n, votes in cast.items() if (votes % 0.5).any()}
    odd = {n for n, votes in cast.items() if np.median(votes) > (2 * top if top <= 11 else max(100, 2 * top))}
    odd |= {n for n in columns[:1] if n in cast and counts_up(list(cast[n]), 6)}
    if 2 * len(fine) < len(cast):
        odd |= {n for n in fine if len(sheet.rows) > 1 and (cast[n] % 0.5 != 0).mean() >= 0.5}
    whole = table[~np.isnan(table).any(axis=1)]
    for index, n in enumerate(columns):
        # A column that is the mean of the others is also the mean of them all. Max may be a subject.
        sums_up = {"max": whole.max, "min": whole.min}.get(column_name(sheet.header[n]).removesuffix("imum"))
        if (sums_up and len(whole)) or (n in fine and len(whole) >= 3 and index == len(columns) - 1):
            odd |= {n} if np.allclose(whole[:, index], (sums_up or whole.mean)(axis=1), atol=0.011) else set()
    return sorted(odd) if len(odd) < len(columns) else []
