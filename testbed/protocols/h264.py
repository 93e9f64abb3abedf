"""H.264 NAL units, and their description in SDP (RFC 6184, non-interleaved mode)."""

from collections.abc import Sequence

from testbed.protocols import MalformedError, nal

NAME, ENCODING, DECODER = "h264", "H264", "h264"
_SLICE, _IDR, _SEI, _SPS, _PPS = 1, 5, 6, 7, 8
_INTRA = 2

PACKING = nal.Packing(
    1, lambda unit: unit[0] & 0x1F, lambda unit, kind: bytes((unit[0] & 0xE0 | kind & 0x1F,)), range(1, 24), 24, 28
)


def is_slice(unit: bytes) -> bool:
    return unit[0] & 0x1F in (_SLICE, _IDR)


def is_parameter_set(unit: bytes) -> bool:
    return unit[0] & 0x1F in (_SPS, _PPS)


def is_reference(unit: bytes) -> bool:
    return bool(unit[0] & 0x60)


def recovery(units: Sequence[bytes]) -> int | None:
    """An IDR picture, or a recovery point (§D.2.8), as in an open group of pictures or with intra refresh."""
    if any(unit[0] & 0x1F == _IDR for unit in units):
        return 0
    return nal.recovery_count(unit[1:] for unit in units if unit[0] & 0x1F == _SEI)


def is_intra(unit: bytes) -> bool:
    """By slice_type, the second number of the header."""
    numbers = nal.golomb_numbers(unit[1:9], 2)
    return len(numbers) == 2 and numbers[1] % 5 == _INTRA


def slice_start(unit: bytes) -> int:
    """first_mb_in_slice: the number that opens the header."""
    if not (numbers := nal.golomb_numbers(unit[1:6].ljust(5, b"\0"), 1)):
        raise MalformedError("the slice header is cut short")
    return numbers[0]


def parameter_sets(record: bytes) -> list[bytes]:
    """The SPS and PPS of an MP4 decoder configuration record that has one of each."""
    end = 8 + int.from_bytes(record[6:8])
    return [record[8:end], record[end + 3 : end + 3 + int.from_bytes(record[end + 1 : end + 3])]]


def format_parameters(sets: Sequence[bytes]) -> dict[str, str]:
    """§8.1."""
    return {
        "packetization-mode": "1",
        "profile-level-id": sets[0][1:4].hex(),
        "sprop-parameter-sets": nal.to_base64(sets),
    }


def announced_sets(parameters: dict[str, str]) -> list[bytes]:
    if parameters.get("packetization-mode") == "2":
        raise MalformedError("the interleaved mode of RFC 6184 is not supported")
    return nal.from_base64(parameters.get("sprop-parameter-sets", ""))
