"""H.265 NAL units, and their description in SDP (RFC 7798, without decoding order numbers)."""

from collections.abc import Sequence

from testbed.protocols import MalformedError, nal

NAME, ENCODING, DECODER = "h265", "H265", "hevc"
_SETS = {32: "sprop-vps", 33: "sprop-sps", 34: "sprop-pps"}
_RANDOM_ACCESS, _SEI = range(16, 24), 39


def _type_of(unit: bytes) -> int:
    return unit[0] >> 1 & 0x3F


PACKING = nal.Packing(2, _type_of, lambda unit, kind: bytes((unit[0] & 0x81 | kind << 1, unit[1])), range(48), 48, 49)


def is_slice(unit: bytes) -> bool:
    return _type_of(unit) < 32


def is_parameter_set(unit: bytes) -> bool:
    return _type_of(unit) in _SETS


def is_reference(unit: bytes) -> bool:
    return _type_of(unit) > 14 or _type_of(unit) % 2 == 1


def recovery(units: Sequence[bytes]) -> int | None:
    """A random access picture, or a recovery point (§D.3.8), whose count is signed."""
    if any(_type_of(unit) in _RANDOM_ACCESS for unit in units):
        return 0
    code = nal.recovery_count(unit[2:] for unit in units if _type_of(unit) == _SEI)
    return code and (code + 1) // 2 * (code % 2)


def is_intra(unit: bytes) -> bool:
    """Of other slices, the type cannot be read without the parameter sets."""
    return _type_of(unit) in _RANDOM_ACCESS


def slice_start(unit: bytes) -> int:
    """0 for a picture's first slice, and 1 for any other: its address cannot be read without the parameter sets."""
    if len(unit) < 3:
        raise MalformedError("the slice header is cut short")
    return int(unit[2] < 0x80)


def parameter_sets(record: bytes) -> list[bytes]:
    """Those of an MP4 decoder configuration record (ISO/IEC 14496-15 §8.3.3)."""
    units, at = [], 23
    for _ in range(record[22]):
        count, at = int.from_bytes(record[at + 1 : at + 3]), at + 3
        for _ in range(count):
            end = at + 2 + int.from_bytes(record[at : at + 2])
            units.append(record[at + 2 : end])
            at = end
    return list(filter(is_parameter_set, units))


def format_parameters(sets: Sequence[bytes]) -> dict[str, str]:
    """§7.1."""
    return {_SETS[_type_of(unit)]: nal.to_base64([unit]) for unit in sets}


def announced_sets(parameters: dict[str, str]) -> list[bytes]:
    if parameters.get("sprop-max-don-diff", "0") != "0":
        raise MalformedError("decoding order numbers (sprop-max-don-diff) are not supported")
    return [unit for name in _SETS.values() for unit in nal.from_base64(parameters.get(name, ""))]
