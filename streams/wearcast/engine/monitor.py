"""A monitor: one method, applied to the assets whose names match a pattern."""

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

# Longer than a calm or a dull spell. A kind whose patience is under a day gets as many of those.
_STANDSTILL_DAYS = 14
_SETTINGS_UNRELATED_TO_ALARMS = {
    *("confidence", "percentiles", "repair_cost", "failure_cost", "repair_lead", "usual_life"),
    *("lateness", "max_gap", "forecast_every"),
}


@dataclass(frozen=True, eq=False)
class Monitor:
    """Made by `wearcast.config`, which has validated every part."""

    name: str
    kind_name: str
    kind_type: type[AnyKind]
    assets: str
    settings: Settings
    # How its input is written, which is the business of `wearcast.intake` alone.
    input_settings: Any
    model: Strict | None
    # The settings as the user wrote them, those stored in the model included.
    given: dict[str, Any]

    def __post_init__(self) -> None:
        if self.settings.farm and not self.kind_type.told_values:
            raise UsageError(f"Kind '{self.kind_name}' does not compare sisters. Leave out `farm`.")
        if self.settings.farm and self.settings.time_unit == "cycle":
            raise UsageError("Sisters are compared by day, not by cycle. Leave out `farm`.")

    @functools.cached_property
    def kind(self) -> AnyKind:
        """Built on first use, since `fit` has a monitor before there is a model to run it with."""
        try:
            return self.kind_type(self.settings, self.model)
        except ModelError as error:
            raise UsageError(f"Monitor '{self.name}': {error}") from error

    @functools.cached_property
    def inputs(self) -> tuple[Input, ...]:
        """The columns of a block of readings, after the time."""
        return self.kind_type.inputs

    @functools.cached_property
    def input_names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.inputs)

    @functools.cached_property
    def needs(self) -> tuple[tuple[str, ...], ...]:
        """Sets of input names; a reading is usable when it has all of any one set."""
        return self.kind_type.needs

    @functools.cached_property
    def longest_standstill(self) -> float:
        """In ticks: how long readings may come and teach nothing, before `sensor` fires."""
        patience = self.settings.sensor_patience
        return max(patience, _STANDSTILL_DAYS * min(patience, DAY_S))

    @functools.cached_property
    def terms(self) -> dict[str, str]:
        """The settings that were given and the model, as far as they bear on alarms."""
        names = self.given.keys() & type(self.settings).model_fields.keys()
        terms = {
            name: str(self.given[name]) for name in sorted(names - _SETTINGS_UNRELATED_TO_ALARMS)
        }
        if self.model:
            terms["model"] = f"{zlib.crc32(self.model.model_dump_json().encode()):08x}"
        return terms

    def watches(self, asset: str) -> bool:
        return fnmatch.fnmatchcase(asset, self.assets)

    def farm_of(self, asset: str) -> str | None:
        """None for an asset that stands alone, as does one whose name `farm` does not match."""
        pattern = self.settings.farm
        if pattern in (None, "all"):
            return pattern
        match = re.search(str(pattern), asset)
        return (match and match[1]) or None

    def time_unit(self, stamped: bool) -> str:
        return "s" if stamped else self.settings.time_unit

    def ticks_per_unit(self, stamped: bool) -> float:
        return TICKS_PER_UNIT[self.time_unit(stamped)]

    def new_stream(self, asset: str, purpose: str) -> Stream:
        return new_stream(self.settings.seed, self.name, asset, purpose)
