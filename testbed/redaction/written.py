"""Finds the secrets that a user wrote into an address or a command, so that they can be replaced everywhere."""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple
from urllib.parse import urlsplit

from testbed.redaction import syntax, values


class Secret(NamedTuple):
    """It `is_credential` if its place or name says so. Otherwise it looks like a token, and may be a setting."""

    text: str
    is_credential: bool


_HEADER_FLAG = re.compile(r"-H|--?[\w-]*headers?(-fields)?")
_COOKIE_FLAG = re.compile(r"-b|--?[\w-]*cookies?")
_HEADER = re.compile(r"([\w-]+): *([^\r\n]+)")
_COOKIE = re.compile(r"[\w-]+=([^;\s]+)")
_STREAM_KEY = re.compile(r"rtmps?://[^\s/]+/[^\s?]+/([^\s/?]+)")
# As MySQL's clients take it.
_ATTACHED_PASSWORD = re.compile(r"-p([^\s_:=-]{6,})")
# Where it stands in its URL or under its name, a shorter value is redacted too. Elsewhere it could be any word.
_DISTINCT = 6
_LONGEST_ORDINARY = 8


def secrets_of_words(words: Sequence[str]) -> Iterator[Secret]:
    """The secrets in the words of a command, or in a list of addresses. A word may be a shell script."""
    for word in words:
        yield from _by_syntax(word)
        if attached := _ATTACHED_PASSWORD.fullmatch(word):
            yield from _after_p(attached[1])
        if (key := _STREAM_KEY.fullmatch(word)) and values.looks_like_token(key[1]):
            yield Secret(key[1], is_credential=True)
        flag, equals, value = word.partition("=")
        if equals and flag.startswith("-"):
            yield from _of_flag(flag, value)
        if re.search(r"\s", word.strip()):
            with suppress(ValueError):
                inner = shlex.split(word)
                if inner != [word]:
                    yield from secrets_of_words(inner)
        elif not re.search(r"://|\?|[(\[]", word):
            yield from _by_shape(value if equals and value.strip("=") else word)
    for flag, value in pairwise(words):
        if flag.startswith("-"):
            yield from _of_flag(flag, value)


def secrets_of_webhooks(words: Sequence[str]) -> Iterator[str]:
    """The parts of URLs' paths that look like tokens. A webhook's address is its password."""
    for word in words:
        for start, end in syntax.paths_in(word):
            if word.startswith("://", start):
                yield from filter(values.looks_like_token, word[start:end].split("/")[3:])


def _by_syntax(word: str) -> Iterator[Secret]:
    for span in syntax.secrets_in(word):
        text = word[span.start : span.end]
        if span.is_credential and len(text) >= _DISTINCT:
            yield Secret(text, is_credential=True)
        elif values.looks_like_token(text):
            yield Secret(text, is_credential=False)
    # It may hold a space, at which the password of a URL inside other text would end.
    with suppress(ValueError):
        password = urlsplit(word).password
        if password and not values.VARIABLE.fullmatch(password):
            yield Secret(password, is_credential=True)


def _by_shape(value: str) -> Iterator[Secret]:
    if values.looks_like_token(values.VARIABLE.sub("", value)) and not values.is_path(value):
        yield Secret(value, is_credential=False)


def _of_flag(flag: str, value: str) -> Iterator[Secret]:
    if (start := syntax.password_after(flag, value)) is not None:
        yield Secret(value[start:], is_credential=True)
    elif _HEADER_FLAG.fullmatch(flag):
        for header in _HEADER.finditer(value):
            yield from _of_header(header)
    elif _COOKIE_FLAG.fullmatch(flag):
        yield from _cookies(value)
    elif flag == "-p":
        yield from _after_p(value)


def _after_p(value: str) -> Iterator[Secret]:
    """The flag -p takes a password in some programs, and a port or a path in others."""
    is_mixed = re.search("[A-Za-z]", value) and re.search("[^A-Za-z._-]", value)
    if is_mixed and not value.startswith("-") and not re.search("[/$]", value) and not values.is_path(value):
        yield Secret(value, is_credential=False)


def _of_header(header: re.Match[str]) -> Iterator[Secret]:
    name, text = header.groups()
    if values.is_harmless_header(name) or syntax.is_harmless_header_value(text):
        return
    # Without a scheme, such as Bearer.
    value = re.sub(r"^[A-Z][a-z]+ (?=\S+$)", "", text.strip())
    if name.lower() == "cookie":
        yield from _cookies(text)
    elif name.lower().endswith("authorization") or values.is_credential_name(name):
        yield Secret(value, is_credential=True)
    else:
        yield _possible_secret(value, header[0])


def _cookies(text: str) -> Iterator[Secret]:
    for cookie in _COOKIE.finditer(text):
        if not values.is_trivial(cookie[1]):
            yield _possible_secret(cookie[1], cookie[0])


def _possible_secret(value: str, with_name: str) -> Secret:
    """A short value such as `video` is replaced only beside its name, so that it stays in paths and messages."""
    return Secret(value if len(value) > _LONGEST_ORDINARY else with_name, is_credential=False)
