"""Builds and validates monitors, from a TOML config file or from keyword settings.

A monitor applies one prognostic method (a kind) to the assets whose names match a pattern. A wrong
setting raises `UsageError` here, before any reading is processed.
"""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from wearcast.engine.monitor import Monitor
from wearcast.errors import UsageError, suggest
from wearcast.intake.meaning.units import find_unit, units_with_base
from wearcast.intake.settings import InputSettings, Layout
from wearcast.kinds import kind_names, load_kind
from wearcast.model_file import ModelFile, read_model_file
from wearcast_models.kind import AnyKind, ModelError
from wearcast_models.settings import Strict

_MONITOR_KEYS = ("name", "kind", "assets", "model")
# Input settings whose names a user's kind may also use for settings of its own.
_SHADOWABLE_INPUT_KEYS = {"scale", "asset", "layout", "topics", "start_from"}


def load_config(path: str | Path) -> list[Monitor]:
    """Read a TOML config file, and return a monitor for each of its `[[monitor]]` tables.

    Each table takes the arguments of `make_monitor` as its keys. A `model` path is relative to the
    config file. `wearcast init` writes such a file from a sample of your data.

    Raises:
        UsageError: The file cannot be read, a table is wrong, or two monitors share a name.
    """
    return read_config(Path(path), with_models=True)


def read_config(path: Path, *, with_models: bool) -> list[Monitor]:
    """Return a config file's monitors, and load their model files only if `with_models` is set."""
    monitors: dict[str, Monitor] = {}
    for number, table in enumerate(_read_tables(path), start=1):
        if isinstance(table.get("model"), str):
            table["model"] = path.parent / table["model"] if with_models else None
        try:
            monitor = make_monitor(**table)
        except UsageError as error:
            raise UsageError(f"{path}, monitor {number}: {error}") from error
        if monitors.setdefault(monitor.name, monitor) is not monitor:
            raise UsageError(f"{path}: two monitors are named '{monitor.name}'. Give each a name.")
    return list(monitors.values())


def make_monitor(
    kind: str | None = None,
    *,
    name: str | None = None,
    assets: str = "*",
    model: str | Path | ModelFile | None = None,
    **settings: Any,
) -> Monitor:
    """Build a monitor, which applies one prognostic method to the assets that it matches.

    The arguments are the keys of a `[[monitor]]` table in a config file.

    Args:
        kind: The method: "bearing", "battery", "fuel_cell", "pv", "degradation", "machine" or
            one that you installed. It may be left out if `model` is given.
        name: The monitor's name in its records. The default is the kind's name.
        assets: A glob pattern for the names of the assets to watch.
        model: The path of a model file written by `wearcast fit`.
        **settings: Any setting in docs/settings.md. These override the settings that are
            stored in the model file.

    Raises:
        UsageError: The kind, the model or a setting is unknown or not valid.

    Example:
        >>> monitor = make_monitor("degradation", assets="pump-*", threshold=10)
    """
    for key, value in (("kind", kind), ("name", name), ("assets", assets)):
        if value is not None and not (isinstance(value, str) and value):
            raise UsageError(f"'{key}' must be text and not empty, not {value!r}.")
    if not isinstance(model, str | Path | ModelFile | None):
        raise UsageError(f"'model' must be the path of a model file, not {model!r}.")
    stored = read_model_file(Path(model)) if isinstance(model, str | Path) else model
    if stored:
        if kind not in (None, stored.kind):
            raise UsageError(f"The model was fitted for kind '{stored.kind}', not '{kind}'.")
        units = {
            str(source["time_unit"])
            for source in (stored.settings, settings)
            if "time_unit" in source
        }
        if len(units) > 1 and "cycle" in units:
            raise UsageError(
                f"The model was fitted with time_unit={stored.settings['time_unit']}, and cycles "
                "do not convert to time. Leave out `time_unit`, or fit again."
            )
        kind, settings = stored.kind, stored.settings | settings
    if kind is None:
        raise UsageError(f"No kind is given. Choose one of: {', '.join(kind_names())}.")
    kind_type = load_kind(kind)
    valid = {*kind_type.settings_type.model_fields, *InputSettings.model_fields, *_MONITOR_KEYS}
    for key in settings:
        if key not in valid:
            hint = suggest(key, valid - {"fitted_on"})
            raise UsageError(f"Unknown setting '{key}' for kind '{kind}'. {hint}")
    input_settings = validate_settings(InputSettings, input_keys(kind_type, settings))
    if not stored:
        settings = _part_settings(kind_type, input_settings) | settings
    kind_settings = validate_settings(kind_type.settings_type, settings)
    fitted_model = _validate_model(kind_type, stored) if stored else None
    try:
        kind_type = kind_type.tailored(kind_settings, fitted_model)
    except ModelError as error:
        raise UsageError(f"Monitor '{name or kind}': {error}") from error
    monitor = Monitor(
        name or kind, kind, kind_type, assets, kind_settings, input_settings, fitted_model, settings
    )
    _check_against_kind(monitor)
    return monitor


