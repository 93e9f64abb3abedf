"""The field types that schemas are made of, and pydantic's errors in the user's terms."""

import re
import unicodedata
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError, WithJsonSchema, model_validator

from testbed.errors import nearest
from testbed.inputs import units
from testbed.inputs.document import Document, Key

T = TypeVar("T")
S = TypeVar("S", bound="Section")
_MAX_NAME_BYTES = 200


class MisfitError(ValueError):
    """Raised by a section's own checks, with the key at fault inside that section."""

    def __init__(self, key: Key, cause: str, mend: str) -> None:
        super().__init__(cause, mend)
        self.key = key


class Section(BaseModel):
    """A mapping with fixed keys. A key that is left empty takes its default, and a choice may be in any case."""

    model_config = ConfigDict(frozen=True, extra="forbid", validate_default=True, defer_build=True)
    # The key that a lone word or path stands for.
    short_for: ClassVar[str] = ""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return {cls.short_for: data} if cls.short_for and isinstance(data, str) else data
        fields = {info.alias or name: info for name, info in cls.model_fields.items()}
        given = {}
        for key, value in data.items():
            if key not in fields:
                cut = value is None and re.match(r"[0-9]", key)
                mend = (
                    "inside braces a comma ends a value: write decimals with a point" if cut else nearest(key, fields)
                )
                raise MisfitError((key,), "unknown key", mend)
            if value is not None:
                given[key] = _choice(key, value, fields[key].annotation)
        return given


def _choice(key: str, value: Any, annotation: Any) -> Any:
    literals = [kind for kind in (annotation, *get_args(annotation)) if get_origin(kind) is Literal]
    if literals and isinstance(value, list) and get_origin(annotation) is tuple:
        return [_choice(key, item, literals[0]) for item in value]
    if not literals or not isinstance(value, str):
        return value
    choices = get_args(literals[0])
    if value.lower() not in choices:
        raise MisfitError((key,), f"'{value}' is not a choice here", nearest(value, choices))
    return value.lower()


def written(default: Any, **details: Any) -> Any:
    """A field whose default is given as a user would write it, and is read like any other value."""
    return Field(default, **details)


def parsed(parse: Callable[[Any], Any], title: str, *json_types: str) -> Any:
    """Field metadata: how to read the text, and what the reference and editors call it."""
    return _Parsed(PlainValidator(parse), WithJsonSchema({"type": list(json_types or ["string"]), "title": title}))


class _Parsed(tuple[Any, ...]):
    __is_annotated_types_grouped_metadata__ = True

    def __new__(cls, *parts: Any) -> "_Parsed":
        return super().__new__(cls, parts)


def within(parse: Callable[[Any], float], low: str, high: str) -> Callable[[Any], float]:
    def check(text: Any) -> float:
        value = parse(text)
        if not parse(low) <= value <= parse(high):
            raise ValueError(f"'{text}' is out of range", f"write a value from {low} to {high}")
        return value

    return check


def or_none(parse: Callable[[Any], T], none: T) -> Callable[[Any], T]:
    return lambda text: none if isinstance(text, str) and text.lower() == "none" else parse(text)


def _name(text: Any) -> str:
    """An accent may come as a sign of its own, as macOS has it."""
    name = unicodedata.normalize("NFC", text) if isinstance(text, str) else ""
    plain = "".join("a" if unicodedata.category(sign).startswith("M") else sign for sign in name[:81])
    if not re.fullmatch(r"\w([\w .+-]{0,78}\w)?", plain) or len(name.encode()) > _MAX_NAME_BYTES:
        mend = "use up to 80 letters, digits, spaces and . _ + -, with a letter or digit at each end"
        raise ValueError(f"'{text}' cannot name a folder", mend)
    return name


