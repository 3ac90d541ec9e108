"""Defines `Monitor`, which applies one kind's method to the assets whose names match a pattern."""

import fnmatch
import functools
import re
import zlib
from dataclasses import dataclass
from typing import Any

from wearcast.errors import UsageError
from wearcast_models.kind import AnyKind, Input, ModelError
from wearcast_models.randomness import Stream, new_stream
from wearcast_models.settings import DAY_S, TICKS_PER_UNIT, Settings, Strict

# This is longer than a period without wind or sun. If `sensor_patience` is under a day, it counts
# periods of that length instead of days.
_STANDSTILL_DAYS = 14
_SETTINGS_UNRELATED_TO_ALARMS = {
    *("confidence", "percentiles", "repair_cost", "failure_cost", "repair_lead", "usual_life"),
    *("lateness", "max_gap", "forecast_every"),
}


@dataclass(frozen=True, eq=False)
class Monitor:
    """Applies one kind, with its settings and model, to the assets whose names match a pattern.

    Get one from `make_monitor` or `load_config`, which validate every part. A monitor is immutable,
    and holds no state of any asset.
    """

    name: str
    """The monitor's name, which appears in its records and keys its stored states."""
    kind_name: str
    """The name under which the kind is registered, such as `bearing`."""
    kind_type: type[AnyKind]
    """The kind's class, as `Kind.tailored` returned it."""
    assets: str
    """The shell-style pattern that an asset's name must match, such as `T*`."""
    settings: Settings
    """The validated settings, of the kind's `settings_type`."""
    input_settings: Any
    """The settings for reading the input. Only `wearcast.intake` interprets them."""
    model: Strict | None
    """The model that `fit` made, if there is one."""
    given: dict[str, Any]
    """The settings as the user wrote them, including those stored in the model file."""

    def __post_init__(self) -> None:
        if self.settings.farm and not self.kind_type.told_values:
            raise UsageError(f"Kind '{self.kind_name}' does not compare sisters. Leave out `farm`.")
        if self.settings.farm and self.settings.time_unit == "cycle":
            raise UsageError("Sisters are compared by day, not by cycle. Leave out `farm`.")

    @functools.cached_property
    def kind(self) -> AnyKind:
        """Return the instance of the kind that all the monitor's assets share.

        It is built on first use, because `fit` needs a monitor before there is a model.
        """
        try:
            return self.kind_type(self.settings, self.model)
        except ModelError as error:
            raise UsageError(f"Monitor '{self.name}': {error}") from error

    @functools.cached_property
    def inputs(self) -> tuple[Input, ...]:
        """Return the kind's inputs, which describe the columns after the time in a reading."""
        return self.kind_type.inputs

    @functools.cached_property
    def input_names(self) -> tuple[str, ...]:
        """Return the names of the kind's inputs, in column order."""
        return tuple(column.name for column in self.inputs)

    @functools.cached_property
    def needs(self) -> tuple[tuple[str, ...], ...]:
        """Return the sets of input names of which a usable reading must have one in full."""
        return self.kind_type.needs

    @functools.cached_property
    def longest_standstill(self) -> float:
        """Return how long an asset may yield no features, or stall in learning, with no alarm.

        It is in ticks: 14 times `sensor_patience`, capped at 14 days, but at least that setting.
        """
        patience = self.settings.sensor_patience
        return max(patience, _STANDSTILL_DAYS * min(patience, DAY_S))

    @functools.cached_property
    def terms(self) -> dict[str, str]:
        """Return, by name and as text, the settings that the user gave and that affect alarms.

        A checksum of any model is under `model`. The forecast stage stores this, to say so when an
        alarm ends after a change of settings.
        """
        names = self.given.keys() & type(self.settings).model_fields.keys()
        terms = {
            name: str(self.given[name]) for name in sorted(names - _SETTINGS_UNRELATED_TO_ALARMS)
        }
        if self.model:
            terms["model"] = f"{zlib.crc32(self.model.model_dump_json().encode()):08x}"
        return terms

    def watches(self, asset: str) -> bool:
        """Return whether the asset's name matches this monitor's `assets` pattern."""
        return fnmatch.fnmatchcase(asset, self.assets)

    def farm_of(self, asset: str) -> str | None:
        """Return the name of the asset's farm, or None if `farm` is unset or does not match."""
        pattern = self.settings.farm
        if pattern in (None, "all"):
            return pattern
        match = re.search(str(pattern), asset)
        return (match and match[1]) or None

    def time_unit(self, stamped: bool) -> str:
        """Return the unit of the RUL: seconds if times are dates (`stamped`), else `time_unit`."""
        return "s" if stamped else self.settings.time_unit

    def ticks_per_unit(self, stamped: bool) -> float:
        """Return the number of ticks (seconds or cycles) in the unit in which RUL is reported."""
        return TICKS_PER_UNIT[self.time_unit(stamped)]

    def new_stream(self, asset: str, purpose: str) -> Stream:
        """Return a new random generator state, keyed by the seed, monitor, asset and purpose."""
        return new_stream(self.settings.seed, self.name, asset, purpose)