def input_keys(kind_type: type[AnyKind], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of `settings` for the input reader, without the keys that the kind claims.

    A user's kind may define a setting with the same name as an input setting, such as `scale`. The
    value then belongs to the kind, and must not change how input is read.
    """
    shadowed = kind_type.settings_type.model_fields.keys() & _SHADOWABLE_INPUT_KEYS
    return {key: value for key, value in settings.items() if key not in shadowed}


def _part_settings(kind_type: type[AnyKind], input_settings: InputSettings) -> dict[str, Any]:
    """Return the default settings of the machine part that the user's `columns` refer to."""
    given = {name: str(header) for name, header in input_settings.columns.items()}
    for part in kind_type.find_parts(list(dict.fromkeys(given.values()))):
        name, header = next(iter(part.columns.items()))
        if given.get(name) == header:
            return part.settings
    return {}


def _read_tables(path: Path) -> list[dict[str, Any]]:
    try:
        content = path.read_bytes()
        is_utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        document = tomllib.loads(content.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except OSError as error:
        raise UsageError(f"Cannot read the config {path}: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        raise UsageError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{path} is not valid TOML: {error}.") from error
    tables = document.pop("monitor", None)
    if isinstance(tables, dict):
        raise UsageError(f"{path}: write [[monitor]] with double brackets.")
    if document:
        key = next(iter(document))
        raise UsageError(f"{path}: '{key}' stands outside a [[monitor]] table. Move it into one.")
    if not (tables and isinstance(tables, list) and all(isinstance(t, dict) for t in tables)):
        raise UsageError(f"{path} has no [[monitor]] table. `wearcast init FILE` writes one.")
    return tables


def validate_settings[StrictT: Strict](
    schema: type[StrictT], settings: Mapping[str, Any]
) -> StrictT:
    """Validate the settings that the pydantic model `schema` defines, and return its instance.

    Other keys are ignored. A wrong value raises `UsageError`.
    """
    relevant = {key: value for key, value in settings.items() if key in schema.model_fields}
    try:
        return schema.model_validate(relevant)
    except ValidationError as error:
        problem = error.errors()[0]
        field = schema.model_fields.get(str(problem["loc"][0])) if problem["loc"] else None
        meaning = f" {field.description}" if field and field.description else ""
        raise UsageError(_describe_validation_error(error, "setting") + meaning) from error


def _validate_model(kind_type: type[AnyKind], stored: ModelFile) -> Strict:
    try:
        return kind_type.model_type.model_validate(stored.parameters)
    except ValidationError as error:
        reason = _describe_validation_error(error, "model parameter")
        raise UsageError(f"{reason} Make the model again with `wearcast fit`.") from error


def _describe_validation_error(error: ValidationError, noun: str) -> str:
    problem = error.errors()[0]
    key = ".".join(map(str, problem["loc"]))
    reason = problem["msg"].removeprefix("Value error, ").rstrip(".")
    if problem["type"] in ("tuple_type", "list_type"):
        reason = "write a list in brackets, such as [1, 2]"
    if problem["type"] == "extra_forbidden" and problem["loc"][0] == "layout":
        name = str(problem["loc"][-1])
        return f"Unknown setting 'layout.{name}'. {suggest(name, Layout.model_fields)}"
    if key == "time_unit" and find_unit(str(problem["input"])) in units_with_base("s"):
        reason += f". To read times that are written in it, set units.time={problem['input']}"
    if problem["type"] == "missing":
        return f"The {noun} '{key}' is required."
    if not key:
        return f"Wrong {noun}s: {reason}."
    return f"Wrong {noun} '{key}' = {problem['input']!r:.80}: {reason}."


def _check_against_kind(monitor: Monitor) -> None:
    """Raise `UsageError` for a time unit or a column name that the monitor's kind lacks."""
    time_units = monitor.kind_type.time_units
    if monitor.settings.time_unit not in time_units:
        raise UsageError(
            f"Wrong setting 'time_unit': kind '{monitor.kind_name}' takes {', '.join(time_units)}."
        )
    valid = ("asset", "time", "event", *monitor.input_names)
    for name in monitor.input_settings.columns if monitor.input_names else ():
        if name not in valid:
            raise UsageError(
                f"Unknown column '{name}' for kind '{monitor.kind_name}'. {suggest(name, valid)}"
            )
