"""Judges one value: whether it is known to be harmless, and whether it looks like a token.

In a query or a header, a value is secret unless it is known to be harmless, whatever its name. Names and shapes only
add to that, for free text and for commands, where most words must stay.
"""

import re
from functools import lru_cache

VARIABLE = re.compile(r"\$\{[\w:]+\}|\$\w+")
_TRIVIAL = re.compile(r"|-?[0-9]{1,2}|[0-9]\.[0-9]{1,2}|true|false|yes|no|on|off|null|REDACTED", re.IGNORECASE)
# CTA-5004, the delivery directives and content steering of HLS (RFC 8216bis), and DASH's content steering.
_HARMLESS_PARAMETER = re.compile(r"CMCD|_HLS_(msn|part|skip|pathway|throughput)|_DASH_(pathway|throughput)")
_BYTE_RANGE = re.compile(r"(range|bytes)=[0-9]+-[0-9]*", re.IGNORECASE)
_HARMLESS_HEADER = re.compile(
    r"""
    :(authority|method|path|scheme|status) | accept(-.*)? | access-control-.* | age | allow | alt-svc | cache-control
    | cmcd-.* | cmsd-.* | connection | content-.* | date | etag | expect | expires | host | if-.* | keep-alive
    | last-modified | link | location | origin | pragma | priority | range | referer | retry-after | sec-ch-.*
    | sec-fetch-.* | server | server-timing | te | timing-allow-origin | transfer-encoding | upgrade(-.*)? | user-agent
    | vary | via | (www|proxy)-authenticate | x-cache | x-content-type-options
    # RTSP (RFC 2326), and the QoE headers of 3GPP TS 26.234.
    | 3gpp-qoe-.* | bandwidth | blocksize | cseq | public | require | rtp-info | scale | session | speed | supported
    | transport | unsupported
    """,
    re.VERBOSE | re.IGNORECASE,
)
_CREDENTIAL_NAME = re.compile(
    r"(?i:pass(word|wd|phrase)?|pwd?|secret|token|(api|access|secret|stream)?key|signature|sig|auth|credentials?|hmac"
    r"|jwt|bearer)_*$"
)
_NAME_PART = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_RUN = re.compile(r"[A-Za-z0-9]{8,}")
# Such as libx264, yuv420p10le, Float32Array, 2500kbit, 1920x1080, 0x80004005 and 20240131T120000Z.
_TECHNICAL = re.compile(
    r"""
    [a-z]+[0-9]{1,3}[a-z]* | [a-z]+[0-9]{3}p[0-9]{1,2}[a-z]*
    | [A-Za-z]*(2|3|4|6|8|9|16|32|64|128|256|26[3-6])([A-Z][a-z]{2,})*
    | [0-9]+[A-Za-z]{1,5} | [0-9]+[xp][0-9]+ | 0x[0-9A-Fa-f]{1,16} | [0-9]{8}T[0-9]+Z?
    """,
    re.VERBOSE,
)
_CAPITALS = re.compile(r"(?<![\w$])[A-Z]{12,}(?![\w=])")
_LONGEST_WORD = 32


def is_trivial(value: str) -> bool:
    """Whether a value has too few forms to be a secret, once any variables of a scenario are taken out."""
    if "$" in value:
        value = VARIABLE.sub("", value).strip("-_.,:/x ")
    return bool(_TRIVIAL.fullmatch(value))


def is_harmless_parameter(name: str, value: str) -> bool:
    return is_trivial(value) or bool(_HARMLESS_PARAMETER.fullmatch(name) or _BYTE_RANGE.fullmatch(f"{name}={value}"))


def is_harmless_header(name: str) -> bool:
    """A URL in its value may still have a secret."""
    return bool(_HARMLESS_HEADER.fullmatch(name))


@lru_cache(maxsize=1000)
def is_credential_name(name: str) -> bool:
    """Whether a name ends in a word such as `password`: `accessToken` and `DB_PASS` do, and `bypass` does not."""
    parts = _NAME_PART.findall(name[-40:])
    if not parts:
        return False
    if _CREDENTIAL_NAME.fullmatch(parts[-1]):
        return True
    return str(parts[-1]).lower().endswith(("password", "secret", "token"))


def has_random_part(text: str) -> bool:
    """Whether the text has a run of letters and digits that is neither a word, a number nor a technical term."""
    return any(map(_is_random, _RUN.findall(text)))


def looks_like_token(value: str) -> bool:
    """As `has_random_part`, for a value that stands alone. There a long word in capitals counts too."""
    return has_random_part(value) or bool(_CAPITALS.search(value))


def _is_random(run: str) -> bool:
    if run.isdigit():
        return False
    if len(run) > _LONGEST_WORD:
        return True
    if run.isalpha():
        # Names in camel case have a capital to each word, and random letters have one in two.
        changes = len(re.findall(r"[a-z][A-Z]", run))
        return changes >= 4 and changes * 5 > len(run)
    return not _TECHNICAL.fullmatch(run) or (run.isupper() and run[0].isalpha())
