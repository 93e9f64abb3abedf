"""The jitter buffer and playout clock for video."""

import heapq
import math
import re
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from testbed.protocols import MalformedError, nal
from testbed.protocols.codecs import BY_ENCODING
from testbed.protocols.rtp import RtpPacket
from testbed.protocols.sdp import SETS_VARY, MediaDescription
from testbed.results.events import Event, Format, Picture, State
from testbed.streaming.player.references import References

# Takes an access unit, and gives the picture's size if it was decoded.
Decode = Callable[[bytes], tuple[int, int] | None]
_ROUNDING_S = 2 / nal.CLOCK_HZ
_HISTORY = 1 << 15


@dataclass(slots=True)
class _Unit:
    """One picture. `size` is set if it was decoded and is to be shown."""

    packets: dict[int, RtpPacket] = field(default_factory=dict)
    done: bool = False
    size: tuple[int, int] | None = None
    length: int = 0
    key: bool = False
    intact: bool = False
    slices: list[int] | None = None


class Playout:
    """The clock starts `buffer_s` after the first packet.

    Over UDP it never stops or slips: what is not there in time is missed. Over TCP it stops when the buffer runs dry,
    and goes on once `buffer_s` of media is there again.

    Without a decoder, every intact picture is taken to decode. That is exact for `freeze`, which shows no others.
    """

    def __init__(
        self, media: MediaDescription, buffer_s: float, conceal: bool, decode: Decode | None, transport: str = "udp"
    ) -> None:
        self.deadline_s = math.inf
        self.zero_s: float | None = None
        self._buffer_s, self._conceal, self._decode, self._transport = buffer_s, conceal, decode, transport
        self._waits = transport == "tcp"
        self._stalled = False
        self._codec = BY_ENCODING[media.encoding.upper()]
        self._units: dict[float, _Unit] = {}
        self._to_show: list[float] = []
        self._to_decode: list[tuple[int, float]] = []
        self._arrived: set[int] = set()
        self._references = References()
        self._last_sequence: int | None = None
        self._last_media_s = self._newest_s = -math.inf
        self._sets = self._codec.announced_sets(media.parameters)
        self._sets_vary = SETS_VARY in media.attributes
        rate = re.fullmatch(r"[0-9]{1,4}(\.[0-9]{0,12})?", media.attributes.get("framerate", ""))
        self._spacings_s = deque([1 / float(rate[0])] if rate and float(rate[0]) else [], maxlen=5)
        size = re.search(r"([0-9]{1,5})-([0-9]{1,5})", media.attributes.get("framesize", ""))
        self._announced_size = (int(size[1]), int(size[2])) if size else (0, 0)
        self._size: tuple[int, int] | None = None

    @property
    def empty(self) -> bool:
        return not self._to_show

    @property
    def spacing_s(self) -> float:
        return max(self._spacings_s, default=0.0)

    def is_late(self, now_s: float, media_s: float) -> bool:
        return self.zero_s is not None and not self._waits and self.zero_s + media_s < now_s

    def add(self, now_s: float, sequence: int, media_s: float, packet: RtpPacket) -> bool:
        """False if the packet is too late."""
        if self.zero_s is None:
            self.zero_s = now_s + self._buffer_s - media_s
        elif media_s <= self._last_media_s or (self.zero_s + media_s < now_s and not self._waits):
            return False
        if (unit := self._units.get(media_s)) is None:
            unit = self._units[media_s] = _Unit()
            heapq.heappush(self._to_show, media_s)
            heapq.heappush(self._to_decode, (sequence, media_s))
            self._newest_s = max(self._newest_s, media_s)
            self.deadline_s = self.zero_s + self._to_show[0]
        elif unit.done:
            return False
        unit.packets[sequence] = packet
        self._arrived.add(sequence)
        if len(self._arrived) > 2 * _HISTORY:
            self._arrived = {number for number in self._arrived if number > sequence - _HISTORY}
        if self._stalled:
            self._go_on(now_s)
        elif self._waits:
            self.deadline_s = max(self.deadline_s, now_s)
        return True

    def finish(self, now_s: float) -> None:
        """Nothing more will come, so nothing more is waited for."""
        self._newest_s = math.inf
        if self._stalled:
            self._go_on(now_s)

    def play_next(self) -> list[Event]:
        """Play the picture that is due at the deadline."""
        assert self.zero_s is not None
        time_s, media_s = round(self.deadline_s, 6), self._to_show[0]
        events: list[Event] = [State(time_s, "playing")] if self._stalled and self._size else []
        if self._waits and not self._stalled and not (self._complete() and self.deadline_s <= self.zero_s + media_s):
            self._stalled = True
            self._go_on(self.deadline_s)
            return [State(time_s, "rebuffering")] if self._size else []
        self._stalled = False
        unit = self._units[media_s]
        # With B-frames, pictures that are shown later may have to be decoded first.
        while not unit.done:
            self._decode_unit(heapq.heappop(self._to_decode)[1])
        del self._units[heapq.heappop(self._to_show)]
        self.deadline_s = self.zero_s + self._to_show[0] if self._to_show else math.inf
        duration_s, self._last_media_s = self._duration_s(media_s, unit), media_s
        if unit.size is None:
            return events
        if unit.size != self._size:
            events.append(Format(time_s, self._transport, self._codec.NAME, *unit.size))
        self._size = unit.size
        times = time_s, round(media_s, 6), round(duration_s, 6)
        return [*events, Picture(*times, unit.length, unit.key, unit.intact, unit.slices)]

    def _complete(self) -> bool:
        """In a stream that keeps its order: whether all has come that is needed for the next picture."""
        last = max(self._units[self._to_show[0]].packets)
        return self._newest_s == math.inf or (self._newest_s > self._to_show[0] and last + 1 in self._arrived)

    def _go_on(self, now_s: float) -> None:
        self.deadline_s = math.inf
        if self._newest_s - self._to_show[0] >= self._buffer_s and self._complete():
            self.zero_s, self.deadline_s = now_s - self._to_show[0], now_s

    def _duration_s(self, media_s: float, unit: _Unit) -> float:
        """How long the stream meant a picture to last. A longer step than of late counts if no packet is missing."""
        if self._to_show:
            step_s, other = self._to_show[0] - media_s, self._units[self._to_show[0]]
            if step_s > self.spacing_s + _ROUNDING_S:
                numbers = [*unit.packets, *other.packets]
                if not self._arrived.issuperset(range(min(numbers), max(numbers) + 1 + self._references.reordering)):
                    return self.spacing_s
        elif unit.intact and min(unit.packets) - 1 in self._arrived and self._last_media_s > -math.inf:
            step_s = media_s - self._last_media_s
        else:
            return self.spacing_s
        self._spacings_s.append(step_s)
        return step_s

    def _decode_unit(self, media_s: float) -> None:
        unit, codec = self._units[media_s], self._codec
        unit.done = True
        packets = sorted(unit.packets.items())
        try:
            nals = codec.PACKING.depacketize([(sequence, packet.payload) for sequence, packet in packets])
            slices = list(filter(codec.is_slice, nals))
            starts = bool(slices) and codec.slice_start(slices[0]) == 0
        except MalformedError:
            nals, slices, starts = [], [], False
        first, last = packets[0][0], packets[-1][0]
        follows, self._last_sequence = first - 1 == self._last_sequence, last
        # Some senders set no marker, or not on the last packet. The next packet then shows where the picture ends.
        ends = packets[-1][1].marker or last + 1 in self._arrived
        whole = starts and ends and last - first + 1 == len(packets)
        unit.key = bool(slices) and codec.is_key(nals)
        if unit.key and self._sets_vary and not follows and not any(map(codec.is_parameter_set, nals)):
            whole = False
        # Parameter sets under a timestamp of their own are no picture.
        if nals and not slices and follows and ends and last - first + 1 == len(packets):
            self._sets += filter(codec.is_parameter_set, nals)
            return
        reference = not slices or codec.is_reference(slices[0])
        unit.intact = self._references.intact(media_s, follows, whole, unit.key, reference)
        if slices and (unit.intact or self._conceal):
            unit.size = self._decode(nal.annex_b([*self._sets, *nals])) if self._decode else self._announced_size
            unit.length = sum(map(len, nals))
            unit.slices = None if whole else self._slice_starts(slices)
            self._sets = self._sets[-8:] if unit.size is None else []

    def _slice_starts(self, slices: list[bytes]) -> list[int]:
        try:
            return list(map(self._codec.slice_start, slices))
        except MalformedError:
            return []
