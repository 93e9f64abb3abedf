"""Finds the secrets that a text's own syntax gives away: in URLs, headers, command lines and named values."""

import re
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import unquote

from testbed.redaction import values


class Span(NamedTuple):
    """The place of a secret. It `is_credential` if its place or name says so, and otherwise it only may be one."""

    start: int
    end: int
    is_credential: bool


# A password need not be escaped, so it reaches to the last @. What begins like a port and a path is none.
_LOGIN = re.compile(r"""://([^\s/:]*):(?![0-9]+[/?])([^\s/"]*|[^\s"]{1,500})(?=@)""")
_LOGIN_WITHOUT_SCHEME = re.compile(r"""(?<![^\s"'\[=])(?!mailto:|sips?:)[\w.-]{1,64}:([^\s"'/@]+)@(?!sha256:)""")
_USER_ALONE = re.compile(r"://([^\s/:@]+)@")
# Only the name is consumed, so that the query of a URL inside a value is found too.
_PARAMETER = re.compile(r"""(?:[?&](?:amp;)?|\\u0026|(?<=[^\s"'])\#)([\w.%\[\]~+-]{1,500})(=?)""")
_VALUE = re.compile(r"""[^&\s"<>]*""")
_ESCAPED_QUERY = re.compile(r"""%(?:25)*3F((?:(?!%22)[^&\s"'<>])+)""", re.IGNORECASE)
_ADDRESS = re.compile(
    r"(https?|rtsps?|wss?)://[^@#;=]*|[\w./${}:-]+\.(m3u8|mpd|mp4|m4s|ts|webm|vtt|html)", re.IGNORECASE | re.ASCII
)
_VALUE_BEFORE_QUERY = re.compile(r"""((?!%3F)[^&\s"<>?#])*""", re.IGNORECASE)
_PATH = re.compile(r"""(?:://|(?<![^\s"'])/)[^\s"'?]*""")
_PATH_PARAMETER = re.compile(r"(?<=[/;~,])([\w-]{1,40})=([^/;~,]+)")
_LONG_WORD = re.compile(r"[A-Za-z0-9]{16}")
_JWT = re.compile(r"eyJ[\w-]{8,}(\.[\w-]*){0,4}", re.ASCII)
_PRIVATE_KEY = re.compile(r"-----BEGIN [A-Z ]*PRIVATE KEY-----\s*([^-]+)")
_SCHEME = re.compile(r"\b(?:Bearer|bearer|Basic) ([\w+/=.~-]{6,})")
# As curl prints any header, and as any program prints these.
_PRINTED_HEADER = re.compile(r"(?m)^[<>] ([\w-]+): ([^\r\n]+)")
_QUOTED_HEADER = re.compile(
    r"""(?<![\w-])(["']?)((?:proxy-)?authorization|(?:set-)?cookie|x-[\w-]{1,60})(\1?):[ \t]*+"""
    r"""("[^"\r\n]*"|'[^'\r\n]*'|[^\r\n]+)""",
    re.IGNORECASE,
)
_NAMED = re.compile(r"""(?<![\w$-])([\w-]{2,60}+)(\\?["']?[ \t]{0,20}[:=][ \t]{0,20}\\?["']?)""")
_ELEMENT = re.compile(r"<([\w:-]{2,60})>([^<\r\n]+)</")
_NAMED_VALUE = re.compile(r"""[^\s"'&,;~]*""")
_FLAG = re.compile(r"""(?<![\w-])(--?[A-Za-z][\w-]{0,60})(?=["']?[ ,=][\s"']{0,3}([^\s"',]+))""")
_LOGIN_FLAG = re.compile(r"-[A-Za-z]{0,4}[uU]|-a|--?[\w-]*(user|login|auth|cred)[\w-]*")
_KEY_FILE = re.compile(r".*\.(pem|key|crt|keyinfo)|.*/id_\w+")
_MESSAGE_START = re.compile(r"(?m)^((?:RTSP|HTTP)/[0-9.]+ [0-9]{3}|[A-Z_]+ \S+ (?:RTSP|HTTP)/[0-9.]+\r?$)")
_HEADER_LINE = re.compile(r"(?m)^([\w-]+): *([^\r\n]+)")
_END_OF_HEAD = re.compile(r"\r?\n\r?\n")
_MESSAGE_WORD = re.compile(r"""[^\s"'`]{8,}""")
_TOKEN = re.compile(r"[\w+/-]{8,}=*", re.ASCII)
# Further cells of a table's row, after one that holds a URL.
_CELL = re.compile(r"[,;|]([^,;|=]*)$")
_LONGEST_QUERY = 20_000
_PUNCTUATION = ".,:;)]}'`\\"


