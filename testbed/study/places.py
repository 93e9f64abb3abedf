"""Which database holds the votes of a study's folder. The experimenter's token in links.csv tells."""

import re
from contextlib import closing, suppress
from pathlib import Path

from testbed.errors import InputError
from testbed.results.outputs import not_ours
from testbed.study import storage

LINKS = "links.csv"


def to_read(folder: Path, given: str | None) -> tuple[str, str | None]:
    """The database, and the study's name if the folder tells it."""
    own = str(folder / storage.FILE)
    if not (token := _token_in(folder)):
        return own if Path(own).exists() or not given else given, None
    for place in filter(None, (own, given)):
        if name := _holder(place, token):
            return place, name
    mend = "set TESTBED_DATABASE to the one that was used"
    raise InputError(_elsewhere(given), mend, str(folder / LINKS))


def to_write(folder: Path, given: str | None) -> str:
    """Another one will do only while the folder's own is the one that was used, and has had no subject."""
    own = str(folder / storage.FILE)
    token = _token_in(folder)
    if not token and (folder / LINKS).exists():
        raise not_ours(folder / LINKS)
    if not token or _holder(given or own, token):
        return given or own
    if given and (name := _holder(own, token)):
        with closing(storage.Database(own)) as store:
            if not store.last_begun(name):
                return given
        raise InputError("the study has begun in this database", "leave out --database and TESTBED_DATABASE", own)
    mend = f"give that one as --database or TESTBED_DATABASE; to begin afresh, use another --out, or remove {LINKS}"
    raise InputError(_elsewhere(given), mend, str(folder / LINKS))


def _elsewhere(given: str | None) -> str:
    return f"this study was served from another database than {'the one given' if given else storage.FILE}"


def _token_in(folder: Path) -> str | None:
    """A spreadsheet may have saved the file since."""
    with suppress(OSError):
        text = (folder / LINKS).read_bytes().replace(b"\0", b"").decode("ascii", "replace")
        return found[1] if (found := re.search(r"/progress/([\w-]+)", text)) else None
    return None


def _holder(place: str, token: str) -> str | None:
    with suppress(storage.NoStudyError), closing(storage.Database(place)) as store:
        return store.study_with(token)
    return None
