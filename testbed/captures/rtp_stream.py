"""One RTP stream as a capture saw it."""

from testbed.protocols.frames import ends_of
from testbed.results.captures import StreamSecond, StreamSummary

_WINDOW = 4096
_COMMON_CLOCKS_HZ = (8000, 16_000, 22_050, 32_000, 44_100, 48_000, 90_000)
_CLOCK_TOLERANCE = 0.04
_SAMPLE_S, _SAMPLE_PACKETS = 20.0, 5000


class Stream:
    """A packet that comes over 4096 numbers late counts as a duplicate.

    Jitter needs the RTP clock. Where that is not known, the first packets are kept until it can be estimated.
    """

    def __init__(self, flow: bytes, ssrc: int, payload_type: int, transport: str, clock_hz: int | None) -> None:
        self.packets = self.bad_padding = 0
        self._identity = ssrc, *ends_of(flow), transport, payload_type
        self._clock_hz, self._estimated = clock_hz, False
        self._sample: list[tuple[float, int]] | None = None if clock_hz else []
        self._first = self._highest = self._ticks = 0
        self._missing: set[int] = set()
        self._lost = self._bursts = self._reordered = self._duplicates = self._bytes = 0
        self._start_s = self._end_s = 0.0
        self._transit: float | None = None
        self._jitter = self._jitter_sum = self._jitter_max = 0.0
        self._seconds: dict[int, list[float]] = {}

    def add(self, time_s: float, sequence: int, timestamp: int, size: int) -> None:
        if not self.packets:
            self._first, self._highest, self._ticks, self._start_s = sequence, sequence - 1, timestamp, time_s
        self.packets += 1
        self._bytes += size
        self._end_s = time_s
        if (second := self._seconds.get(int(time_s))) is None:
            second = self._seconds[int(time_s)] = [0, 0, 0.0]
        second[0] += size
        if (step := (sequence - self._highest + 0x8000 & 0xFFFF) - 0x8000) == 1:
            self._highest += 1
        else:
            before = self._lost
            self._out_of_step(self._highest + step)
            second[1] += self._lost - before
        self._ticks += (timestamp - self._ticks + 0x80000000 & 0xFFFFFFFF) - 0x80000000
        if self._sample is not None:
            self._sample.append((time_s, self._ticks))
            if len(self._sample) >= _SAMPLE_PACKETS or time_s - self._start_s > _SAMPLE_S:
                self._estimate_clock(self._sample)
        elif self._clock_hz:
            self._time(time_s, self._ticks, self._clock_hz)

    def summary(self) -> StreamSummary:
        if self._sample is not None:
            self._estimate_clock(self._sample)
        length_s, known = self._end_s - self._start_s, self._clock_hz is not None
        return StreamSummary(
            *self._identity,
            round(self._start_s, 6),
            round(length_s, 6),
            self.packets,
            self._lost,
            self._bursts,
            self._reordered,
            self._duplicates,
            self.bad_padding,
            round(self._bytes * 8 / length_s / 1000, 3) if length_s > 0 else None,
            self._clock_hz,
            self._estimated,
            round(self._jitter_sum / max(1, self.packets - 1) * 1000, 3) if known else None,
            round(self._jitter_max * 1000, 3) if known else None,
        )

    def seconds(self) -> list[StreamSecond]:
        known = self._clock_hz is not None
        return [
            StreamSecond(second, size * 8 / 1000, round(lost), jitter_s * 1000 if known else None)
            for second, (size, lost, jitter_s) in sorted(self._seconds.items())
        ]

    def _out_of_step(self, number: int) -> None:
        if number > self._highest:
            self._gap(self._highest + 1, number)
            self._highest = number
        elif number in self._missing:
            self._missing.remove(number)
            self._lost -= 1
            self._reordered += 1
            self._bursts += (number - 1 in self._missing) + (number + 1 in self._missing) - 1
        elif self._highest - _WINDOW < number < self._first:
            self._gap(number + 1, self._first)
            self._first = number
            self._reordered += 1
        else:
            self._duplicates += 1

    def _gap(self, begin: int, end: int) -> None:
        self._lost += end - begin
        self._bursts += end > begin
        self._missing.update(range(max(begin, end - _WINDOW), end))
        if len(self._missing) > 2 * _WINDOW:
            self._missing = {number for number in self._missing if number > end - _WINDOW}

    def _time(self, time_s: float, ticks: int, clock_hz: int) -> None:
        """RFC 3550 §6.4.1."""
        transit = time_s - ticks / clock_hz
        if self._transit is not None:
            self._jitter = jitter = self._jitter + (abs(transit - self._transit) - self._jitter) / 16
            self._jitter_sum += jitter
            self._seconds[int(time_s)][2] = jitter
            if jitter > self._jitter_max:
                self._jitter_max = jitter
        self._transit = transit

    def _estimate_clock(self, sample: list[tuple[float, int]]) -> None:
        """By the median of the rates over half the sample, which a late packet or a pause does not move."""
        self._sample = None
        pairs = zip(sample, sample[len(sample) // 2 :], strict=False)
        rates = sorted((b[1] - a[1]) / (b[0] - a[0]) for a, b in pairs if b[0] - a[0] > 0.25)
        rate = rates[len(rates) // 2] if rates else 0.0
        if fitting := [hz for hz in _COMMON_CLOCKS_HZ if abs(rate / hz - 1) < _CLOCK_TOLERANCE]:
            self._clock_hz, self._estimated = fitting[0], True
            for time_s, ticks in sample:
                self._time(time_s, ticks, fitting[0])