def one_or_many(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def time(low: str, high: str) -> Any:
    return parsed(within(units.time_s, low, high), "time")


class Plugin(Section):
    """A class of your own. `mine.py:Name` will do, or `package.module:Name` for one that is installed."""

    file: str | None = written(None, description="A Python file.")
    module: str | None = written(None, description="Or a module that can be imported.")
    name: str = Field(alias="class")
    timeout_s: Annotated[float, time("100ms", "1h")] = written(
        "10s", alias="timeout", description="The longest that a call may take. Its import may take twice as long."
    )

    @model_validator(mode="after")
    def _is_there(self) -> Self:
        if bool(self.file) == bool(self.module):
            raise MisfitError((), "a class needs either a file or a module", "write mine.py:Name")
        return self


def _choice_or_plugin(choices: tuple[str, ...], value: Any) -> Any:
    if isinstance(value, dict):
        return Plugin.model_validate(value)
    if str(value).lower() not in choices:
        raise ValueError(f"'{value}' is not a choice here", f"{nearest(str(value), choices)} (or write mine.py:Name)")
    return value.lower()


def choice_or_plugin(*choices: str) -> Any:
    title = ", ".join(f"`{choice}`" for choice in choices) + ", or a class"
    return parsed(partial(_choice_or_plugin, choices), title, "string", "object")


def _command(value: Any) -> tuple[str, ...]:
    if (
        not isinstance(value, list)
        or not value
        or not all(isinstance(part, str) and "\0" not in part for part in value)
    ):
        mend = "write [program, argument, …]; for shell syntax, [sh, -c, '…']"
        raise ValueError("a command is a list of words, and is run without a shell", mend)
    return tuple(value)


def number(low: str, high: str) -> Any:
    return parsed(within(units.number, low, high), "number", "number")


def whole(low: str, high: str) -> Any:
    return parsed(within(units.integer, low, high), "whole number", "integer")


Command = Annotated[tuple[str, ...], parsed(_command, "list of words", "array")]
Name = Annotated[str, parsed(_name, "name")]
Time = Annotated[float, parsed(within(units.time_s, "0s", "24h"), "time")]
Rate = Annotated[float, parsed(within(units.rate_bps, "1kbit", "100Gbit"), "rate")]


def validate(model: type[S], data: Any, document: Document, origin: Callable[[Key], Key] = lambda key: key) -> S:
    """Build `model`, or raise the first fault as an InputError. `origin` maps a key to where its value was typed."""
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        detail = failure.errors()[0]
    key: Key = detail["loc"]
    error = detail.get("ctx", {}).get("error")
    if isinstance(error, ValueError) and len(error.args) == 2:
        cause, mend = error.args
        key += error.key if isinstance(error, MisfitError) else ()
    elif detail["type"] == "too_long":
        cause, mend = f"more than {detail['ctx']['max_length']} items", "use fewer"
    else:
        cause, mend = _EXPLANATIONS.get(detail["type"], (detail["msg"], "see the reference in the manual"))
    raise document.error(origin(key), cause, mend)


_EXPLANATIONS = {
    "missing": ("this key is required", "add it"),
    "model_type": ("expected keys and values here", "write them as {key: value}, or indented on the next lines"),
    "dict_type": ("expected keys and values here", "write them as {key: value}, or indented on the next lines"),
    "tuple_type": ("expected a list here", "write it as [a, b], or one item to a line after '- '"),
    "string_type": ("expected one value here", "put it in quotes if it holds brackets or a colon"),
    "too_short": ("the list is empty", "add an item, or leave the key out"),
    "bool_parsing": ("expected true or false", "write one of them"),
}


def existing(folder: Path, text: str) -> Path:
    """A path, relative to the file that names it."""
    try:
        found = (path := (folder / Path(text).expanduser()).resolve()).exists()
    except (OSError, ValueError, RuntimeError) as error:
        raise ValueError(f"this cannot be a path: {getattr(error, 'strerror', error)}", "check it") from None
    if not found:
        raise ValueError(f"there is no file {path}", "a path is relative to the file that names it")
    return path
