"""The schema of a link: profiles, and impairments that lay them over it for a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from testbed.errors import nearest
from testbed.inputs import units
from testbed.inputs.fields import MisfitError, Section, Time, or_none, parsed, within, written
from testbed.scenario import trace_units
from testbed.scenario.presets import PRESETS
from testbed.scenario.queues import AQMS
from testbed.scenario.trace import Hints, TraceFile
from testbed.scenario.trace_formats import read_trace

MAX_IMPAIRMENTS = 1000
# A `scale` this small is there to bring kbit/s or kB/s to Mbit/s.
_CONVERTING_SCALE = 0.01
Direction = Literal["down", "up"]
DIRECTIONS: tuple[Direction, ...] = ("down", "up")


@dataclass(frozen=True, slots=True)
class Ramp:
    """A value that moves in a straight line across its window."""

    first: float
    last: float


def _or_ramp(parse: Callable[[Any], float], title: str) -> Any:
    def read(value: Any) -> float | Ramp:
        if not isinstance(value, dict):
            return parse(value)
        if set(value) != {"from", "to"} or math.inf in (ends := (parse(value["from"]), parse(value["to"]))):
            raise ValueError("a ramp needs a value at each end", "write {from: …, to: …}")
        return Ramp(*ends)

    return parsed(read, f"{title} or ramp", "string", "object")


def _preset(text: Any) -> str:
    if str(text).lower() not in PRESETS:
        raise ValueError(f"there is no preset '{text}'", nearest(str(text), PRESETS))
    return str(text).lower()


_Level = float | Ramp | None
_Rate = Annotated[_Level, _or_ramp(or_none(within(units.rate_bps, "1kbit", "100Gbit"), math.inf), "rate")]
_Delay = Annotated[_Level, _or_ramp(within(units.time_s, "0s", "60s"), "time")]
_Jitter = Annotated[_Level, _or_ramp(within(units.time_s, "0s", "2s"), "time")]
_Share = Annotated[_Level, _or_ramp(units.share, "percentage")]


def _unset(description: str, alias: str | None = None) -> Any:
    return Field(None, alias=alias, validate_default=False, description=description)


def _unit(find: Callable[[str], trace_units.Unit | None], examples: str) -> Callable[[Any], str]:
    def read(text: Any) -> str:
        if not (unit := find(str(text))):
            raise ValueError(f"'{text}' is not a unit here", f"write one such as {examples}")
        return unit.name

    return read


class TraceUse(Section):
    """A recorded link to replay. The path alone will do."""

    short_for = "file"
    file: str = Field(description="Its format, columns and units are recognised from the content.")
    loop: bool = written(True, description="With `false`, a trace that is too short for its window is refused.")
    offset_s: Time = written("0s", alias="offset", description="Where in the trace to begin.")
    scale: Annotated[float, parsed(within(units.number, "0.0001", "10000"), "number", "number")] = written(
        "1", description="Multiplies the capacity."
    )
    time_column: str | None = written(None, description="Its name, or its place from 1.")
    rate_column: str | None = written(None, description="Its name, or its place from 1.")
    time_unit: Annotated[str, parsed(_unit(trace_units.time_unit, "s, ms, us, ns, min or h"), "unit")] | None = written(
        None, description="`s`, `ms`, `us`, `ns`, `min` or `h`."
    )
    rate_unit: Annotated[str, parsed(_unit(trace_units.rate_unit, "kbit/s, Mbit/s, kB/s or bytes"), "unit")] | None = (
        written(None, description="Such as `kbit/s`, `Mbit/s` or `kB/s`; or `bytes per row` or `cumulative bytes`.")
    )
    interval_s: Annotated[float, parsed(within(units.time_s, "1us", "24h"), "time")] | None = written(
        None, alias="interval", description="How long each row lasts, for rates without times."
    )
    where: str | None = written(None, description="`COLUMN=VALUE` picks the rows of one recording or profile.")
    sheet: str | None = written(None, description="The sheet of a workbook.")
    gaps: Literal["hold", "zero", "skip"] | None = written(
        None, description="An empty rate or a pause in the log keeps the last rate, is an outage, or is cut out."
    )

    @model_validator(mode="after")
    def _one_clock(self) -> Self:
        if self.interval_s and (self.time_column or self.time_unit):
            raise MisfitError(
                ("interval",), "this is for rates without times", "keep it, or the time's column and unit"
            )
        return self

    def read(self) -> TraceFile:
        said = self.time_column, self.rate_column, self.time_unit, self.rate_unit, self.interval_s, self.where
        return read_trace(Path(self.file), Hints(*said, self.sheet, self.gaps, scaled=self.scale <= _CONVERTING_SCALE))


class Profile(Section):
    """What one direction of a link does. A key that is left out keeps the value beneath it."""

    preset: Annotated[str | None, parsed(_preset, " | ".join(PRESETS))] = _unset("Keys beside it override it.")
    rate_bps: _Rate = _unset("Counts the Ethernet header. `none` lifts the limit.", "rate")
    trace: TraceUse | None = _unset("Replaces `rate`.")
    queue: Annotated[units.Queue | None, parsed(units.queue, "time, bytes or packets")] = _unset(
        "The most that the queue before the rate limit holds; 200ms unless set."
    )
    aqm: Literal[*AQMS] | None = _unset("How the queue is managed. `none` is drop-tail.")  # type: ignore[valid-type]
    ecn: bool | None = _unset("The `aqm` marks packets that allow it instead of dropping them, and TCP asks for that.")
    delay_s: _Delay = _unset("One way.", "delay")
    jitter_s: _Jitter = _unset("Each delay is uniform within ± this. Order is kept.", "jitter")
    loss: _Share = _unset("Random loss. 100% is an outage.")
    burst: Annotated[float | None, parsed(or_none(within(units.number, "1", "1e6"), 0.0), "number", "number")] = _unset(
        "Mean packets lost in a row (Gilbert-Elliott). `none` makes losses independent."
    )
    reorder: _Share = _unset("Packets that skip the queue and the delay.")
    duplicate: _Share = _unset("Packets that are sent twice.")
    corrupt: _Share = _unset("Packets with one bit flipped.")

    @model_validator(mode="after")
    def _one_capacity(self) -> Self:
        if self.trace and self.rate_bps is not None:
            raise MisfitError(("rate",), "the trace already sets the rate", "keep one; `scale` resizes a trace")
        return self

    def levels(self, direction: Direction) -> dict[str, Any]:
        """What this profile sets, by field name, with its preset filled in."""
        preset = Profile.model_validate(PRESETS[self.preset][direction == "up"]) if self.preset else None
        own = {name: getattr(self, name) for name in self.model_fields_set - {"preset"}}
        return overlay(preset.levels(direction), own) if preset else own


def overlay(lower: dict[str, Any], upper: dict[str, Any]) -> dict[str, Any]:
    """Lay one set of levels over another. A rate and a trace replace each other."""
    replaced = {"rate_bps", "trace"} if {"rate_bps", "trace"} & upper.keys() else set()
    return {name: value for name, value in lower.items() if name not in replaced} | upper


class _Sides(Section):
    down: Profile | None = written(None, description="Server to client.")
    up: Profile | None = written(None, description="Client to server.")
    both: Profile | None = written(None, description="Each direction, beneath `down` and `up`.")

    def levels(self, direction: Direction) -> dict[str, Any]:
        both, own = (profile.levels(direction) if profile else {} for profile in (self.both, getattr(self, direction)))
        return overlay(both, own)

    def profiles(self) -> dict[str, Profile]:
        return {side: profile for side in (*DIRECTIONS, "both") if (profile := getattr(self, side))}


class Link(_Sides):
    """In force throughout. With nothing set it is a plain wire."""

    @model_validator(mode="after")
    def _no_ramp(self) -> Self:
        for side, profile in self.profiles().items():
            if any(isinstance(level, Ramp) for level in profile.levels("down").values()):
                raise MisfitError((side,), "a ramp needs a window", "move it to an entry under `impairments`")
        return self


class Span(Section):
    start_s: Time = written("0s", alias="from", description="Time 0 is when the clients start.")
    end_s: Time | None = written(None, alias="to", description="The end of the run unless set.")

    @model_validator(mode="after")
    def _forwards(self) -> Self:
        if self.end_s is not None and self.end_s <= self.start_s:
            raise MisfitError(("to",), "the window ends before it starts", "make `to` later than `from`")
        return self


class Impairment(_Sides, Span):
    """Laid over the link for a window, then gone. Where windows overlap, the later entry wins, key by key."""

    every_s: Time | None = written(None, alias="every", description="Repeat the window with this period.")

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not any(map(self.levels, DIRECTIONS)):
            raise MisfitError((), "this impairment changes nothing", "add a profile, such as down: {loss: 1%}")
        if self.every_s is not None and (self.end_s is None or self.every_s < max(0.01, self.end_s - self.start_s)):
            mend = "give `to`, and make `every` at least 10ms and as long as the window"
            raise MisfitError(("every",), "the window cannot repeat this soon", mend)
        return self
