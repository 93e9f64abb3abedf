"""A scenario's secrets: those written in its URLs and commands, and what it takes from the environment."""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any
from urllib.parse import quote

from testbed.errors import InputError
from testbed.inputs.document import parse_document
from testbed.redaction import Redactor
from testbed.redaction.values import is_trivial
from testbed.redaction.written import secrets_of_words
from testbed.scenario.schema import Settings
from testbed.scenario.sweep import ENV, VARIABLE

_IN_LOGIN, _IN_QUERY = re.compile(r"://[^\s/]*$"), re.compile(r"://\S*\?\S*$")
_KEYS_WITH_SECRETS = ("url", "command", "page", "address", "query")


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


def redactor_for(words: Sequence[str], environment: Mapping[str, str]) -> Redactor:
    """A redactor that knows the secrets in these words, and the values of the variables that they name."""
    redactor = Redactor(text for text in environment.values() if not is_trivial(text))
    for secret in (*secrets_of_words(words), *secrets_of_words(list(environment.values()))):
        redactor.add([secret.text], secret.is_credential)
        redactor.learn(secret.text)
    for text in environment.values():
        redactor.learn(text)
    return redactor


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


def redacted_data(data: Any, redact: Callable[[str], str], may_hold_secret: bool = False) -> Any:
    """A scenario's data, with `redact` applied to its URL, pages and commands."""
    if isinstance(data, dict):
        return {key: redacted_data(value, redact, key in _KEYS_WITH_SECRETS) for key, value in data.items()}
    if isinstance(data, list):
        return [redacted_data(item, redact, may_hold_secret) for item in data]
    if may_hold_secret and isinstance(data, str):
        return redact(data)
    return data


def words_in(data: Any, may_hold_secret: bool = False) -> list[str]:
    """The words of the URL, pages and commands in a scenario's data, which need not be valid yet."""
    if isinstance(data, dict):
        return [word for key, value in data.items() for word in words_in(value, key in _KEYS_WITH_SECRETS)]
    if isinstance(data, list):
        return [word for item in data for word in words_in(item, may_hold_secret)]
    if may_hold_secret and isinstance(data, str):
        return [data]
    return []


def words_in_all(conditions: Iterable[Any]) -> list[str]:
    """As `words_in`, for the data of many conditions, most of which have the same words."""
    distinct = dict.fromkeys(tuple(words_in(data)) for data in conditions)
    return [word for words in distinct for word in words]


def words_in_file(text: str) -> list[str]:
    """As `words_in`, for a scenario's text. They include the words that an override replaces."""
    try:
        return words_in(parse_document(text, "").data)
    except InputError:
        # The mask may have taken a quote or a bracket from a stored copy.
        return []
