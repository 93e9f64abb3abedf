"""Writes fragments of MP4 (ISO/IEC 14496-12 §8.8), and names a track's codec (RFC 6381)."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

_NTP_LESS_UNIX_S = 2_208_988_800
_WHEN_CAPTURED = 24
_BASE_IS_MOOF_WITH_DURATION = 0x20008
# Each sample of a run has its size; or, in version 1, also its flags and an offset with a sign.
_SIZES, _ALL_FIELDS = 0x201, 0x1000E01
_KEY, _NOT_KEY = 0x2000000, 0x1010000


class Sample(NamedTuple):
    """It is shown `delay` samples after its place in the order of decoding, which may be before."""

    data: bytes
    key: bool = True
    delay: int = 0


def fragment(sequence: int, first: int, ticks: int, samples: Sequence[Sample], captured_unix_s: float) -> bytes:
    """Of track 1, from sample number `first` on, each of so many `ticks`. Its prft box tells when that was captured."""
    ntp = round((captured_unix_s + _NTP_LESS_UNIX_S) * 2**32) % 2**64
    reference = _box(b"prft", struct.pack("!IIQQ", 1 << 24 | _WHEN_CAPTURED, 1, ntp, first * ticks))
    plain = all(sample.key and not sample.delay for sample in samples)
    rows = [struct.pack("!IIi", len(s.data), _KEY if s.key else _NOT_KEY, s.delay * ticks) for s in samples]
    fields, rows = (_SIZES, [row[:4] for row in rows]) if plain else (_ALL_FIELDS, rows)

    def header(data_at: int) -> bytes:
        track = (
            _box(b"tfhd", struct.pack("!III", _BASE_IS_MOOF_WITH_DURATION, 1, ticks)),
            _box(b"tfdt", struct.pack("!IQ", 1 << 24, first * ticks)),
            _box(b"trun", struct.pack("!III", fields, len(samples), data_at), *rows),
        )
        return _box(b"moof", _box(b"mfhd", struct.pack("!II", 0, sequence % 2**32)), _box(b"traf", *track))

    return reference + header(len(header(0)) + 8) + _box(b"mdat", *(sample.data for sample in samples))


def codecs_of(initialization: bytes) -> str:
    """For one track of H.264, H.265 or AAC-LC, by ISO/IEC 14496-15 Annex E."""
    entry = initialization.partition(b"stsd")[2][12:]
    if (name := entry[:4].decode()) == "mp4a":
        return "mp4a.40.2"
    if record := entry.partition(b"avcC")[2]:
        return f"{name}.{record[1:4].hex()}"
    record = entry.partition(b"hvcC")[2]
    fits = int(f"{int.from_bytes(record[2:6]):032b}"[::-1], 2)
    limits = "".join(f".{byte:X}" for byte in record[6:12].rstrip(b"\0"))
    return f"{name}.{record[1] & 31}.{fits:X}.{'LH'[record[1] >> 5 & 1]}{record[12]}{limits}"


def _box(kind: bytes, *parts: bytes) -> bytes:
    return b"".join([(8 + sum(map(len, parts))).to_bytes(4), kind, *parts])
