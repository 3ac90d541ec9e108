"""Writes a monitor's settings as commented TOML, for the config that `wearcast init` drafts."""

import json
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from wearcast.intake.meaning.mapping import CURRENT, time_unit_in
from wearcast.intake.plan import ReadPlan
from wearcast.intake.settings import InputSettings, Layout
from wearcast_models.kind import AnyKind
from wearcast_models.settings import DAY_S, HOUR_S, YEAR_S, Settings

_MAX_SETTINGS_SHOWN = 4


def monitor_lines(
    keys: dict[str, Any],
    kind_type: type[AnyKind],
    plans: Sequence[ReadPlan],
    required: list[str],
    *,
    is_brief: bool,
) -> Iterator[str]:
    """Yield the TOML lines of one `[[monitor]]` table, with each setting's description above it.

    `keys` are the settings to write, and `plans` say how the monitor reads each input table.
    `required` settings get a line to fill in. `is_brief` leaves out the descriptions and the
    optional settings, which the first monitor has shown already.
    """
    own = kind_type.settings_type.model_fields
    descriptions = {
        name: field.description for name, field in (own | InputSettings.model_fields).items()
    }
    descriptions |= {
        "assets": "The assets to watch, as a glob.",
        "model": "Made by `wearcast fit`.",
    }
    tables = {key: value for key, value in keys.items() if isinstance(value, dict)}

    def entry(comment: str | None, *lines: str) -> list[str]:
        return list(lines) if is_brief else _entry(comment, *lines)

    yield f"name = {_toml(keys.get('name', keys['kind']))}"
    yield f"kind = {_toml(keys['kind'])}"
    for key, value in ({"assets": "*"} | keys).items():
        if key not in ("name", "kind", "layout", *tables):
            yield from entry(descriptions.get(key), f"{key} = {_toml(value)}")
    for key in required:
        yield from entry(f"FILL IN. {descriptions[key]}", f"# {key} =")
    if not is_brief:
        yield from _optional_lines(keys.keys() | required, kind_type, plans[0], descriptions)
    for key, table in tables.items():
        if table:
            yield from entry(descriptions.get(key), f"[monitor.{key}]")
            yield from (f"{_key(name)} = {_toml(value)}" for name, value in table.items())
    unused = [name for name in plans[0].names if not any(name in plan.fields for plan in plans)]
    if unused and not is_brief:
        yield from _entry(f"Inputs that may be added under [monitor.columns]: {', '.join(unused)}.")
    for layout in keys.get("layout", ()):
        yield from entry(" ".join((Layout.__doc__ or "").split()), "[[monitor.layout]]")
        yield from (f"{name} = {_toml(value)}" for name, value in layout.items())


def _optional_lines(
    taken: set[str], kind_type: type[AnyKind], plan: ReadPlan, descriptions: dict[str, str | None]
) -> Iterator[str]:
    own = kind_type.settings_type.model_fields
    for key, example in _suggestions(plan).items():
        if key not in taken:
            yield from _entry(descriptions[key], f"# {key} = {_toml(example)}")
    optional = [key for key in own if key not in (*Settings.model_fields, *taken)]
    for key in optional[:_MAX_SETTINGS_SHOWN]:
        default = own[key].get_default(call_default_factory=True)
        is_plain = not own[key].metadata or "Validator" not in str(own[key].metadata)
        shown = "" if default is None else _toml(default) if is_plain else _duration(default)
        yield from _entry(descriptions[key], f"# {key} = {shown}".rstrip())


def _key(name: str) -> str:
    return name if name.isascii() and name.isidentifier() else _toml(name)


def _suggestions(plan: ReadPlan) -> dict[str, Any]:
    """Return example values for settings that the file cannot show, but its owner may know."""
    suggestions: dict[str, Any] = {"missing": [-999]}
    if plan.time and plan.time.style == "local":
        suggestions["timezone"] = "Europe/Paris"
    if plan.time and plan.time.style == "number" and not time_unit_in(plan.time.header):
        suggestions["time_unit"] = "s"
    if CURRENT in plan.fields and not plan.sign_inferred:
        suggestions["current_sign"] = "discharge_positive"
    if plan.purpose.kind_type and plan.purpose.kind_type.told_values:
        suggestions["farm"] = "all"
    return suggestions


def _entry(comment: str | None, *lines: str) -> list[str]:
    return [
        "",
        *textwrap.wrap(comment or "", 100, initial_indent="# ", subsequent_indent="# "),
        *lines,
    ]


def _duration(ticks: Any) -> str:
    if not isinstance(ticks, float):
        return _toml(ticks)
    sizes = (YEAR_S, "y"), (DAY_S, "d"), (HOUR_S, "h")
    size, suffix = next((unit for unit in sizes if ticks and ticks % unit[0] == 0), (1.0, "s"))
    return f'"{ticks / size:.12g}{suffix}"'


def _toml(value: Any) -> str:
    """Format a value as TOML, whose strings, numbers and lists are written as in JSON."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False, default=str)
