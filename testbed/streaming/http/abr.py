"""Rules that choose the rung of the next segment."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import harmonic_mean
from typing import Protocol

_SAFETY = 0.9
_RECENT = 3
_RESERVOIR, _CUSHION_END = 0.25, 0.9
_BOLA_GP = 5.0


@dataclass(frozen=True, slots=True)
class Situation:
    """Rungs count from 0, the lowest; `rung` is None at first. `throughputs_bps` are those of the latest segments.

    `segment_s` is the duration of the latest segment, or at first the stated one of the segment to come.
    """

    time_s: float
    rates_bps: tuple[float, ...]
    audio_bps: float
    rung: int | None
    buffer_s: float
    max_buffer_s: float
    segment_s: float
    throughputs_bps: tuple[float, ...]


class Rule(Protocol):
    def choose(self, situation: Situation) -> int: ...


class Throughput:
    """The best rung that fits into 90 % of the harmonic mean of the last three segments' throughput."""

    def choose(self, situation: Situation) -> int:
        recent = situation.throughputs_bps[-_RECENT:]
        return _best_within(situation, _SAFETY * harmonic_mean(recent) - situation.audio_bps) if recent else 0


class Buffer:
    """BBA-0 of Huang and others (2014). Ours: the reservoir is 25 % of the buffer, and the cushion ends at 90 %."""

    def choose(self, situation: Situation) -> int:
        rates, rung = situation.rates_bps, situation.rung or 0
        # A request goes out when there is room for a segment, so the buffer is never fuller than this.
        room_s = max(situation.max_buffer_s - situation.segment_s, 1e-3)
        share = (situation.buffer_s / room_s - _RESERVOIR) / (_CUSHION_END - _RESERVOIR)
        if not 0 < share < 1:
            return 0 if share <= 0 else len(rates) - 1
        wanted_bps = rates[0] + share * (rates[-1] - rates[0])
        if rung and wanted_bps <= rates[rung - 1]:
            return next(number for number, rate in enumerate(rates) if rate >= wanted_bps)
        return max(rung, _best_within(situation, wanted_bps))


class Bola:
    """BOLA-BASIC of Spiteri, Urgaonkar and Sitaraman (2016), with the constant of their simulator."""

    def choose(self, situation: Situation) -> int:
        rates = [max(1.0, rate) for rate in situation.rates_bps]
        utilities = [math.log(rate / rates[0]) + _BOLA_GP for rate in rates]
        weight = max(0.0, situation.max_buffer_s - situation.segment_s) / utilities[-1]
        return max(range(len(rates)), key=lambda m: ((weight * utilities[m] - situation.buffer_s) / rates[m], m))


def _best_within(situation: Situation, limit_bps: float) -> int:
    return max((number for number, rate in enumerate(situation.rates_bps) if rate <= limit_bps), default=0)


RULES: dict[str, Callable[[], Rule]] = {"throughput": Throughput, "buffer": Buffer, "bola": Bola}
