"""Generates docs/settings.md and the JSON Schemas from the code. `make docs` runs it."""

import json
import typing
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgspec
from pydantic.fields import FieldInfo

from wearcast.engine.record_types import Alarm, Forecast, Rejected
from wearcast.engine.stages.messages import EventName
from wearcast.intake.limits import MAX_NAME_CHARACTERS
from wearcast.intake.settings import CurrentSign, InputSettings
from wearcast.kinds import kind_names, load_kind
from wearcast_models.settings import DAY_S, HOUR_S, YEAR_S, Duration, Settings

DOCS = Path(__file__).parent.parent / "docs"

_DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
_INTRODUCTION = """\
# Settings

<!-- `make docs` writes this page from the code. -->

Give settings as `--set KEY=VALUE`, or in the `[[monitor]]` tables of a config:

```toml
[[monitor]]
name = "main-bearing"
kind = "bearing"
assets = "T*"
hazard = [12, 16]
columns = { temperature = "MainBrgTemp" }
```

| key | default | meaning |
|---|---|---|
| `kind` | the model's | The method. |
| `name` | the kind | Names records and stored state: a new name starts afresh. |
| `assets` | `*` | A glob. Several monitors may watch one asset. |
| `model` | none | A file from `wearcast fit`, relative to the config. Its settings are defaults. |

A duration is `90d`, `6h`, `10min`, `60s` (also `ms`, `w` and `y`), or a bare number of `time_unit`.
"""


def generate() -> dict[Path, str]:
    """Return the text of the settings page and of each JSON Schema, keyed by its path in docs/."""
    schemas = {
        "reading": _reading_schema(),
        "forecast": msgspec.json.schema(Forecast),
        "alarm": msgspec.json.schema(Alarm),
        "rejected": msgspec.json.schema(Rejected),
    }
    return {DOCS / "settings.md": _settings_page()} | {
        DOCS / f"schemas/{name}.json": json.dumps(_DIALECT | schema, indent=2) + "\n"
        for name, schema in schemas.items()
    }


def _settings_page() -> str:
    common = Settings.model_fields
    input_fields = [
        (key, field) for key, field in InputSettings.model_fields.items() if key != "fitted_on"
    ]
    parts = [_INTRODUCTION, "## Every kind\n", _table(common.items())]
    parts += ["## How the input is written\n", _table(input_fields)]
    for name in kind_names():
        kind = load_kind(name)
        own = [
            (key, field)
            for key, field in kind.settings_type.model_fields.items()
            if key not in common
            or field.default != common[key].default
            or _has_own_description(key, field)
        ]
        inputs = (
            f"`{column.name}`" + (f" ({column.unit})" if column.unit else "")
            for column in kind.inputs
        )
        named = ", ".join(inputs) or f"the columns that `{kind.inputs_setting}` lists"
        parts += [f"## {name}\n", f"[Method](kinds/{name}.md). Inputs: {named}.\n"]
        parts.append(_table(own))
    return "\n".join(parts)


def _has_own_description(key: str, field: FieldInfo) -> bool:
    return field.description not in (None, Settings.model_fields[key].description)


def _table(fields: Iterable[tuple[str, FieldInfo]]) -> str:
    lines = ["| setting | default | meaning |", "|---|---|---|"]
    for key, field in fields:
        meaning = " ".join((field.description or "As for every kind.").split())
        if typing.get_origin(field.annotation) is typing.Literal:
            unnamed = [
                f"`{c}`" for c in typing.get_args(field.annotation) if f"`{c}`" not in meaning
            ]
            choices = ", ".join(f"`{choice}`" for choice in typing.get_args(field.annotation))
            meaning += f" One of {choices}." if unnamed else ""
        lines.append(f"| `{key}` | {_default(field)} | {meaning} |")
    return "\n".join(lines) + "\n"


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default is None or field.default_factory:
        return "unset"
    members = (getattr(member, "__metadata__", ()) for member in typing.get_args(field.annotation))
    metadata = [*field.metadata, *(annotation for member in members for annotation in member)]
    if Duration.__metadata__[0] in metadata and field.default:
        units = (YEAR_S, "y"), (DAY_S, "d"), (HOUR_S, "h"), (60, "min"), (1, "s"), (1e-3, "ms")
        size, suffix = next(unit for unit in units if (field.default / unit[0]).is_integer())
        return f"`{field.default / size:g}{suffix}`"
    if isinstance(field.default, tuple):
        return f"`{json.dumps(field.default)}`"
    return f"`{field.default:g}`" if isinstance(field.default, float) else f"`{field.default}`"


def _reading_schema() -> dict[str, Any]:
    def one_or_many(*types: str) -> dict[str, Any]:
        return {"anyOf": [{"type": list(types)}, {"type": "array", "items": {"type": list(types)}}]}

    inputs = sorted({column.name for name in kind_names() for column in load_kind(name).inputs})
    return {
        "title": "Reading",
        "description": "One reading, a block of them in lists of one length, or an event.",
        "type": "object",
        "required": ["asset", "time"],
        "properties": {
            "asset": {"type": "string", "minLength": 1, "maxLength": MAX_NAME_CHARACTERS},
            "time": one_or_many("string", "number"),
            "event": {"enum": list(typing.get_args(EventName))},
            "monitor": {"type": "string", "description": "Limits an event to this monitor."},
            "current_sign": {"enum": list(typing.get_args(CurrentSign))},
            **dict.fromkeys(inputs, {"$ref": "#/$defs/Value"}),  # noqa: RUF024
        },
        "$defs": {"Value": one_or_many("number", "null")},
    }


if __name__ == "__main__":
    for path, text in generate().items():
        path.write_text(text, encoding="utf-8")
