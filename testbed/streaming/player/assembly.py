"""From a picture's packets to whether it is whole, intact and decoded."""

from collections import Counter
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from itertools import pairwise

from testbed.protocols import MalformedError, nal
from testbed.protocols.codecs import Codec
from testbed.protocols.rtp import RtpPacket
from testbed.streaming.player.references import References

# Takes an access unit, and gives the picture's size if it was decoded.
Decode = Callable[[bytes], tuple[int, int] | None]
NO_KEY = "no key picture or recovery point came; `on_loss: conceal` shows pictures without one"
_REJECTED = "the decoder rejects the pictures, as it does if their parameter sets are missing or wrong"
_MOST_SETS = 16


@dataclass(slots=True)
class Unit:
    """One picture. `size` is set if it was decoded and is to be shown."""

    packets: dict[int, RtpPacket] = field(default_factory=dict)
    done: bool = False
    size: tuple[int, int] | None = None
    length: int = 0
    key: bool = False
    intact: bool = False
    slices: list[int] | None = None


class Assembler:
    """Fed in decoding order. `faults` counts, by cause, the pictures that lacked no packet and still were not shown.

    `loose` takes the packets that hold no part of a picture. Senders stamp those as they please, so each goes with the
    picture that follows it.
    """

    def __init__(self, codec: Codec, sets: list[bytes], sets_vary: bool, conceal: bool, decode: Decode) -> None:
        self.references = References()
        self.faults: Counter[str] = Counter()
        self.loose: dict[int, RtpPacket] = {}
        self._codec, self._sets, self._sets_vary = codec, sets, sets_vary
        self._conceal, self._decode = conceal, decode
        self._last_number: int | None = None
        self._marks_slices = False
        self._entries = 0

    def assemble(self, unit: Unit, media_s: float, arrived: Container[int]) -> None:
        unit.done, codec = True, self._codec
        packets = sorted(unit.packets.items())
        self._marks_slices |= any(a.marker and m + 1 == n for (m, a), (n, _) in pairwise(packets))
        if self.loose:
            packets = self._with_loose(unit)
        first, last = packets[0][0], packets[-1][0]
        follows, self._last_number = first - 1 == self._last_number, last
        # Some senders set no marker, or one on each slice. The next packet then shows where the picture ends.
        ends = (packets[-1][1].marker and not self._marks_slices) or last + 1 in arrived
        complete = ends and last - first + 1 == len(packets)
        nals, slices, fault = self._units_of(packets)
        # Parameter sets under a timestamp of their own are no picture.
        if nals and not slices and follows and complete:
            self._keep_sets(nals)
            return
        whole, recovery = complete and not fault, self._recovery(nals, slices)
        unit.key = recovery == 0
        if unit.key and self._sets_vary and not follows and not any(map(codec.is_parameter_set, nals)):
            whole = False
        reference = not slices or codec.is_reference(slices[0])
        unit.intact = self.references.intact(media_s, follows, whole, recovery, reference)
        if slices and (unit.intact or self._conceal or self.references.healing):
            size = self._decode_each([*self._sets_beside(nals), *nals], slices)
            unit.size = size if unit.intact or self._conceal else None
            unit.length = sum(map(len, nals))
            unit.slices = None if whole else self._slice_starts(slices)
            self._sets = [] if size else self._sets
            fault = fault or _REJECTED * (unit.intact and not size)
        elif slices:
            self._keep_sets(nals)
            fault = fault or NO_KEY * (not self._entries)
        if fault and follows and complete and not unit.size:
            self.faults[fault] += 1

    def _decode_each(self, nals: list[bytes], slices: list[bytes]) -> tuple[int, int] | None:
        """Two fields share a stamp, and with some senders so do two pictures. A decoder takes one at a time."""
        size, at = None, self._codec.PACKING.header_bytes
        for opening in [unit for unit in slices[1:] if unit[at : at + 1] >= b"\x80"]:
            cut = nals.index(opening, 1)
            size, nals = self._decode(nal.annex_b(nals[:cut])) or size, nals[cut:]
        return self._decode(nal.annex_b(nals)) or size

    def _with_loose(self, unit: Unit) -> list[tuple[int, RtpPacket]]:
        first, last = min(unit.packets), max(unit.packets)
        while first - 1 in self.loose:
            first -= 1
        unit.packets |= {number: packet for number, packet in self.loose.items() if first <= number < last}
        self.loose = {number: packet for number, packet in self.loose.items() if number > last}
        return sorted(unit.packets.items())

    def _units_of(self, packets: list[tuple[int, RtpPacket]]) -> tuple[list[bytes], list[bytes], str]:
        """All NAL units, the slices among them, and why they are no picture, if they are not."""
        codec = self._codec
        try:
            nals = codec.PACKING.depacketize([(number, packet.payload) for number, packet in packets])
            slices = list(filter(codec.is_slice, nals))
            starts = bool(slices) and codec.slice_start(slices[0]) == 0
        except MalformedError as error:
            return [], [], f"the packets are not {codec.ENCODING} as it is sent over RTP: {error}"
        return nals, slices, "" if starts else f"the packets hold no whole {codec.ENCODING} picture"

    def _recovery(self, nals: list[bytes], slices: list[bytes]) -> int | None:
        """Some cameras mark no picture as a place to begin. One that refers to no other must then do."""
        if not slices:
            return None
        if (count := self._codec.recovery(nals)) is not None:
            self._entries += 1
            return count
        return 0 if self._entries < 2 and all(map(self._codec.is_intra, slices)) else None

    def _keep_sets(self, nals: list[bytes]) -> None:
        if sets := list(filter(self._codec.is_parameter_set, nals)):
            self._sets = [*self._sets_beside(sets), *sets][-_MOST_SETS:]

    def _sets_beside(self, nals: list[bytes]) -> list[bytes]:
        """Those kept, of the kinds that do not come anew. A camera's description may hold wrong ones."""
        type_of = self._codec.PACKING.type_of
        return [kept for kept in self._sets if type_of(kept) not in map(type_of, nals)]

    def _slice_starts(self, slices: list[bytes]) -> list[int]:
        try:
            return list(map(self._codec.slice_start, slices))
        except MalformedError:
            return []
