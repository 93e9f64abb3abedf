"""The video codecs, and what the rest needs of each."""

from collections.abc import Sequence
from enum import Enum
from typing import Protocol

from testbed.protocols import MalformedError, h264, h265, nal


class Codec(Protocol):
    """`NAME` is the scenario's word for it, `ENCODING` that of SDP, and `DECODER` that of FFmpeg."""

    NAME: str
    ENCODING: str
    DECODER: str
    PACKING: nal.Packing

    def is_slice(self, unit: bytes) -> bool: ...

    def is_parameter_set(self, unit: bytes) -> bool: ...

    def is_reference(self, unit: bytes) -> bool: ...

    def recovery(self, units: Sequence[bytes]) -> int | None:
        """If decoding may begin at this picture: after how many more it is right. 0 for a key picture."""

    def is_intra(self, unit: bytes) -> bool: ...

    def slice_start(self, unit: bytes) -> int: ...

    def parameter_sets(self, record: bytes) -> list[bytes]: ...

    def format_parameters(self, sets: Sequence[bytes]) -> dict[str, str]: ...

    def announced_sets(self, parameters: dict[str, str]) -> list[bytes]: ...


CODECS: dict[str, Codec] = {h264.NAME: h264, h265.NAME: h265}
BY_ENCODING = {codec.ENCODING: codec for codec in CODECS.values()}


class Content(Enum):
    """What an RTP payload holds of a picture."""

    NO_PICTURE, PART, START = range(3)


def content_of(codec: Codec, payload: bytes) -> Content:
    try:
        units, ends = codec.PACKING.beginnings(payload)
        if slices := list(filter(codec.is_slice, units)):
            return Content.PART if codec.slice_start(slices[0]) else Content.START
    except MalformedError:
        return Content.PART
    return Content.NO_PICTURE if units and ends else Content.PART
