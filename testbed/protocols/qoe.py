"""The score over RTSP: as a parameter of SET_PARAMETER, and in headers after those of 3GPP TS 26.234.

The headers' grammar could not be checked against that specification, so no conformance is claimed.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from testbed.protocols.rtsp import Request

METRICS, FEEDBACK = "3GPP-QoE-Metrics", "3GPP-QoE-Feedback"
MOS = "MOS"
NAMES = (
    "Initial_Buffering_Duration",
    "Rebuffering_Duration",
    "Corruption_Duration",
    "Successive_Loss",
    "Framerate_Deviation",
    "Jitter_Duration",
    MOS,
)
_METRIC = re.compile(r"[;,]\s*(\w{1,64})=\{([^{}]*)\}")
_PARAMETER = re.compile(rb"^MOS[ \t]*:[ \t]*(\S{1,32})\s*?$", re.IGNORECASE | re.MULTILINE)


class Measurement(NamedTuple):
    """A value, and the media time at which it began."""

    value: float
    media_s: float | None = None


def ask(names: Iterable[str], rate_s: int) -> str:
    return f"metrics={{{'|'.join(names)}}};rate={rate_s}"


def asked(text: str) -> tuple[list[str], int]:
    """The names, and the most seconds between reports. At 0 the client decides."""
    names, rate = re.search(r"metrics=\{([^{}]*)\}", text), re.search(r"rate=([0-9]{1,6})", text)
    return re.findall(r"\w+", names[1]) if names else [], int(rate[1]) if rate else 0


def pack_feedback(url: str, metrics: Mapping[str, Sequence[Measurement]]) -> str:
    def listed(measurements: Sequence[Measurement]) -> str:
        return "|".join(" ".join(_text(n) for n in entry if n is not None) for entry in measurements) or " "

    return f'url="{url}"' + "".join(f";{name}={{{listed(found)}}}" for name, found in metrics.items())


def parse_feedback(text: str) -> Iterator[tuple[str, Measurement]]:
    """What is not a number is passed over."""
    for name, listed in _METRIC.findall(re.sub(r'"[^"]*"', "", text)):
        for entry in listed.split("|"):
            value, media_s, *_ = map(_number, [*entry.split(), "", ""])
            if value is not None:
                yield name, Measurement(value, media_s)


def pack_parameter(score: float) -> bytes:
    return f"{MOS}: {_text(score)}\r\n".encode()


def mos_scores(request: Request) -> list[tuple[str, float]]:
    """The (channel, score) pairs in one request."""
    found = [("3gpp", entry.value) for name, entry in parse_feedback(request.header(FEEDBACK)) if name == MOS]
    if request.method == "SET_PARAMETER":
        scores = (_number(text.decode("latin-1")) for text in _PARAMETER.findall(request.body))
        found += [("rtsp", score) for score in scores if score is not None]
    return [(channel, score) for channel, score in found if 0 <= score <= 100]


def _text(number: float) -> str:
    return f"{number:z.3f}".rstrip("0").rstrip(".")


def _number(text: str) -> float | None:
    try:
        return number if math.isfinite(number := float(text)) else None
    except ValueError:
        return None
