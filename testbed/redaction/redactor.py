"""Replaces the secrets in a text: those that its syntax shows, those that are known, and those learnt from others."""

import json
import re
from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping
from urllib.parse import quote, unquote

from testbed.redaction import syntax, values
from testbed.redaction.syntax import Span

MASK = "REDACTED"
# A shorter secret is replaced only where it stands as a word, or it would be found in anything.
_DISTINCT = 6
# A learnt value is kept as its words, so that a stream with a signature for each segment costs one lookup for a word.
_WORD = re.compile(r"%[0-9A-Fa-f]{2}|([A-Za-z0-9_-]{8,})")
_ORDINARY = re.compile(r"[A-Z]?[a-z]{1,12}|[0-9]{1,10}|[0-9]+x[0-9]+|REDACTED")
_MOST_LEARNT = 1_000_000


class Redactor:
    """`secrets` are replaced wherever they stand, in each usual spelling."""

    def __init__(self, secrets: Iterable[str] = ()) -> None:
        self._secrets: set[str] = set()
        self._learnt: set[str] = set()
        self.add(secrets)

    def add(self, secrets: Iterable[str]) -> None:
        for secret in secrets:
            self._secrets |= _spellings(secret)

    def update(self, other: "Redactor") -> None:
        """Take over all that another knows."""
        self._secrets |= other._secrets
        self._learnt |= other._learnt

    def add_environment(self, environment: Mapping[str, str]) -> None:
        """Add the values that could be secrets, of an environment that a program inherits and may print."""
        for name, value in environment.items():
            if len(value) < _DISTINCT or value.startswith("/"):
                continue
            if "://" in value:
                self.learn(value)
                self.add(value[span.start : span.end] for span in syntax.secrets_in(value) if span.is_credential)
            elif values.is_credential_name(name) or values.looks_like_token(value):
                self.add([value])

    def learn(self, text: str) -> None:
        """Remember the secrets that this text's syntax shows, so that they are found where they stand alone."""
        for span in syntax.secrets_in(text):
            self._learn_value(text[span.start : span.end])

    def learn_headers(self, headers: Mapping[str, str]) -> None:
        """Remember the values of a request's or a response's headers, unless they are known to be harmless."""
        for name, value in headers.items():
            if values.is_harmless_header(name):
                self.learn(value)
            else:
                # The names of cookies are not secret.
                self._learn_value(re.sub(r"(^|[;\n] *)[\w-]+=(?=[^=])", " ", value))

    def redact(self, text: str) -> str:
        return _masked(text, self._spans(text))

    def redact_message(self, text: str) -> str:
        """As `redact`, and also each word that looks like a token. That would damage data, such as a list of hashes."""
        return _masked(text, [*self._spans(text), *syntax.random_words(text)])

    def redact_credentials(self, text: str) -> str:
        """Replace only what is surely a credential, and leave the values that may as well be settings."""
        credentials = [span for span in syntax.secrets_in(text) if span.is_credential]
        return _masked(text, [*credentials, *self._known(text)])

    def redact_binary(self, data: bytes) -> bytes:
        """Overwrite the known secrets that are too long to occur by chance."""
        for secret in self._secrets:
            if len(secret) >= _DISTINCT:
                encoded = secret.encode(errors="replace")
                data = data.replace(encoded, b"x" * len(encoded))
        return data

    def overwrite_messages(self, text: str) -> str:
        """Overwrite the secrets in messages of HTTP or RTSP. The text keeps its length."""
        for span in (*syntax.secrets_in(text), *syntax.headers_of_messages(text)):
            text = text[: span.start] + "x" * (span.end - span.start) + text[span.end :]
        return text

    def _learn_value(self, value: str) -> None:
        if len(self._learnt) >= _MOST_LEARNT:
            return
        for word in _WORD.findall(value):
            if word and not _ORDINARY.fullmatch(word):
                self._learnt.add(word)

    def _spans(self, text: str) -> Iterator[Span]:
        yield from syntax.secrets_in(text)
        yield from self._known(text)
        if not self._learnt:
            return
        for word in _WORD.finditer(text):
            if word[1] not in self._learnt:
                continue
            # A page may send a video's name in a query. The path that holds that name stays readable.
            is_in_path = text.endswith("/", 0, word.start())
            if not is_in_path or values.has_random_part(word[1]):
                yield Span(*word.span(), is_credential=False)

    def _known(self, text: str) -> Iterator[Span]:
        for secret in self._secrets:
            if secret not in text:
                continue
            pattern = re.escape(secret)
            if len(secret) < _DISTINCT:
                pattern = rf"(?<![^\W_])(?<!\$){pattern}(?![^\W_])"
            for match in re.finditer(pattern, text):
                yield Span(*match.span(), is_credential=True)


def _masked(text: str, spans: Iterable[Span]) -> str:
    parts = []
    done = 0
    for span in sorted(spans):
        if span.start >= done:
            parts += [text[done : span.start], MASK]
        done = max(done, span.end)
    return "".join([*parts, text[done:]])


def _spellings(secret: str) -> set[str]:
    """As a program, a URL, JSON or a scenario may write it. A log is read by lines, so each line counts too."""
    plain = {secret, unquote(secret), secret.replace("$$", "$")}
    found = set(plain)
    for text in plain:
        found.add(quote(text, safe="", errors="surrogateescape"))
        found.add(json.dumps(text)[1:-1])
        found.add(text.replace("$", "$$"))
        found.update(line.strip() for line in text.splitlines() if len(line.strip()) >= _DISTINCT)
        if len(text) >= _DISTINCT:
            found.add(b64encode(text.encode(errors="replace")).decode().rstrip("="))
    return found - {""}
