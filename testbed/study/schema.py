"""The schema of a study file."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from testbed.inputs import units
from testbed.inputs.fields import MisfitError, Name, Rate, Section, one_or_many, parsed, time, whole, within, written
from testbed.scenario.media import PATTERN, FrameRate, Media, Size
from testbed.scenario.pin import Pin, parse_pin
from testbed.scenario.profile import Impairment, Link
from testbed.study.wording import Wording

_PREPARED_KEYS = {"codec", "bitrate", "size", "loss", "freezes"}
_LIVE_KEYS = {"link", "impairments", "rung"}


@dataclass(frozen=True, slots=True)
class Place:
    """Seconds into a clip, or a share of it."""

    value: float
    is_share: bool

    def seconds(self, length_s: float) -> float:
        return self.value * length_s if self.is_share else self.value


def _place(text: Any) -> Place:
    word = str(text).strip().lower()
    try:
        if word in ("start", "0"):
            return Place(0.0, True)
        found = (
            Place(float(Fraction(word)), True)
            if "/" in word
            else Place(units.share(word), True)
            if "%" in word
            else None
        )
        if found is None or 0 <= found.value <= 1:
            return found or Place(units.time_s(word), False)
    except (ValueError, ZeroDivisionError):
        pass
    raise ValueError(f"'{text}' is not a place in a clip", "write start, 1/3, 50% or 10s")


class Pause(Section):
    """A freeze. Picture and sound wait, and nothing is skipped."""

    at: Annotated[Place, parsed(_place, "`start`, `1/3`, share or time")] = Field()
    length_s: Annotated[float, time("10ms", "5min")] = Field(alias="length")


class Source(Section):
    """A video. Its path alone will do."""

    short_for = "file"
    file: str = Field(description="A file; several, with `*`; or `pattern`, which is generated.")
    name: Name | None = written(None, description="That of the file unless set.")
    count: Annotated[int, whole("1", "1000")] = written("1", description="For `pattern`: so many different ones.")
    duration_s: Annotated[float, time("500ms", "1h")] | None = written(
        None, alias="duration", description="Cut it to this. A pattern is 10 s unless set."
    )
    training: bool = written(False, description="Keep it for the overview and the training.")

    @model_validator(mode="after")
    def _count_for_patterns(self) -> Self:
        if self.count > 1 and self.file != PATTERN:
            raise MisfitError(("count",), "only patterns can be counted out", "remove it")
        return self


class Condition(Section):
    """What is done to a source. With `link`, `impairments` or `rung` it is streamed live; otherwise it is prepared."""

    name: Name
    reference: bool = written(False, description="The one that the others are set against.")
    codec: Literal["h264", "h265"] | None = written(None, description="That of `media` unless set.")
    bitrate_bps: Rate | None = written(None, alias="bitrate", description="Without it, the source is not coded.")
    size: Size | None = written(None, description="Coded at this, and shown at that of `media`.")
    fps: FrameRate | None = written(None, description="That of `media`, or of the rung, unless set.")
    loss: Annotated[float, parsed(within(units.share, "0%", "90%"), "percentage")] = written(
        "0%", description="Of the slices' NAL units."
    )
    freezes: tuple[Pause, ...] = ()
    link: Link | None = written(None, description="As in a scenario.")
    impairments: tuple[Impairment, ...] = written((), description="Time 0 is when the subject presses play.")
    rung: Annotated[Pin, parsed(parse_pin, "rung", "string", "integer")] | None = written(
        None, description="Of `media.ladder`. Without it, the player adapts."
    )

    @model_validator(mode="after")
    def _prepared_or_live(self) -> Self:
        given = {Condition.model_fields[name].alias or name for name in self.model_fields_set}
        if self.live and (extra := given & _PREPARED_KEYS | ({"fps"} & given if not self.rung else set())):
            raise MisfitError((min(extra),), "this is for a prepared condition, and this one is live", "remove it")
        if not self.live and not self.bitrate_bps and (extra := given & {"loss", "codec", "size", "fps"}):
            raise MisfitError((min(extra),), "this needs a coded stream", "add a bitrate")
        return self

    @property
    def live(self) -> bool:
        return bool(_LIVE_KEYS & self.model_fields_set)


class Recording(Section):
    """What a viewer saw in a stored run, as one more stimulus for every subject."""

    name: Name
    run: str = Field(description="The run's folder.")
    client: Name | None = written(None, description="The first unless set.")


class Question(Section):
    """One line of the participant form."""

    name: Name = Field(description="Names its column.")
    label: str
    choices: tuple[str, ...] = written((), description="Without any, the answer is free text.")


_FORM = [
    {"name": "age", "label": "Your age", "choices": ["under 18", "18–29", "30–44", "45–59", "60 or over"]},
    {"name": "vision", "label": "Your vision", "choices": ["normal", "corrected to normal", "impaired"]},
    {"name": "network", "label": "This device is connected by", "choices": ["cable", "Wi-Fi", "I do not know"]},
]


class Study(Section):
    """A subjective test."""

    name: Name = Field(description="Names its folder, and its rows in a database.")
    design: Literal["acr", "immersive"] = written(
        "acr", description="Every stimulus for every subject, or each source once."
    )
    subjects: Annotated[int, whole("1", "10000")] = written("24", description="It may change later.")
    seed: Annotated[int, whole("0", "1e18")] = written("1")
    sources: Annotated[tuple[Source, ...], BeforeValidator(one_or_many)] = written((), max_length=1000)
    conditions: tuple[Condition, ...] = written((), max_length=1000)
    recordings: tuple[Recording, ...] = ()
    hidden_reference: bool = written(False, description="Add the condition `reference`: each source unimpaired.")
    media: Media = written(
        {}, description="As in a scenario; but 1280x720 at 30 fps unless set, and `source` has no use."
    )
    screen: Annotated[tuple[int, int], parsed(units.screen, "full or width x height")] = written(
        "full", description="What the models and VMAF take the subjects to watch on: `full` (1920x1080) or a size."
    )
    measures: Annotated[tuple[Literal["psnr", "ssim", "vmaf"], ...], BeforeValidator(one_or_many)] = written(
        ["psnr", "ssim"], description="Of each prepared stimulus, to set against the votes."
    )
    questions: Annotated[tuple[Literal["quality", "content"], ...], BeforeValidator(one_or_many)] = written(["quality"])
    overview: tuple[Name, ...] | None = written(
        None, description="Conditions shown first; the first and last unless set."
    )
    training: tuple[Name, ...] | None = written(None, description="Rated for practice; the last and first unless set.")
    watch_whole: bool = written(True, description="A vote is possible only after the clip has played.")
    replay: bool = False
    change_vote: bool = written(False, description="Offer to go back to the last vote.")
    stars: bool = written(False, description="Show VsQM during live clips of the overview and training.")
    form: tuple[Question, ...] = written(_FORM, max_length=30, description="Age, vision and connection unless set.")
    wording: Wording = written({})

    @model_validator(mode="before")
    @classmethod
    def _larger_by_default(cls, data: Any) -> Any:
        if not isinstance(data, dict) or not isinstance(media := data.get("media") or {}, dict):
            return data
        return data | {"media": {"size": "1280x720", "fps": "30"} | media}