def secrets_in(text: str, is_data: bool = False) -> Iterator[Span]:
    """The places of all such secrets, in any order. They may overlap. Text that `is_data` may be a table."""
    if "@" in text:
        yield from _logins(text)
    yield from _queries(text, is_data)
    if "=" in text:
        yield from _path_parameters(text)
    yield from _tokens(text)
    yield from _printed_headers(text)
    yield from _named_values(text)
    yield from _flags(text)
    for element in _ELEMENT.finditer(text):
        if values.is_credential_name(element[1]) and not values.is_trivial(element[2]):
            yield Span(*element.span(2), is_credential=True)


def paths_in(text: str) -> list[tuple[int, int]]:
    """The start and end of each URL up to its query, and of each absolute path."""
    return [path.span() for path in _PATH.finditer(text)]


def headers_of_messages(text: str) -> Iterator[Span]:
    """In messages of HTTP or RTSP, the value of each header that is not known to be harmless."""
    for start in _MESSAGE_START.finditer(text):
        end = _END_OF_HEAD.search(text, start.end())
        for header in _HEADER_LINE.finditer(text, start.end(), end.start() if end else len(text)):
            if not values.is_harmless_header(header[1]):
                yield Span(*header.span(2), is_credential=False)


def unfinished_head(text: str) -> str:
    """What the next part of a connection's text continues: the head of a message, or else the last line."""
    starts = list(_MESSAGE_START.finditer(text))
    if starts and not _END_OF_HEAD.search(text, starts[-1].end()):
        return text[starts[-1].start() :]
    return text.rpartition("\n")[2]


def random_words(text: str) -> Iterator[Span]:
    """The words of a message that look like tokens. Paths stay."""
    for word in _MESSAGE_WORD.finditer(text):
        if values.is_path(word[0].lstrip("([{<").rstrip(_PUNCTUATION)):
            continue
        for token in _TOKEN.finditer(text, *word.span()):
            if values.has_random_part(token[0]):
                yield Span(*token.span(), is_credential=False)


def password_after(flag: str, value: str) -> int | None:
    """Where the password begins in the value of a command's flag, or None if there is none."""
    if _LOGIN_FLAG.fullmatch(flag) and ":" in value and "://" not in value:
        start = value.index(":") + 1
        return None if values.is_trivial(value[start:]) else start
    if not values.is_credential_name(flag) or value.startswith("-") or _KEY_FILE.fullmatch(value):
        return None
    return None if values.is_trivial(value) else 0


def _logins(text: str) -> Iterator[Span]:
    for login in _LOGIN.finditer(text):
        if login[2] and not values.VARIABLE.fullmatch(login[2]):
            yield Span(*login.span(2), is_credential=True)
        if values.looks_like_token(login[1]):
            yield Span(*login.span(1), is_credential=False)
    for login in _LOGIN_WITHOUT_SCHEME.finditer(text):
        if not values.is_trivial(login[1]):
            yield Span(*login.span(1), is_credential=True)
    for user in _USER_ALONE.finditer(text):
        if values.looks_like_token(user[1]):
            yield Span(*user.span(1), is_credential=False)


def _queries(text: str, is_data: bool) -> Iterator[Span]:
    """Every value that is not known to be harmless. A value that is an address keeps its path."""
    hidden_until = 0
    for parameter in _PARAMETER.finditer(text):
        name = parameter[1]
        is_fragment = parameter[0].startswith("#")
        if parameter.start() < hidden_until or (is_fragment and not parameter[2]):
            continue
        if parameter[0].startswith("&") and not _is_in_query(text, parameter.start()):
            continue
        if values.looks_like_token(name) and not values.is_credential_name(name):
            yield Span(*parameter.span(1), is_credential=False)
        if not parameter[2]:
            continue
        start = parameter.end()
        is_credential = values.is_credential_name(name)
        if not is_credential and _ADDRESS.fullmatch(unquote(_value_at(text, start, _VALUE_BEFORE_QUERY))):
            continue
        value = _value_at(text, start, _VALUE)
        if is_data:
            value = _without_further_cells(value)
        if values.is_harmless_parameter(name, value):
            continue
        hidden_until = start + len(value)
        yield Span(start, hidden_until, is_credential)
    # An address inside a value, such as the next object of CMCD.
    for query in _ESCAPED_QUERY.finditer(text):
        yield Span(*query.span(1), is_credential=False)


def _is_in_query(text: str, place: int) -> bool:
    earliest = max(0, place - _LONGEST_QUERY)
    line_start = max(earliest, text.rfind("\n", earliest, place))
    return text.find("?", line_start, place) >= 0 or text.find("#", line_start, place) >= 0


