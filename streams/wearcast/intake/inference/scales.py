"""Infers a column's unit and sign from its values, where no header or setting states them."""

from dataclasses import replace
from typing import Any

import numpy as np

from wearcast.intake.meaning import cells, mapping
from wearcast.intake.meaning import headers as naming
from wearcast.intake.meaning.headers import ColumnError
from wearcast.intake.meaning.units import (
    Unit,
    base_unit_of,
    find_unit,
    to_base_unit,
    units_with_base,
)
from wearcast.intake.plan import ReadPlan
from wearcast.intake.sample import Sample
from wearcast_models.arrays import Floats
from wearcast_models.kind import Input

# These units differ so much from a kind's own that the values alone reveal them.
_OBVIOUS_UNITS = ("K", "mV", "%")
# A machine surely generates while one of these inputs is above its threshold.
_GENERATION_THRESHOLDS = {"irradiance": 200.0, "rpm": 5.0}
# Sunlight in kW/m² peaks between these.
_FULL_SUN_KW = (0.3, 1.6)
_LOSS = "power_loss"
# These gains are fractions. Light soaking improves a new module by a few per cent at most.
_SLIGHT_GAIN, _UNLIKELY_GAIN = 0.01, 0.05


def check_scales(plan: ReadPlan, sample: Sample) -> None:
    """Check a table's first values for an unstated unit or a reversed sign.

    A clear case is corrected in the plan for reading the table, and a likely one gets a note for
    the user. An ambiguous one raises `ColumnError`.
    """
    for column in plan.purpose.inputs:
        if column.name in plan.fields:
            _check_share(plan, sample, column)
            _check_unit(plan, sample, column)
    _check_fahrenheit(plan)
    _check_current_unit(plan)
    _check_irradiance(plan, sample)
    _check_generation(plan, sample)
    _check_loss(plan, sample)


def _values(plan: ReadPlan, sample: Sample, name: str) -> Floats:
    """Return an input's sampled values, converted, with NaN if unreadable or not watched."""
    found = plan.fields[name]
    numbers, words = mapping.missing_markers(plan.purpose.settings)
    values = sample.numbers(found.index, plan.decimals[found.index], words)
    is_used = np.isfinite(values)
    if plan.asset is not None and not plan.extra_asset_columns:
        names, which = cells.factorize(sample.chunk.columns[plan.asset])
        is_used &= plan.watched(names)[which]
    return found.values(np.where(is_used, values, np.nan), numbers)


def _has_unknown_unit(plan: ReadPlan, name: str) -> bool:
    found = plan.fields.get(name)
    return bool(found and not found.unit and found.unit_index is None and found.scale == 1)


def _set_inferred_unit(plan: ReadPlan, name: str, unit: Unit) -> None:
    plan.fields[name] = replace(plan.fields[name], unit=unit, column_unit=unit)
    plan.units_inferred[name] = unit


def _check_share(plan: ReadPlan, sample: Sample, column: Input) -> None:
    """Detect a fraction written in per cent under another header than the input's own name.

    A small percentage would otherwise pass for a large fraction.
    """
    label = plan.label(plan.fields[column.name].index)
    if (
        base_unit_of(column) != "share"
        or not _has_unknown_unit(plan, column.name)
        or label == column.name
    ):
        return
    largest = np.nanmax(_values(plan, sample, column.name), initial=0)
    if 1 < largest <= 100:
        _set_inferred_unit(
            plan, column.name, next(u for u in units_with_base("share") if u.name == "%")
        )
    elif 0.5 < largest <= 1:
        raise ColumnError(
            f"'{label}' reaches {largest:g}, which could be per cent or a share of 1. "
            f"Say --set units.{column.name}=% or --set units.{column.name}=share"
        )


def _check_loss(plan: ReadPlan, sample: Sample) -> None:
    """Warn or raise if a loss is written as negative, and so would never reach its threshold."""
    if _LOSS not in plan.fields or _LOSS in plan.purpose.settings.scale:
        return
    values = _values(plan, sample, _LOSS)
    values = values[np.isfinite(values)]
    if not len(values) or (gain := -np.quantile(values, 0.1)) < max(values.max(), _SLIGHT_GAIN):
        return
    unit = plan.units_inferred.get(_LOSS)
    advice = f"--set scale.{_LOSS}=-1" + (f" --set units.{_LOSS}={unit.name}" if unit else "")
    warning = f"{_LOSS} is mostly negative, which is a gain. If it is a loss, say {advice}"
    if gain > _UNLIKELY_GAIN:
        raise ColumnError(f"{warning}. If not, say --set scale.{_LOSS}=1")
    plan.add_note("negative_loss", warning)


