"""Replaces the secrets in a text: those that its syntax shows, those that are known, and those learnt from others."""

import json
import re
from base64 import b64encode
from bisect import bisect_left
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
_SECRET_VARIABLE = re.compile(r"SECRET|PASSWORD")
# A build system's labels, which a command may well write into its results.
_BUILD_VARIABLE = re.compile(r"(SHA1?|COMMIT|REVISION|REF|REF_NAME|BRANCH|TAG|VERSION|HOSTNAME|(BUILD|RUN|JOB)_ID)$")
_COMMENT = re.compile(r"(?<!\S)#.*")


class Redactor:
    """`secrets` are replaced wherever they stand, in each usual spelling.

    What only may be a secret stays in a path, since a page often sends a video's id in a query too.
    """

    def __init__(self, secrets: Iterable[str] = ()) -> None:
        # The value is whether it is certainly a secret.
        self._secrets: dict[str, bool] = {}
        self._learnt: dict[str, bool] = {}
        self.add(secrets)

    def add(self, secrets: Iterable[str], is_certain: bool = True) -> None:
        for secret in secrets:
            for spelling in _spellings(secret):
                self._secrets[spelling] = is_certain or self._secrets.get(spelling, False)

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
            elif values.is_credential_name(name) or _SECRET_VARIABLE.search(name):
                self.add([value])
            elif values.looks_like_token(value) and not _BUILD_VARIABLE.search(name):
                self.add([value], is_certain=False)

    def learn(self, text: str) -> None:
        """Remember the secrets that this text's syntax shows, so that they are found where they stand alone."""
        for span in syntax.secrets_in(text, is_data=True):
            self._learn_value(text[span.start : span.end], span.is_credential)

    def learn_headers(self, headers: Mapping[str, str]) -> None:
        """Remember the values of a request's or a response's headers, unless they are known to be harmless."""
        for name, value in headers.items():
            if values.is_harmless_header(name):
                self.learn(value)
            else:
                without_cookie_names = re.sub(r"(^|[;\n] *)[\w-]+=(?=[^=])", " ", value)
                self._learn_value(without_cookie_names, values.is_credential_name(name))

    def redact(self, text: str, is_data: bool = False) -> str:
        """Text that `is_data` is a program's output, whose tables keep their cells."""
        return _masked(text, [*syntax.secrets_in(text, is_data), *self._remembered(text)])

    def redact_message(self, text: str) -> str:
        """As `redact`, and also each word that looks like a token. That would damage data, such as a list of hashes."""
        return _masked(text, [*syntax.secrets_in(text), *self._remembered(text), *syntax.random_words(text)])

    def redact_yaml(self, text: str) -> str:
        """As `redact`, and its comments as messages."""
        return _COMMENT.sub(lambda comment: self.redact_message(comment[0]), self.redact(text))

    def redact_credentials(self, text: str) -> str:
        """Replace only what is surely a credential, and leave the values that may as well be settings."""
        spans = [*syntax.secrets_in(text), *self._known(text)]
        return _masked(text, [span for span in spans if span.is_credential])

    def redact_binary(self, data: bytes) -> bytes:
        """Overwrite the certain secrets that are too long to occur by chance."""
        for secret, is_certain in self._secrets.items():
            if is_certain and len(secret) >= _DISTINCT:
                encoded = secret.encode(errors="replace")
                data = data.replace(encoded, b"x" * len(encoded))
        return data

    def overwrite_messages(self, text: str) -> str:
        """Overwrite the secrets in messages of HTTP or RTSP. The text keeps its length."""
        distinct = [span for span in self._remembered(text) if span.end - span.start >= _DISTINCT]
        for span in (*syntax.secrets_in(text), *syntax.headers_of_messages(text), *distinct):
            text = text[: span.start] + "x" * (span.end - span.start) + text[span.end :]
        return text

    def _learn_value(self, value: str, is_certain: bool) -> None:
        if len(self._learnt) >= _MOST_LEARNT:
            return
        for word in _WORD.findall(value):
            if word and not _ORDINARY.fullmatch(word):
                self._learnt[word] = is_certain or self._learnt.get(word, False)

    def _remembered(self, text: str) -> list[Span]:
        """The places of known and learnt secrets."""
        spans = list(self._known(text))
        for word in _WORD.finditer(text) if self._learnt else ():
            if word[1] in self._learnt:
                spans.append(Span(*word.span(), self._learnt[word[1]]))
        if all(span.is_credential for span in spans):
            return spans
        paths = syntax.paths_in(text)
        return [span for span in spans if span.is_credential or not _is_inside(span, paths)]

    def _known(self, text: str) -> Iterator[Span]:
        for secret, is_certain in self._secrets.items():
            if secret not in text:
                continue
            pattern = re.escape(secret)
            if len(secret) < _DISTINCT:
                pattern = rf"(?<![^\W_])(?<!\$)(?<![0-9]\.){pattern}(?![^\W_]|\.[0-9])"
            for match in re.finditer(pattern, text):
                yield Span(*match.span(), is_certain)


def _is_inside(span: Span, paths: list[tuple[int, int]]) -> bool:
    before = bisect_left(paths, (span.start, 0))
    return before > 0 and span.end <= paths[before - 1][1]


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
