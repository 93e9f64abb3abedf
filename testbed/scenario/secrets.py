"""A scenario's secrets: the passwords in its URLs, and what it takes from the environment as `${env:NAME}`."""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import quote, urlsplit

from testbed.errors import InputError
from testbed.hiding import hide, secrets_in, spellings
from testbed.scenario.schema import Settings
from testbed.scenario.sweep import ENV, VARIABLE

_IN_LOGIN, _IN_QUERY = re.compile(r"://[^\s/]*$"), re.compile(r"://\S*\?\S*$")


def words_of(settings: Settings) -> list[str]:
    """All that is filled in when a run starts."""
    server = settings.server
    own = server.url or "", *(server.command or ()), server.page.text if server.page else ""
    return [*own, *(word for client in settings.clients for word in client.words)]


def names_in(words: Iterable[str]) -> set[str]:
    return {found[2] or found[3] for word in words for found in VARIABLE.finditer(word) if not found[1]}


def variables_in(words: Iterable[str]) -> list[str]:
    names = (found[3] or "" for word in words for found in VARIABLE.finditer(word))
    return list(dict.fromkeys(name.removeprefix(ENV) for name in names if name.startswith(ENV)))


def from_environment(words: Iterable[str], where: object) -> dict[str, str]:
    """Raises InputError if one is not set."""
    try:
        return {name: os.environ[name] for name in variables_in(words)}
    except KeyError as error:
        name = error.args[0]
        raise InputError(f"the environment has no variable {name}", f"run: export {name}=…", str(where)) from None


def secrets_of(words: Collection[str], environment: Mapping[str, str]) -> set[str]:
    """In every spelling."""
    found = {
        *environment.values(),
        *(secret for word in (*words, *environment.values()) for secret in secrets_in(word)),
    }
    for word in words:
        # It may hold a space, at which the password of a URL inside other text would end.
        with suppress(ValueError):
            found |= {password} if "$" not in (password := urlsplit(word).password or "") else set()
    return {spelling for secret in found for spelling in spellings(secret)}


def filled(text: str, values: Mapping[str, str], environment: Mapping[str, str], is_address: bool = False) -> str:
    """With these variables put in, and $$ as a dollar sign. In a URL's login or query, a secret is escaped.

    If the text `is_address`, so is any other value in its query.
    """

    def value_of(match: re.Match[str]) -> str:
        before, after = text[: match.start()], text[match.end() :]
        if not (name := match[1] or match[2] or match[3]).startswith(ENV):
            value = "$" if match[1] else values[name]
            return quote(value, safe=":/$") if is_address and _IN_QUERY.search(before) else value
        secret = environment[name.removeprefix(ENV)]
        in_url = (_IN_LOGIN.search(before) and re.match(r"[^\s/]*@", after)) or _IN_QUERY.search(before)
        return quote(secret, safe="", errors="surrogateescape") if in_url else secret

    return VARIABLE.sub(value_of, text)


def hidden_in(data: Any, known: Collection[str], late: bool = False) -> Any:
    """A scenario's data, with no secret in its URL, pages and commands."""
    if isinstance(data, dict):
        return {
            key: hidden_in(value, known, key in ("url", "command", "page", "address", "query"))
            for key, value in data.items()
        }
    if isinstance(data, list):
        return [hidden_in(item, known, late) for item in data]
    return hide(data, known) if late and isinstance(data, str) else data
