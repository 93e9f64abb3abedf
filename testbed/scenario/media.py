"""The `media` section of a scenario."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from testbed.inputs import units
from testbed.inputs.fields import Rate, Section, number, or_none, parsed, time, whole, within, written
from testbed.scenario.protocols import CODECS

PATTERN = "pattern"
# That of LiSSi's rating campaign, each rung at its default frame rate.
_STANDARD_LADDER = (
    ("256x144", "125kbit", "10"),
    ("320x240", "250kbit", "30"),
    ("512x360", "500kbit", "30"),
    ("640x480", "1000kbit", "30"),
    ("1280x720", "2000kbit", "30"),
    ("1920x1080", "4000kbit", "30"),
)

Size = Annotated[tuple[int, int], parsed(units.picture_size, "width x height")]
FrameRate = Annotated[float, number("1", "240")]
AudioRate = Annotated[float, parsed(or_none(within(units.rate_bps, "16kbit", "320kbit"), 0.0), "rate or none")]


class Rung(Section):
    """One encoding of the source."""

    short_for = "bitrate"
    bitrate_bps: Rate = Field(alias="bitrate")
    size: Size | None = written(None, description="That of `media` unless set.")
    fps: FrameRate | None = written(None, description="That of `media` unless set.")


def _ladder(value: Any) -> Any:
    if isinstance(value, str):
        if value.lower() != "standard":
            raise ValueError(f"there is no ladder '{value}'", "write standard, or a list of {size, fps, bitrate}")
        return [{"size": size, "bitrate": rate, "fps": fps} for size, rate, fps in _STANDARD_LADDER]
    return value


class Media(Section):
    """What the server streams."""

    source: str = written(PATTERN, description="`pattern` is generated. A video file is looped if it is short.")
    codec: Literal[*CODECS] = written(  # type: ignore[valid-type]
        "h264", description="One that the [protocol](#protocols) has."
    )
    size: Size = written("352x288", description="A source of another shape is fitted inside, with black bars.")
    fps: FrameRate = written("15", description="Pictures per second.")
    bitrate_bps: Rate = written(
        "588kbit", alias="bitrate", description="Of the video, before packet headers. In a call, its cap."
    )
    vbv_s: Annotated[float, time("50ms", "30s")] = written(
        "500ms", alias="vbv", description="The encoder's buffer: how far the video may run ahead of its bit rate."
    )
    keyframe_interval_s: Annotated[float, time("1ms", "10min")] = written("1s", alias="keyframe_interval")
    b_frames: Annotated[int, whole("0", "7")] | None = written(
        None, description="In a row. None unless set, or 3 for a server that thins."
    )
    segment_s: Annotated[float, time("100ms", "1min")] = written(
        "2s", alias="segment", description="For DASH and HLS: a whole number of key picture intervals."
    )
    audio_bps: AudioRate = written("64kbit", alias="audio", description="Stereo AAC at 32 kHz; in a call, mono Opus.")
    content: Literal["news", "football", "cartoon", "panorama", "other"] = written(
        "other", description="For `ries-content`."
    )
    ladder: Annotated[tuple[Rung, ...], BeforeValidator(_ladder)] = written(
        (), max_length=20, description="Or `standard`. It takes the place of `bitrate`."
    )

    def rungs(self, shares: Sequence[float]) -> list[Rung]:
        """The ladder from the top down, with every key filled in. Without one, these shares of the bit rate."""
        given = self.ladder or [Rung.model_construct(bitrate_bps=max(1000, self.bitrate_bps * s)) for s in shares]
        filled = (
            rung.model_copy(update={"size": rung.size or self.size, "fps": rung.fps or self.fps}) for rung in given
        )
        return sorted(set(filled), key=lambda rung: -rung.bitrate_bps)
