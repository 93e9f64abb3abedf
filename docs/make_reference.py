"""Writes reference.md and the JSON Schemas for editors from the models: python docs/make_reference.py"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import yaml
from pydantic import WithJsonSchema
from pydantic.fields import FieldInfo

from testbed.campaign.schema import Campaign
from testbed.inputs.document import as_written
from testbed.inputs.fields import Section, one_or_many
from testbed.lab.inventory import Inventory, Ssh
from testbed.scenario.file_set import Files
from testbed.scenario.metrics import METRICS, Use
from testbed.scenario.models import MODELS
from testbed.scenario.players import PLAYERS, WATCHERS, Player
from testbed.scenario.protocols import PACKAGED, PROTOCOLS
from testbed.scenario.schema import Settings
from testbed.study.schema import Study

HEAD = """# Reference

The keys of a scenario ([Settings](#settings), and [`sweep`](scenarios.md#sweeps-repeats-and-seeds) with its
[Files](#files)), an [Inventory](#inventory), a [Campaign](#campaign) and a [Study](#study); and the
[players](#players), [what works with what](#what-works-with-what), [protocols](#protocols), [models](#models) and
[metrics](#metrics). Made from the code by `python docs/make_reference.py`.
"""
ROOTS = {"scenario": Settings, "inventory": Inventory, "campaign": Campaign, "study": Study}
SWEPT = {"type": "string", "pattern": "\\$", "title": "a swept value"}
SWEEP = {
    "description": "Names, each with a list of values or with {files: PATTERN}. Every combination is run, and `$name` "
    "stands for the value.",
    "type": ["object", "null"],
    "additionalProperties": {
        "if": {"type": "object", "required": ["files"]},
        "then": {"$ref": "#/definitions/Files"},
    },
}
VIEWERS = PLAYERS | {f"watch: {name}": row for name, row in WATCHERS.items()}
PLAIN = {str: "text", bool: "true or false"}


def parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for inner in annotation if isinstance(annotation, tuple | list) else get_args(annotation):
        yield from parts(inner)


def is_section(part: Any) -> bool:
    return isinstance(part, type) and issubclass(part, Section)


def is_list(field: FieldInfo) -> bool:
    kinds = field.annotation, *get_args(field.annotation)
    return any(get_origin(kind) is tuple and ... in get_args(kind) for kind in kinds)


def kind_of(field: FieldInfo) -> str:
    found = [*parts(field.metadata), *parts(field.annotation)]
    listed = "list of " * is_list(field)
    if get_origin(field.annotation) is dict:
        found, listed = list(parts(get_args(field.annotation)[1])), "names, each with a "
    for part in sorted(found, key=lambda part: not isinstance(part, WithJsonSchema)):
        if isinstance(part, WithJsonSchema) and part.json_schema:
            return listed + str(part.json_schema["title"]).replace(" | ", ", ")
        if get_origin(part) is Literal:
            return listed + ", ".join(f"`{choice}`" for choice in get_args(part))
        if is_section(part):
            return f"{listed}[{part.__name__}](#{part.__name__.lower()})"
    return listed + next(name for plain, name in PLAIN.items() if plain in found)


def default_of(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    default = list(field.default) if isinstance(field.default, tuple) else field.default
    if default in (None, {}, []) or (isinstance(default, list) and isinstance(default[0], dict)):
        return ""
    return f"`{str(default).lower() if isinstance(default, bool) else as_written(default)}`"


def reference() -> str:
    lines, sections = [HEAD], [*ROOTS.values(), Files]
    for section in sections:
        keys = {}
        for name, field in section.model_fields.items():
            keys[field.alias or name] = kind_of(field), default_of(field), field.description or ""
            sections += [part for part in parts(field.annotation) if is_section(part) and part not in sections]
        lines += table(section.__name__, section.__doc__ or "", "Key | Value | Default | Note", keys)
    return "\n".join([*lines, *players(), *what_works(), *protocols(), *models(), *metrics()])


def table(title: str, lead: str, heads: str, rows: dict[str, Any]) -> list[str]:
    def cell(value: Any) -> str:
        if isinstance(value, tuple):
            return ", ".join(f"`{word}`" for word in value)
        return value if isinstance(value, str) else "yes" if value else "no"

    body = [f"| `{name}` | {' | '.join(map(cell, row))} |" for name, row in rows.items()]
    return [f"## {title}\n", f"{lead}\n", f"| {heads} |", "|---" * (heads.count("|") + 1) + "|", *body, ""]


def players() -> list[str]:
    rows = {name: (r.keys, r.feedback, (*r.rules, *["mine.py:Name"] * r.plugins)) for name, r in VIEWERS.items()}
    lead = "The first `feedback` and `abr` are the defaults. A key of another protocol's default player is let pass."
    return table("Players", lead, "Player | Its own keys | `feedback` | `abr`", rows)


def what_works() -> list[str]:
    def codecs(row: Player) -> tuple[str, ...]:
        """A call's are the browser's own."""
        found = (c for p in row.protocols for c in PROTOCOLS[p].codecs if PROTOCOLS[p].call or c in (row.codecs or [c]))
        return tuple(dict.fromkeys(found))

    def over_http(row: Player, values: tuple[str, ...]) -> tuple[str, ...]:
        return values if set(row.protocols) & set(PACKAGED) else ()

    rows = {
        name: (
            r.protocols,
            codecs(r),
            over_http(r, r.live[1:]),
            over_http(r, r.http),
            bool(r.simulated),
            r.rebuilt,
            r.needs,
        )
        for name, r in VIEWERS.items()
    }
    lead = (
        "`testbed check` refuses any other mix. `server.live` and `server.http` are for DASH and HLS, and a codec\n"
        "must also be one that the [protocol](#protocols) has. Pictures are the filmstrip, `replay` and the picture\n"
        "models, all of which need the testbed's own encoding."
    )
    heads = "Player | `server.protocol` | `media.codec` | `server.live` | `server.http` | Virtual | Pictures | Needs"
    return table("What works with what", lead, heads, rows)


def protocols() -> list[str]:
    rows = {
        name: (((r.player,), r.codecs, r.models, r.adaptations, (r.url.format(host="$server", manifest=r.manifest),)))
        for name, r in PROTOCOLS.items()
    }
    lead = "The player and the models are the defaults."
    return table("Protocols", lead, "Protocol | Player | Codecs | Models | `adaptation` | `$url`", rows)


def models() -> list[str]:
    rows = {
        name: (r.title, bool(r.pictures), r.codecs or "any", "must be" if r.unfitted else "can be" if r.fit else "")
        for name, r in MODELS.items()
    }
    lead = "[Models](models.md) and [Pictures](pictures.md) give their methods."
    return table("Models", lead, "Model | Score | Needs pictures | Codecs | Fitted", rows)


def metrics() -> list[str]:
    rows = {
        name: (row.label, row.unit, row.better or "", Use.SUMMARY in row.uses, row.meaning)
        for name, row in METRICS.items()
    }
    lead = (
        "Those that are columns of [`summary.csv`](results.md#summarycsv) can be named in `expect` and `--holds`. The\n"
        "others appear only in reports. A swept value cannot have the name of a metric."
    )
    return table("Metrics", lead, "Metric | Title | Unit | Better | Column | Meaning", rows)


def form_of(field: FieldInfo) -> dict[str, Any]:
    """As YAML's own types give it, which is what an editor sees."""
    found, origin = [*parts(field.metadata), *parts(field.annotation)], get_origin(field.annotation)
    if origin is dict:
        found = list(parts(get_args(field.annotation)[1]))
    one: dict[str, Any] = {"type": "boolean" if bool in found else ["string", "number"]}
    for part in reversed(found):
        if isinstance(part, WithJsonSchema) and part.json_schema:
            one = part.json_schema | {"type": list(dict.fromkeys([*part.json_schema["type"], "string"]))}
            one = {"anyOf": [one, {"const": 0}]} if "time" in one["title"] or "percent" in one["title"] else one
    if "title" not in one and "anyOf" not in one:
        choices = [choice for part in found if get_origin(part) is Literal for choice in get_args(part)]
        section = next(filter(is_section, found), None)
        choices += [typed for choice in choices if not isinstance(typed := yaml.safe_load(choice), str)]
        one = {"enum": choices} if choices else {"$ref": f"#/definitions/{section.__name__}"} if section else one
    if origin is dict:
        return {"type": "object", "additionalProperties": one}
    if is_list(field):
        alone = any(getattr(part, "func", None) is one_or_many for part in found)
        return {"anyOf": [{"type": "array", "items": one}, *[one] * alone]}
    return one


def json_schema(kind: str) -> str:
    """It finds unknown keys and wrong shapes. Units and ranges are left to `testbed check`."""
    definitions, sections = {}, [ROOTS[kind], *[Files] * (kind == "scenario")]
    for section in sections:
        keys = {}
        for name, field in section.model_fields.items():
            form, default = form_of(field), default_of(field)
            forms = [*form.get("anyOf", [form]), *[{"const": "standard"}] * (name == "ladder")]
            forms += [*[{"$ref": "#/definitions/swept"}] * (kind == "scenario"), {"type": "null"}]
            note = f"{field.description or ''} {f'Default: {default}.' * default.startswith('`')}".strip()
            keys[field.alias or name] = ({"description": note} if note else {}) | {"anyOf": forms}
            sections += [part for part in parts(field.annotation) if is_section(part) and part not in sections]
        definitions[section.__name__] = {
            "description": section.__doc__,
            "type": ["object", "string"] if section.short_for or section is Ssh else "object",
            "properties": keys,
            "required": [field.alias or name for name, field in section.model_fields.items() if field.is_required()],
            "additionalProperties": False,
        }
    root = definitions.pop(ROOTS[kind].__name__)
    if kind == "scenario":
        root["properties"]["sweep"], definitions["swept"] = SWEEP, SWEPT
    head = {"$schema": "http://json-schema.org/draft-07/schema#", "title": f"qoe-testbed {kind}"}
    return json.dumps(head | root | {"definitions": definitions}, indent=1, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    for name in ROOTS:
        (Path(__file__).parents[1] / f"scenarios/schemas/{name}.json").write_text(json_schema(name), encoding="utf-8")
    Path(__file__).with_name("reference.md").write_text(reference(), encoding="utf-8")
