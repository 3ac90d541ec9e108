"""Defines the settings with which a monitor says how its input is written."""

from collections.abc import Sequence
from datetime import datetime
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from wearcast.intake.meaning.times import check_time_format
from wearcast.intake.meaning.units import is_unit
from wearcast.intake.meaning.zones import find_zone
from wearcast_models.settings import Strict

CurrentSign = Literal["discharge_positive", "discharge_negative"]


def _known_unit(text: str) -> str:
    if not is_unit(text):
        raise ValueError("write a unit such as degC, degF, K, V, mV, A, mA, rpm, rad/s or %")
    return text


def _known_zone(name: str) -> str:
    find_zone(name)
    return name


def _known_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise ValueError("write an encoding such as utf-8, cp1252, cp1251 or shift_jis") from None
    return name


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _as_texts(value: Any) -> Any:
    return [str(item).lower() if isinstance(item, bool) else str(item) for item in _as_list(value)]


def _known_start(text: str) -> str:
    if text not in ("earliest", "latest"):
        try:
            datetime.fromisoformat(text)
        except ValueError:
            raise ValueError("write earliest, latest or a time such as 2026-01-05T10:00Z") from None
    return text


Texts = Annotated[list[str], BeforeValidator(_as_texts)]
Units = dict[str, Annotated[str, AfterValidator(_known_unit)]]
TimeFormat = Annotated[str, AfterValidator(check_time_format)]
Zone = Annotated[str, AfterValidator(_known_zone)]


class FittedOn(Strict):
    """These settings record how the files given to `fit` were written.

    Each applies only to a column that has the same header as in those files.
    """

    headers: dict[str, str] = Field(default_factory=dict)
    units: Units = Field(default_factory=dict)
    current_sign: CurrentSign | None = None
    time_format: TimeFormat | None = None
    timezone: Zone | None = None


class Layout(Strict):
    """Says where the readings lie in a table or a message.

    If `asset`, `time`, `tag`, `value` or `quality` lists several keys, each row uses the first of
    them that has a value.
    """

    topic: str = "*"
    """The topics that it is for, as a glob."""
    preset: Literal["telegraf", "connect", "debezium", "opcua", "kepware", "sparkplug"] | None = (
        None
    )
    """Supplies what is left out here. Unset, each message's own keys decide."""
    unroll: Texts | None = None
    """Lists whose members are a record each, or `PATH.*` for an object's members."""
    ignore: Texts = Field(default_factory=list)
    """Keys or columns that are never read, as globs."""
    where: dict[str, Texts] = Field(default_factory=dict)
    """Only records with one of these values, as globs, under each key."""
    asset: Texts = Field(default_factory=list)
    """What holds the asset's name."""
    asset_pattern: str | None = None
    """The asset's part of that, as in `plant/*/{asset}`."""
    time: Texts = Field(default_factory=list)
    """What holds the time."""
    tag: Texts = Field(default_factory=list)
    """What names the signal, where a row has one value."""
    value: Texts = Field(default_factory=list)
    """What holds that value."""
    pattern: Texts = Field(default_factory=list)
    """The parts of a tag, or of the headers of a wide table, as in `*.{asset}.{signal}`."""
    quality: Texts = Field(default_factory=list)
    """What flags a bad value, which then counts as missing."""
    good: Texts = Field(default_factory=list)
    """The flags of a good value, as globs."""
    mode: str | None = None
    """What says charge or discharge, where the current has no sign."""
    restarts: Literal["continue", "sort"] | None = None
    """Where a file's clock starts again: `continue` counts on, and `sort` takes it as written."""

    def with_changes(self, **changes: Any) -> Layout:
        """Return a copy of the layout with these fields changed, without validating them."""
        return self.model_copy(update=changes)


class InputSettings(Strict):
    """These settings say how a monitor's input is written.

    They stand beside the kind's settings in a `[[monitor]]` table.
    """

    columns: dict[str, str | int] = Field(default_factory=dict)
    """Your header, or position from 1, for each input name. `+` joins some, as `Date+Time`."""
    units: Units = Field(default_factory=dict)
    """The unit in which each input, or `time`, is written, as `degF`. It overrides a header."""
    scale: dict[str, float] = Field(default_factory=dict)
    """A factor for each input, such as -1 for a meter that counts generation as negative."""
    asset: Annotated[str, BeforeValidator(str)] | None = None
    """The asset's name in files where no column has it. Unset, the file shows it."""
    layout: Annotated[list[Layout], BeforeValidator(_as_list)] = Field(default_factory=list)
    """Where readings lie in tall, wide or nested input: see [shapes](shapes.md). One, or a list."""
    topics: Texts = Field(default_factory=list)
    """Topics, as names or globs, that the worker reads as well as `PREFIX.readings`."""
    start_from: Annotated[str, BeforeValidator(str), AfterValidator(_known_start)] | None = None
    """Where the worker first starts in `topics`: `earliest`, `latest` or a time."""
    current_sign: CurrentSign | None = None
    """How `current` is written. Unset, a file's values decide, and else discharge is positive."""
    time_format: TimeFormat | None = None
    """`day_first`, `month_first`, `epoch_s`, `epoch_ms`, `serial`, `number`, or as in strptime."""
    timezone: Zone | None = None
    """Zone of stamps that name none, such as `Europe/Paris` or `+01:00`. Unset, they are UTC."""
    missing: Annotated[list[float | str], BeforeValidator(_as_list)] = Field(default_factory=list)
    """Numbers or words that stand for a missing value, such as `[-999, "Bad"]`."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark in files. Unset, their values decide."""
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    """The encoding of text files that have no byte-order mark. Unset, their content decides."""
    sheet: Annotated[str, BeforeValidator(str)] | None = None
    """The sheets of a workbook to read, as a name or a glob. Unset, those with the columns."""
    fitted_on: FittedOn = Field(default_factory=FittedOn)
    """Written into a model by `fit`: how its files were spelt. Not meant to be set by hand."""


def time_keys(settings: Sequence[InputSettings]) -> set[str]:
    """Return the columns and keys that any of these settings name as the time."""
    named = (
        monitor_settings.columns.get("time") or monitor_settings.fitted_on.headers.get("time")
        for monitor_settings in settings
    )
    parts = {part for name in named if name for part in (str(name), *str(name).split("+"))}
    return parts.union(*(layout.time for layout in layouts_in(settings)))


def named_keys(settings: Sequence[InputSettings]) -> set[str]:
    """Return the columns and message keys that the monitors' input settings mention.

    Those are the ones in `columns`, and in a layout's `where`, `asset`, `time`, `tag` or `quality`.
    """
    keys = {
        part
        for monitor_settings in settings
        for key in monitor_settings.columns.values()
        for part in str(key).split("+")
    }
    for layout in layouts_in(settings):
        keys.update(layout.where, layout.asset, layout.time, layout.tag, layout.quality)
    return keys


def layouts_in(settings: Sequence[InputSettings]) -> list[Layout]:
    """Return every monitor's `layout` entries, which say where readings lie in the input."""
    return [layout for monitor_settings in settings for layout in monitor_settings.layout]


def layout_for(settings: Sequence[InputSettings], topic: str | None) -> Layout:
    """Return the `layout` setting that says where readings lie in a topic's messages or a file.

    It is the first whose glob matches the topic, or else the default. Files have no topic. Input is
    reshaped once for all monitors, so they share this layout.
    """
    meant = (layout for layout in layouts_in(settings) if fnmatchcase(topic or "", layout.topic))
    return next(meant, None) or Layout()
