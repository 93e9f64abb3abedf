"""The finding on requests that broke, or got a status of 400 or more."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from testbed.redaction import printable
from testbed.report.groups import listing, spread
from testbed.results.events import Request, read_events
from testbed.results.store import Results, Row

# The statuses come from the events of at most this many sessions, since a sweep can have thousands.
_MAX_SESSIONS = 50
_MAX_PATH = 100
_MAX_ERROR = 60
_ORIGIN = re.compile(r"^[^/?#]*//[^/?#]*")


def findings_of(results: Results, rows: Sequence[Row]) -> list[str]:
    """One sentence with the count, and each status with a path. None if the valid runs had no such request."""
    sessions = [row for row in rows if row.valid and row.measures.get("http_errors") is not None]
    troubled = [row for row in sessions if row.measures["http_errors"]]
    if not troubled:
        return []
    text = f"HTTP errors: {sum(row.measures['http_errors'] or 0 for row in troubled):.0f}"
    if len(sessions) > 1:
        text += f", in {len(troubled)} of {len(sessions)} sessions"
    counts = Counter[str]()
    paths: dict[str, str] = {}
    for row in spread(troubled, _MAX_SESSIONS):
        for request in _failed_requests(results, row):
            answer = _answer(request)
            counts[answer] += 1
            paths.setdefault(answer, request.url)
    if not counts:
        return [f"{text}."]
    answers = []
    for answer, count in counts.most_common():
        example = "first " if count > 1 else ""
        answers.append(f"{count} × {answer}, {example}for {_path(paths[answer])}")
    lead = f"In {_MAX_SESSIONS} of those sessions" if len(troubled) > _MAX_SESSIONS else "They are"
    return [f"{text}. {lead}: {listing(answers)}.".replace("`", "'")]


def _failed_requests(results: Results, row: Row) -> Iterator[Request]:
    events = results.run(row.run).host(row.client).events
    if not events.is_file():
        return
    for event in read_events(events):
        if isinstance(event, Request) and (event.status >= 400 or event.error):
            yield event


def _answer(request: Request) -> str:
    if request.status >= 400:
        return f"status {request.status}"
    return f"broken ({printable(request.error or '', _MAX_ERROR)})"


def _path(url: str) -> str:
    """Without the login and the query, either of which can hold a secret."""
    path = re.split(r"[?#]", _ORIGIN.sub("", url), maxsplit=1)[0]
    return printable(path, _MAX_PATH) or "/"
