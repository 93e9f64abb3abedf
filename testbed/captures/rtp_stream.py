"""One RTP stream as a capture saw it."""

from collections.abc import Iterator
from typing import NamedTuple

from testbed.protocols.frames import ends_of
from testbed.protocols.rtp import unwrap
from testbed.results.captures import StreamSecond, StreamSummary
from testbed.streaming.source import Source

_COMMON_CLOCKS_HZ = (8000, 16_000, 22_050, 32_000, 44_100, 48_000, 90_000)
_CLOCK_TOLERANCE = 0.04
_SAMPLE_S, _SAMPLE_PACKETS = 20.0, 5000
# Telephone events and comfort noise share the numbers of the sound, but not the meaning of its stamps (RFC 4733 §2.2).
_SIGNAL_BYTES = 32
_DOUBLED = 0.9
_MOST_NAMED = 3
# The time, sequence number, stamp, size and payload type.
Packet = tuple[float, int, int, int, int]


class Route(NamedTuple):
    """Where an SSRC was seen. `flow` is both addresses and then both ports.

    `channel` is that of RTSP's interleaving or of TURN, and 0 for TURN's indications.
    """

    flow: bytes
    ssrc: int
    transport: str = "udp"
    channel: int | None = None

    @property
    def target_host(self) -> bytes:
        return self.flow[len(self.flow) // 2 - 2 : -4]

    @property
    def target(self) -> bytes:
        return self.target_host + self.flow[-2:]


class Stream:
    """The first packets are kept until the RTP clock can be estimated, or the one that was announced be checked.

    If it also took `other_routes`, `path_copies` counts the packets that came by a second one and were not added.
    """

    def __init__(self, route: Route, clock_hz: int | None, first: Packet) -> None:
        self.packets = self.bad_padding = 0
        self.path_copies = 0
        self.other_routes: list[Route] = []
        self._ssrc, self._payload_type = route.ssrc, first[4]
        self._identity = route.ssrc, *ends_of(route.flow), route.transport, first[4]
        self._clock_hz, self._estimated, self._doubt = clock_hz, False, ""
        self._sample: list[Packet] | None = []
        self._source = Source[None](1)
        self._start_s = self._end_s = first[0]
        self._jitter_sum = self._jitter_max = 0.0
        self._seconds: dict[int, list[float]] = {}
        self._second, self._second_s, self._second_end_s = [0.0], 0.0, 0.0
        self._lost = 0
        self.add(*first)

    @property
    def count(self) -> int:
        """The number of packets that were added."""
        return self.packets + len(self._sample or ())

    @property
    def latest(self) -> Packet:
        """The packet that the stream has got to. Its size may be given as 0."""
        if self._sample:
            return self._sample[-1]
        source = self._source
        return self._end_s, source.sent_as(source.highest) & 0xFFFF, source.stamps.stamp, 0, self._payload_type

    def has(self, sequence: int) -> bool:
        """Whether the packet with this recent sequence number was added."""
        if self._sample is not None:
            return any(packet[1] == sequence for packet in reversed(self._sample))
        source = self._source
        number = source.number_of(sequence)
        return source.first <= number <= source.highest and number not in source.gaps

    def add(self, time_s: float, sequence: int, stamp: int, size: int, payload_type: int) -> None:
        if self._sample is not None:
            self._sample.append((time_s, sequence, stamp, size, payload_type))
            if len(self._sample) >= _SAMPLE_PACKETS or time_s - self._start_s > _SAMPLE_S:
                self._begin(self._sample)
            return
        self.packets += 1
        self._end_s = time_s
        if not self._second_s <= time_s < self._second_end_s:
            self._turn_to(int(time_s))
        self._second[0] += size
        source = self._source
        timed = size > _SIGNAL_BYTES or payload_type == self._payload_type
        source.add(time_s, self._ssrc, sequence, stamp, None, timed)
        self._jitter_sum += source.jitter_s
        if source.jitter_s > self._jitter_max:
            self._jitter_max = source.jitter_s

    def finish(self) -> tuple[StreamSummary, list[StreamSecond]]:
        if self._sample is not None:
            self._begin(self._sample)
        source, length_s, known = self._source, self._end_s - self._start_s, self._clock_hz is not None
        source.settle()
        self._turn_to(int(self._second_s))
        copies = source.duplicates * self._doubled()
        kilobits = 8 / 1000 * (1 - copies / self.packets)
        seconds = [
            StreamSecond(second, size * kilobits, round(lost), jitter_s * 1000 if known else None)
            for second, (size, lost, jitter_s) in sorted(self._seconds.items())
        ]
        summary = StreamSummary(
            *self._identity,
            round(self._start_s, 6),
            round(length_s, 6),
            self.packets - copies + self.path_copies,
            source.gaps.lost,
            source.gaps.bursts,
            source.reordered,
            source.duplicates - copies + self.path_copies,
            self.bad_padding,
            round(sum(second.kbps for second in seconds) / length_s, 3) if length_s > 0 else None,
            self._clock_hz,
            self._estimated,
            round(self._jitter_sum / max(1, self.packets - 1) * 1000, 3) if known else None,
            round(self._jitter_max * 1000, 3) if known else None,
            1 + len(self.other_routes),
        )
        return summary, seconds

    def remarks(self) -> Iterator[str]:
        """After `finish`."""
        remarks = [*self._source.remarks(), *filter(None, [self._doubt])]
        if self.other_routes:
            others = ["from {} to {}".format(*ends_of(route.flow)) for route in self.other_routes[:_MOST_NAMED]]
            remarks.append(f"took {1 + len(self.other_routes)} paths, and also went {' and '.join(others)}")
        if self._doubled():
            remarks.append(
                "has every packet more than once, as a capture on `any` or a mirror port does; "
                f"its {self._source.duplicates} copies are not counted"
            )
        return (f"stream {self._ssrc:08X} to {self._identity[2]} {remark}" for remark in remarks)

    def _doubled(self) -> bool:
        return self._source.duplicates >= _DOUBLED * self._source.taken > 5

    def _turn_to(self, second: int) -> None:
        if self._seconds:
            self._second[1] += self._source.gaps.lost - self._lost
            self._second[2], self._lost = self._source.jitter_s, self._source.gaps.lost
        self._second = self._seconds.setdefault(second, [0, 0, 0.0])
        self._second_s, self._second_end_s = float(second), second + 1.0

    def _begin(self, sample: list[Packet]) -> None:
        self._sample = None
        # A jump of the stamps spoils every pair that spans it, so close pairs are tried too.
        rates = [ticks_per_s(sample, apart) for apart in (len(sample) // 2, len(sample) // 8)]
        fitting = [hz for rate in rates for hz in _COMMON_CLOCKS_HZ if abs(rate / hz - 1) < _CLOCK_TOLERANCE]
        if (told_hz := self._clock_hz) and min(rates) > 0 and all(not 2 / 3 < rate / told_hz < 1.5 for rate in rates):
            self._doubt = f"has stamps that run at about {rates[1]:.0f} Hz, not at the {told_hz} Hz announced"
            # A queue that grows makes stamps seem slow too, but not at just the rate of another clock.
            self._clock_hz = None if len(fitting) == len(rates) else told_hz
            self._doubt += "; its jitter is in doubt" if self._clock_hz else f"; its jitter is taken at {fitting[0]} Hz"
        if not self._clock_hz and fitting:
            self._clock_hz, self._estimated = fitting[0], True
        self._source = Source(self._clock_hz or max(rates[1], _COMMON_CLOCKS_HZ[-1]))
        time_s, sequence, stamp, *_ = sample[0]
        self._source.begin(time_s, self._ssrc, sequence, stamp, (sequence, stamp))
        for packet in sample:
            self.add(*packet)


def ticks_per_s(sample: list[Packet], apart: int) -> float:
    """The median over pairs of packets, which a late packet or a pause does not move."""
    pairs = zip(sample, sample[apart:], strict=False)
    rates = sorted(unwrap(b[2] - a[2], 0, 32) / (b[0] - a[0]) for a, b in pairs if b[0] - a[0] > 0.25)
    return rates[len(rates) // 2] if rates else 0.0
