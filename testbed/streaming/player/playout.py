"""The jitter buffer and playout clock for video."""

import heapq
import math
import re
from collections import deque

from testbed.protocols import nal
from testbed.protocols.codecs import BY_ENCODING
from testbed.protocols.rtp import RtpPacket
from testbed.protocols.sdp import SETS_VARY, MediaDescription
from testbed.results.events import Event, Format, Picture, State
from testbed.streaming.gaps import HISTORY
from testbed.streaming.player.assembly import Assembler, Decode, Unit

_ROUNDING_S = 2 / nal.CLOCK_HZ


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
        self.played = 0
        self.buffer_s, self._transport = buffer_s, transport
        self._waits = transport == "tcp"
        self._stalled = False
        self._codec = BY_ENCODING[media.encoding.upper()]
        self._units: dict[float, Unit] = {}
        self._to_show: list[float] = []
        self._to_decode: list[tuple[int, float]] = []
        self._arrived: set[int] = set()
        self._last_media_s = self._newest_s = -math.inf
        rate = re.fullmatch(r"[0-9]{1,4}(\.[0-9]{0,12})?", media.attributes.get("framerate", ""))
        self._spacings_s = deque([1 / float(rate[0])] if rate and float(rate[0]) else [], maxlen=5)
        size = re.search(r"([0-9]{1,5})-([0-9]{1,5})", media.attributes.get("framesize", ""))
        announced = (int(size[1]), int(size[2])) if size else (0, 0)
        self._size: tuple[int, int] | None = None
        sets = self._codec.announced_sets(media.parameters), SETS_VARY in media.attributes
        self._assembler = Assembler(self._codec, *sets, conceal, decode or (lambda _: announced))
        self.faults = self._assembler.faults

    @property
    def has_shown(self) -> bool:
        return self._size is not None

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
            self.zero_s = now_s + self.buffer_s - media_s
        elif media_s <= self._last_media_s or (self.zero_s + media_s < now_s and not self._waits):
            return False
        if (unit := self._units.get(media_s)) is None:
            unit = self._units[media_s] = Unit()
            heapq.heappush(self._to_show, media_s)
            heapq.heappush(self._to_decode, (sequence, media_s))
            self._newest_s = max(self._newest_s, media_s) if self._newest_s < math.inf else media_s
            self.deadline_s = self.zero_s + self._to_show[0]
        elif unit.done:
            return False
        unit.packets[sequence] = packet
        self._arrived.add(sequence)
        if len(self._arrived) > 2 * HISTORY:
            self._arrived = {number for number in self._arrived if number > sequence - HISTORY}
        if self._stalled:
            self._go_on(now_s)
        elif self._waits:
            self.deadline_s = max(self.deadline_s, now_s)
        return True

    def add_loose(self, sequence: int, packet: RtpPacket) -> None:
        """For a packet that holds no part of a picture, whatever its stamp."""
        self._arrived.add(sequence)
        if len(self._assembler.loose) < HISTORY:
            self._assembler.loose[sequence] = packet

    def spread(self, now_s: float, until_s: float) -> None:
        """The pictures that wait had wrong times. They are shown evenly up to this media time instead."""
        if self.zero_s is None or not self._to_show:
            return
        from_s = max(min(self._to_show[0], max(0.0, now_s - self.zero_s)), self._last_media_s + _ROUNDING_S)
        step_s = max(_ROUNDING_S, (until_s - from_s) / len(self._to_show))
        times_s = {old_s: from_s + n * step_s for n, old_s in enumerate(sorted(self._to_show))}
        self._units = {times_s[old_s]: unit for old_s, unit in self._units.items()}
        self._to_decode = [(sequence, times_s[old_s]) for sequence, old_s in self._to_decode]
        self._to_show, self._newest_s = list(times_s.values()), until_s
        self._spacings_s.clear()
        self.deadline_s = max(now_s, self.zero_s + from_s)

    def finish(self, now_s: float) -> None:
        """Nothing more will come, so nothing more is waited for, until a new picture does come."""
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
            next_s = heapq.heappop(self._to_decode)[1]
            self._assembler.assemble(self._units[next_s], next_s, self._arrived)
        self.played += 1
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
        if self._newest_s - self._to_show[0] >= self.buffer_s and self._complete():
            self.zero_s, self.deadline_s = now_s - self._to_show[0], now_s

    def _duration_s(self, media_s: float, unit: Unit) -> float:
        """How long the stream meant a picture to last. A longer step than of late counts if no packet is missing."""
        if self._to_show:
            step_s, other = self._to_show[0] - media_s, self._units[self._to_show[0]]
            if step_s > self.spacing_s + _ROUNDING_S:
                numbers = [*unit.packets, *other.packets]
                end = max(numbers) + 1 + self._assembler.references.reordering
                if not self._arrived.issuperset(range(min(numbers), end)):
                    return self.spacing_s
        elif unit.intact and min(unit.packets) - 1 in self._arrived and self._last_media_s > -math.inf:
            step_s = media_s - self._last_media_s
        else:
            return self.spacing_s
        self._spacings_s.append(step_s)
        return step_s
