"""The video codecs, and what the rest needs of each."""

from collections.abc import Sequence
from typing import Protocol

from testbed.protocols import h264, h265, nal


class Codec(Protocol):
    """`NAME` is the scenario's word for it, `ENCODING` that of SDP, and `DECODER` that of FFmpeg."""

    NAME: str
    ENCODING: str
    DECODER: str
    PACKING: nal.Packing

    def is_slice(self, unit: bytes) -> bool: ...

    def is_parameter_set(self, unit: bytes) -> bool: ...

    def is_reference(self, unit: bytes) -> bool: ...

    def is_key(self, units: Sequence[bytes]) -> bool: ...

    def slice_start(self, unit: bytes) -> int: ...

    def parameter_sets(self, record: bytes) -> list[bytes]: ...

    def format_parameters(self, sets: Sequence[bytes]) -> dict[str, str]: ...

    def announced_sets(self, parameters: dict[str, str]) -> list[bytes]: ...


CODECS: dict[str, Codec] = {h264.NAME: h264, h265.NAME: h265}
BY_ENCODING = {codec.ENCODING: codec for codec in CODECS.values()}
