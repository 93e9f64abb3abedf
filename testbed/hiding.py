"""Takes out of text what must not be shown: known secrets, those that a URL shows to be one, and terminal codes."""

import re
from collections.abc import Collection, Iterator
from urllib.parse import quote, unquote

MASK = "REDACTED"
# A password need not be escaped, so it reaches to the last @. What begins like a port and a path is none.
_LOGIN = re.compile(r"""(://[^\s/:]*:)(?![0-9]+[/?])([^\s/"]+|[^\s"]+)(?=@)""")
_QUERY = re.compile(
    r"""([?&](?:\w*[_-])?(?:password|passwd|pass|pwd|secret|token|apikey|key|signature|sig|auth)=)"""
    r"""(\$\{[\w:]+\}|[^&\s"',\]}]+)""",
    re.IGNORECASE,
)
_VARIABLE = re.compile(r"\$(\w+|\{[\w:]+\})")
_AUTHORIZATION = re.compile(rb"(?im)^((?:proxy-)?authorization: *)([^\r\n]+)")
# A shorter one is hidden only where it stands as a word, or it would be found in anything.
_DISTINCT = 6
_TERMINAL_CODE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


def printable(text: str, most: int) -> str:
    """A page's or a program's words as one line, with nothing in it that a terminal would act on."""
    return "".join(sign if sign.isprintable() else " " for sign in _TERMINAL_CODE.sub("", text[:most])).strip()


def secrets_in(text: str) -> Iterator[str]:
    """Those of its URLs."""
    found = [match[2] for match in _LOGIN.finditer(text)]
    found += [match[2] for match in _QUERY.finditer(text) if len(match[2]) >= _DISTINCT]
    return (secret for secret in found if not _VARIABLE.fullmatch(secret))


def spellings(secret: str) -> set[str]:
    """As a program, a URL or a scenario may write it."""
    plain = {secret, unquote(secret), secret.replace("$$", "$")}
    escaped = {quote(text, safe="", errors="surrogateescape") for text in plain}
    return (plain | escaped | {text.replace("$", "$$") for text in plain}) - {""}


def hide(text: str, known: Collection[str] = ()) -> str:
    for secret in sorted(known, key=len, reverse=True):
        if secret in text:
            edge = len(secret) < _DISTINCT
            text = re.sub(r"(?<![^\W_])" * edge + re.escape(secret) + r"(?![^\W_])" * edge, MASK, text)
    for pattern in (_LOGIN, _QUERY):
        text = pattern.sub(lambda match: match[0] if _VARIABLE.fullmatch(match[2]) else match[1] + MASK, text)
    return text


def hide_in_frame(frame: bytes, known: Collection[str]) -> bytes:
    """In a message of RTSP or HTTP. The frame keeps its length, though not its checksum."""
    if b"RTSP/1." not in frame and b"HTTP/1." not in frame:
        return frame
    for secret in (text.encode(errors="replace") for text in known if len(text) >= _DISTINCT):
        frame = frame.replace(secret, b"x" * len(secret))
    return _AUTHORIZATION.sub(lambda match: match[1] + b"x" * len(match[2]), frame)
