"""Errors that are shown to the user as a message, each with its exit status."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from testbed.redaction import redact


class Error(Exception):
    """Something went wrong. `where` is a file and line, or the flag at fault. Its texts are redacted."""

    exit_status = 1

    def __init__(self, cause: str, mend: str = "", where: str = "") -> None:
        self.cause = redact(cause)
        self.mend = redact(mend)
        self.where = redact(where)
        super().__init__(self.cause, self.mend, self.where)

    def __str__(self) -> str:
        text = f"{self.where}: {self.cause}" if self.where else self.cause
        return f"{text}\n  mend: {self.mend}" if self.mend else text


class InputError(Error):
    """The user's file or flag is wrong."""

    exit_status = 2


class MachineError(Error):
    """This machine cannot do what was asked."""

    exit_status = 3


class InputWarning(UserWarning):
    """The user's file could be read, but only by a guess that they should know of."""


def unreadable(error: OSError, path: object) -> InputError:
    return InputError(f"cannot read the file: {error.strerror}", "check the path", str(path))


@contextmanager
def writing(what: str, path: object = None) -> Iterator[None]:
    """Turns an OSError into a message. Without a `path`, that names the file at fault."""
    try:
        yield
    except OSError as error:
        mend = "check the path, the free space and the permissions"
        raise MachineError(
            f"cannot write the {what}: {error.strerror}", mend, str(path or error.filename or "")
        ) from None


def describe_failure(error: Exception) -> str:
    if isinstance(error, Error):
        return f"{error.cause} ({error.mend})" if error.mend else error.cause
    return redact(f"{type(error).__name__}: {error}")


def nearest(word: str, choices: Iterable[str]) -> str:
    """The mend for a misspelt name: the closest choice, or else all of them."""
    options = list(choices)
    close = difflib.get_close_matches(word.lower(), options, n=1)
    return f"did you mean '{close[0]}'?" if close else "use one of: " + ", ".join(options)
