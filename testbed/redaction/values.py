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
    r"|jwt|bearer|authorization)_*$"
)
_NAME_PART = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_RUN = re.compile(r"[A-Za-z0-9]{8,}")
_PIECE = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+")
# Such as 0x80004005, 20240131T120000Z and 1234kbit.
_NUMBER = re.compile(r"0x[0-9A-Fa-f]{1,16}|[0-9]{8}T[0-9]+Z?|[0-9]+([xp][0-9]+|[A-Za-z]{0,5})")
_HEX = re.compile(r"[0-9a-f]+|[0-9A-F]+")
# A number as names have it: short, padded, round, a year, a power of two, or a video's size.
_USUAL_NUMBER = re.compile(
    r"[0-9]{1,3}|00[0-9]+|[0-9]+00|(19|20)[0-9]{2}|1024|2048|4096|1080|1280|1440|1920|2160|2560|3840|4320"
)
_FILE_NAME = re.compile(
    r".*\.(m3u8?|mpd|ts|m4[sva]|mp[34]|cmf[va]|mkv|mov|web[mp]|y4m|yuv|aac|wav|vtt|key|pem|jpe?g|png|html?|css|m?js"
    r"|wasm|jsonl?|ya?ml|xml|csv|txt|log|pcap|py|sh|onnx|pt)",
    re.IGNORECASE,
)
_BASE64 = re.compile(r"[A-Za-z0-9+/]+=*")
_CAPITALS = re.compile(r"(?<![\w$])[A-Z]{12,}(?![\w=])")
_LONGEST_WORD = 32
_SHORTEST_KEY_ID = 12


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
    """Whether the text has a run of letters and digits that is neither a name nor a number."""
    return any(map(_is_random, _RUN.findall(text)))


def looks_like_token(value: str) -> bool:
    """As `has_random_part`, for a value that stands alone. There a long word in capitals counts too."""
    return has_random_part(value) or bool(_CAPITALS.search(value))


def is_path(word: str) -> bool:
    """Whether a word is an address, a path or a file's name. Base64 may begin with a slash too, but has + or =."""
    if _BASE64.fullmatch(word) and re.search("[+=]", word):
        return False
    path = word.partition("?")[0]
    return "://" in path or path.startswith(("/", "./", "../", "~", "$")) or bool(_FILE_NAME.fullmatch(path))


def _is_random(run: str) -> bool:
    """A name such as hevc1080p60 or past5Throughputs has few pieces. Random text changes its kind every few signs."""
    if _NUMBER.fullmatch(run):
        return False
    pieces = _PIECE.findall(run)
    if len(pieces) >= 6 and len(run) <= 3 * len(pieces):
        return True
    numbers = [piece for piece in pieces if piece.isdigit()]
    if not numbers:
        return False
    if len(run) > _LONGEST_WORD or _HEX.fullmatch(run) or len(run) <= 2 * len(pieces):
        return True
    if not all(map(_USUAL_NUMBER.fullmatch, numbers)):
        return True
    # Such as the id of an access key.
    return run.isupper() and len(run) >= _SHORTEST_KEY_ID
