"""Players that have a screen of their own, side by side: what each was, its last picture, and its complaints."""

from collections.abc import Sequence
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path

from PIL import Image

from testbed.redaction import last_lines, printable
from testbed.report.groups import Group, name_of, spread
from testbed.report.moments import jpeg_address
from testbed.results.store import Results, Row

_CASES, _LINES, _CHARACTERS = 12, 8, 300
_THUMBNAIL = 480, 270


@dataclass(frozen=True, slots=True)
class Card:
    """`said` are the last lines of a page's console errors, or of a program's error output."""

    name: str
    group: Group
    row: Row
    program: str
    address: str
    said: list[str]


def cards_of(results: Results, groups: Sequence[Group], rows: Sequence[Row]) -> list[Card]:
    """Of a case's first run that failed, or else of its first valid one, in which the player failed if it ever did."""
    ranked = sorted(rows, key=lambda row: (row.status != "failed", not row.valid, not row.failure))
    first = {(tuple(row.values.items()), row.client): row for row in reversed(ranked)}
    chosen = {id(group): first[tuple(group.values.items()), group.client] for group in groups}
    seen = [group for group in groups if results.run(chosen[id(group)].run).host(group.client).screenshot.is_file()]
    cards = []
    for group in spread(seen, _CASES):
        run = results.run((row := chosen[id(group)]).run)
        files, program = run.host(row.client), run.record().players.get(row.client, {}).get("player") or ""
        cards.append(Card(name_of(group, groups), group, row, program, _address(files.screenshot), _tail(files.stderr)))
    return cards


def _address(path: Path) -> str:
    try:
        with Image.open(path) as image:
            image.thumbnail(_THUMBNAIL)
            image.convert("RGB").save(data := BytesIO(), "JPEG", quality=80)
    except OSError:
        return ""
    return jpeg_address(data.getvalue())


def _tail(path: Path) -> list[str]:
    if not path.is_file():
        return []
    with path.open("rb") as file:
        lines = last_lines(file)
    return list(dict.fromkeys(filter(None, (printable(line, _CHARACTERS) for line in lines))))[-_LINES:]