def _without_further_cells(value: str) -> str:
    while (cell := _CELL.search(value)) and not values.looks_like_token(cell[1]):
        value = value[: cell.start()]
    return value


def _path_parameters(text: str) -> Iterator[Span]:
    """Some CDNs sign the path, as in /exp=1~hmac=…/a.m3u8. Origins also write /video=400000.m3u8, which stays."""
    for path in _PATH.finditer(text):
        for parameter in _PATH_PARAMETER.finditer(text, *path.span()):
            if _LONG_WORD.search(parameter[2]) and values.has_random_part(parameter[2]):
                yield Span(*parameter.span(2), is_credential=False)


def _tokens(text: str) -> Iterator[Span]:
    for token in _JWT.finditer(text):
        yield Span(*token.span(), is_credential=True)
    for key in _PRIVATE_KEY.finditer(text):
        yield Span(*key.span(1), is_credential=True)
    for token in _SCHEME.finditer(text):
        value = token[1].rstrip(".")
        if not (value.isalpha() and value[1:].islower()):
            yield Span(token.start(1), token.start(1) + len(value), is_credential=True)


def _printed_headers(text: str) -> Iterator[Span]:
    for header in _PRINTED_HEADER.finditer(text):
        if not values.is_harmless_header(header[1]) and not values.is_trivial(header[2]):
            yield Span(*header.span(2), is_credential=False)
    for header in _QUOTED_HEADER.finditer(text):
        quote, name, closing_quote, value = header.groups()
        start = header.start(4)
        is_custom = name.lower().startswith("x-")
        if value[0] in "\"'":
            start += 1
            value = value[1:].removesuffix(value[0])
        elif closing_quote:
            # A key of JSON, whose value is no string.
            continue
        elif quote:
            # The quote before the name encloses the whole header, as in a command.
            value = value.partition(quote)[0]
        elif is_custom:
            value = _value_at(text, start, _VALUE)
        # Data has such names too, as in `x-axis: time`.
        if is_custom and not values.is_credential_name(name) and not values.looks_like_token(value):
            continue
        if not is_harmless_header_value(value):
            yield Span(start, start + len(value), is_credential=False)


def is_harmless_header_value(value: str) -> bool:
    """Whether it is trivial, or holds only a scenario's variable, as `Bearer ${env:TOKEN}` does."""
    return values.is_trivial(re.sub(r"^[\w-]+[ =](?=\$|REDACTED)", "", value))


def _named_values(text: str) -> Iterator[Span]:
    """As in JSON, a list of variables or a log line. After a bare colon an ordinary word is prose: `token: expired`."""
    hidden_until = 0
    for named in _NAMED.finditer(text):
        name, sign = named.groups()
        if sign == ":" or named.start() < hidden_until:
            continue
        is_prose = sign.lstrip().startswith(":")
        is_session = not is_prose and name.lower().replace("_", "").endswith(("session", "sessionid"))
        if not (is_session or values.is_credential_name(name)):
            continue
        start = named.end()
        if sign[-1] in "\"'" and (end := text.find(sign[-1], start, start + 10_000)) >= 0:
            value = text[start:end].rstrip("\\")
        else:
            value = _value_at(text, start, _NAMED_VALUE)
        # A mask in place of a number would leave JSON unreadable.
        if '"' in sign[:2] and sign[-1] not in "\"'":
            continue
        if text.endswith(("/", "~"), 0, named.start()):
            value = value.partition("/")[0]
        if values.is_trivial(value) or not re.search(r"\w", value) or _KEY_FILE.fullmatch(value):
            continue
        if name == "PWD" and value.startswith("/"):
            continue
        # `key` is also a keyframe, and the key of a mapping.
        is_weak = is_session or name.lower() in ("key", "pass", "sig", "auth")
        if is_weak and not values.looks_like_token(value):
            continue
        if is_prose and sign[-1] not in "\"'" and value.isalpha() and not values.looks_like_token(value):
            continue
        hidden_until = start + len(value)
        yield Span(start, hidden_until, is_credential=True)


def _flags(text: str) -> Iterator[Span]:
    for flag in _FLAG.finditer(text):
        value = _value_at(text, flag.start(2), _NAMED_VALUE)
        if (offset := password_after(flag[1], value)) is not None:
            yield Span(flag.start(2) + offset, flag.start(2) + len(value), is_credential=True)


def _value_at(text: str, start: int, pattern: re.Pattern[str]) -> str:
    """Without the punctuation of the sentence or list around it. The brace of ${name} is part of the value."""
    match = pattern.match(text, start)
    whole = match[0] if match else ""
    value = whole.rstrip(_PUNCTUATION)
    if value.rfind("${") > value.rfind("}") and whole[len(value) :].startswith("}"):
        return value + "}"
    return value