def _check_irradiance(plan: ReadPlan, sample: Sample) -> None:
    """Detect irradiance in kW/m². A night in W/m² is as low, but does not vary with the power."""
    if not (_has_unknown_unit(plan, "irradiance") and "power" in plan.fields):
        return
    sun, power = (_values(plan, sample, name) for name in ("irradiance", "power"))
    if not _FULL_SUN_KW[0] < np.nanmax(sun, initial=0) < _FULL_SUN_KW[1]:
        return
    both: Any = np.column_stack([sun, power])[np.isfinite(sun + power)]
    is_varied = len(both) > 2 and np.ptp(both, axis=0).all()
    if (is_varied and abs(np.asarray(np.corrcoef(both.T))[0, 1]) > 0.5) or np.nanmin(
        sun
    ) > _FULL_SUN_KW[0]:
        _set_inferred_unit(
            plan, "irradiance", next(u for u in units_with_base("W/m²") if u.name == "kW/m²")
        )


def _check_generation(plan: ReadPlan, sample: Sample) -> None:
    """Negate the power if it is negative while the machine surely generates."""
    if "power" not in plan.fields or "power" in plan.purpose.settings.scale:
        return
    power = _values(plan, sample, "power")
    for name in _GENERATION_THRESHOLDS.keys() & plan.fields.keys():
        running = power[
            (_values(plan, sample, name) > _GENERATION_THRESHOLDS[name]) & np.isfinite(power)
        ]
        # An idling machine draws a little power too, and much the same all the time.
        if (
            len(running) > 2
            and np.mean(running < 0) > 0.9
            and np.ptp(running) > -running.min() / 10
        ):
            plan.fields["power"] = replace(plan.fields["power"], scale=-1.0)
            plan.add_note(
                "power_negated",
                "generation is counted as negative, and is turned round (scale.power=-1)",
            )
            return


def _check_unit(plan: ReadPlan, sample: Sample, column: Input) -> None:
    """Infer or suggest another unit if the values are implausible in the kind's own."""
    found = plan.fields[column.name]
    if not _has_unknown_unit(plan, column.name):
        return
    stated = naming.parse_header(plan.headers[found.index])[-1].unit_text
    if column.unit and any(map(str.isalpha, stated)) and not find_unit(stated):
        plan.add_note(
            "unknown_unit",
            f"'{stated}' is no unit that is known, so {column.name} is read as {column.unit}; "
            f"units.{column.name} sets another",
        )
    values = _values(plan, sample, column.name)
    # A sentinel is one value over and over, and says nothing of the unit.
    values = np.unique(values[np.isfinite(values)])
    plausible = _plausible_share(values, column)
    if len(values) < 3 or plausible > 0.9:
        return
    for unit in units_with_base(base_unit_of(column)):
        if _plausible_share(to_base_unit(values, unit), column) > max(0.9, plausible):
            is_kelvin = base_unit_of(column) == "°C" and np.median(values) > 230
            if unit.name in _OBVIOUS_UNITS and (plausible < 0.1 or unit.name == "%"):
                _set_inferred_unit(plan, column.name, unit)
                return
            if unit.name in ("°F", "mA") and not is_kelvin:
                plan.units_suspected[column.name] = unit
                plan.add_note(
                    "unit_suspected",
                    f"{column.name} reaches {values[-1]:g}, which is too much for {column.unit}. "
                    f"If it is in {unit.name}, set units.{column.name}={unit.name}",
                )
                return


def _check_fahrenheit(plan: ReadPlan) -> None:
    """Suspect °F of all temperatures if one shows it, since a bearing's °F could pass for °C."""
    fahrenheit = next((unit for unit in plan.units_suspected.values() if unit.name == "°F"), None)
    for column in plan.purpose.inputs:
        found = plan.fields.get(column.name)
        is_open = found and not found.unit and column.name not in plan.units_suspected
        if fahrenheit and is_open and column.unit == "°C":
            plan.units_suspected[column.name] = fahrenheit
            plan.add_note(
                "unit_suspected", f"{column.name} would then need units.{column.name}=°F too"
            )


def _check_current_unit(plan: ReadPlan) -> None:
    current = plan.fields.get(mapping.CURRENT)
    if mapping.VOLTAGE in plan.units_inferred and current and not current.unit:
        raise ColumnError(
            "its voltage looks like mV, so its current could be in A or in mA. "
            "Set units.current=A or units.current=mA"
        )


def _plausible_share(values: Floats, column: Input) -> float:
    return float(np.mean((values >= column.low) & (values <= column.high))) if len(values) else 1.0
