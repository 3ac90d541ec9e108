"""Converts a PV module's readings into one measure: power loss against age.

There are three sources: a given loss, flash tests of peak power, and field telemetry. Field
readings become a daily performance index: the power over what a module of unit rating would give at
that irradiance and temperature. Medians over the day and over the month keep shade, snow and
outages out of it.

An asset keeps to one source while that has readings. Loss is measured against a reference: the
power or index that means no loss. After a change of source or a recalibration, a new reference is
chosen so that the loss continues from the last one seen. Flash tests that resume keep their earlier
reference.
"""

import math
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np

from wearcast_models.arrays import Floats, Rows, float_record, width
from wearcast_models.compiled import helper, kernel
from wearcast_models.settings import DAY_S, YEAR_S
from wearcast_models.stored_arrays import ArraySpec, Fields

_READING = float_record("time", "power_loss", "pmax", "power", "irradiance", "temperature")
FEATURE_FIELDS = Fields(
    "pv.feature",
    time=0.0,
    age=0.0,
    loss=0.0,
    source=0.0,
    low_days=0.0,
    sunny_days=0.0,
)
FEATURE = FEATURE_FIELDS.dtype
_FEATURE_COLUMNS = width(FEATURE)
# The fields of `LossConditioner.memory`.
_SCALARS_FIELDS = Fields(
    "pv.conditioner",
    source=0.0,
    birth_time=0.0,  # When the age was zero. Until the first reading, it holds the initial age.
    first_time=0.0,  # The time of the flash test that sets the reference.
    reference=0.0,  # The power or index that means no loss. 0 until it is known.
    sample_count=0.0,  # Replicates of the first flash test, or sunny days so far.
    day=0.0,  # The day number that `slots` is collecting.
    low_days=0.0,  # Consecutive sunny days with low output.
)
_SCALARS = _SCALARS_FIELDS.dtype
# The fields of `LossConditioner.handover`.
_HANDOVER_FIELDS = Fields(
    "pv.handover",
    last_read_time=math.nan,  # When the source in use last had a reading.
    last_loss=0.0,  # The latest loss from that source.
    carried_loss=0.0,  # The loss from which a new reference continues.
    flash_reference=0.0,  # The flash tests' reference, kept while another source is in use.
)
_HANDOVER = _HANDOVER_FIELDS.dtype

NO_SOURCE, GIVEN_LOSS, FLASH_TEST, FIELD = range(4)

# No module is tested for this long, so a larger time is a date after 1990 and not an age.
_MAX_AGE_S = 20 * YEAR_S
# In dimmer light, efficiency and the angle of the sun matter more than ageing does.
MIN_IRRADIANCE = 400.0
# Field telemetry and tests replace each other only after the source in use is silent for this long.
_SOURCE_TIMEOUT_S = 30 * DAY_S
# Continuing from a total loss would make the reference infinite.
_MAX_CARRIED_LOSS = 0.99
_SLOTS_A_DAY = 96
# Sunny days in the reference median and in the running median. The running one is long enough that
# snow or an outage does not take it over.
REFERENCE_DAYS, _RECENT_DAYS = 14, 29
# Ageing never moves a day this far from the running median, so such a day is an outlier.
_MAX_DEVIATION_FROM_RECENT = 0.1
# These are fractions of the running median. Soiling cannot explain a day under the first. A day
# under the second is an outage.
_LOW_SHARE, _OUTAGE_SHARE = 0.7, 0.1


@dataclass(slots=True)
class LossConditioner:
    """Holds what is needed between readings to convert one module's readings into power loss."""

    memory: Annotated[Floats, ArraySpec(_SCALARS_FIELDS)]
    # Sums of power and of corrected irradiance in each quarter of an hour of the present day.
    slots: Annotated[Floats, ArraySpec(2, _SLOTS_A_DAY)] = field(
        default_factory=lambda: np.zeros((2, _SLOTS_A_DAY))
    )
    # A ring buffer of the index on the last days with sun and output.
    recent: Annotated[Floats, ArraySpec(_RECENT_DAYS)] = field(
        default_factory=lambda: np.zeros(_RECENT_DAYS)
    )
    # What is needed to continue across a change of source or a recalibration.
    handover: Annotated[Floats, ArraySpec(_HANDOVER_FIELDS)] = field(
        default_factory=_HANDOVER_FIELDS.new
    )


def new_conditioner(initial_age: float | None) -> LossConditioner:
    """Return the empty state for converting one PV module's readings into power loss.

    `initial_age` is its age at the first reading. With None, that reading's time is taken as the
    age, unless it is large enough to be a date. The age then starts at 0.
    """
    scalars = _SCALARS_FIELDS.new()
    scalars.view(_SCALARS)["birth_time"] = math.nan if initial_age is None else initial_age
    return LossConditioner(scalars)


def to_features(state: LossConditioner, coefficient: float, rows: Rows) -> Rows:
    """Convert a PV module's readings into rows of age and power loss, updating `state` in place.

    The result has the fields of `FEATURE`. `coefficient` is the relative change of power per
    kelvin. One source is used at a time. Given losses and flash tests give a row for each usable
    reading. Field telemetry gives one row when a new day begins, with a NaN loss if the day before
    was unusable or the power that means no loss is not yet known.
    """
    return _to_features(state.memory, state.handover, state.slots, state.recent, coefficient, rows)


def recalibrate(state: LossConditioner) -> None:
    """Forget a PV module's reference power, which means no loss, after a sensor is adjusted.

    The next readings set a new one, such that the loss continues from its last value.
    """
    scalars, handover = state.memory.view(_SCALARS)[0], state.handover.view(_HANDOVER)[0]
    handover["flash_reference"] = state.slots[:] = 0
    _reset_reference(scalars, handover)


@kernel
def _to_features(
    memory: Floats,
    handover_array: Floats,
    slots: Floats,
    recent: Floats,
    coefficient: float,
    rows: Rows,
) -> Rows:
    scalars, handover = memory.view(_SCALARS)[0], handover_array.view(_HANDOVER)[0]
    features, count = np.empty((rows.shape[0], _FEATURE_COLUMNS)), 0
    for index in range(rows.shape[0]):
        row = rows[index].view(_READING)[0]
        time = row.time
        _select_source(scalars, handover, slots, row)
        if scalars.source == FIELD:
            day = np.floor(time / DAY_S)
            is_new_day = day > scalars.day
            loss = _close_day(scalars, handover, slots, recent) if is_new_day else math.nan
            scalars.day = day
            irradiance, power = row.irradiance, row.power
            corrected_irradiance = irradiance * (1 + coefficient * (row.temperature - 25)) / 1000
            if irradiance >= MIN_IRRADIANCE and corrected_irradiance > 0 and not math.isnan(power):
                slot = int((time / DAY_S - day) * _SLOTS_A_DAY) % _SLOTS_A_DAY
                slots[0, slot] += power
                slots[1, slot] += corrected_irradiance
            if not is_new_day:
                continue
        else:
            loss = row.power_loss
            if scalars.source == FLASH_TEST:
                loss = _flash_loss(scalars, handover, time, row.pmax)
            if math.isnan(loss):
                continue
            handover.last_loss = loss
        feature = features[count].view(FEATURE)[0]
        feature.time, feature.age, feature.loss = time, time - scalars.birth_time, loss
        feature.source, feature.low_days = scalars.source, scalars.low_days
        feature.sunny_days = scalars.sample_count
        count += 1
    return features[:count]


@helper
def _select_source(scalars: Any, handover: Any, slots: Floats, row: Any) -> None:
    """Choose the source at the first usable row, and switch when the one in use has stopped."""
    has_loss, has_test = not math.isnan(row.power_loss), not math.isnan(row.pmax)
    has_field = not math.isnan(row.power + row.irradiance + row.temperature)
    if (False, has_loss, has_test, has_field)[int(scalars.source)] or math.isnan(
        handover.last_read_time
    ):
        handover.last_read_time = row.time
    new_source = GIVEN_LOSS if has_loss else FLASH_TEST if row.pmax > 0 else FIELD * has_field
    needs_timeout = new_source == FIELD or scalars.source == FIELD
    if scalars.source == NO_SOURCE:
        if new_source == NO_SOURCE:
            return
        age = scalars.birth_time
        if math.isnan(age):
            age = row.time if 0 < row.time < _MAX_AGE_S else 0.0
        scalars.birth_time = row.time - age
    elif (
        new_source == NO_SOURCE
        or row.time - handover.last_read_time <= _SOURCE_TIMEOUT_S * needs_timeout
    ):
        return
    if scalars.source == FLASH_TEST:
        handover.flash_reference = scalars.reference
    scalars.source, scalars.day, handover.last_read_time = (
        new_source,
        np.floor(row.time / DAY_S),
        row.time,
    )
    slots.fill(0.0)
    _reset_reference(scalars, handover)
    if new_source == FLASH_TEST:
        scalars.reference = handover.flash_reference


@kernel
def _reset_reference(scalars: Any, handover: Any) -> None:
    """Clear the reference, and note the loss from which the next one must continue."""
    scalars.reference = scalars.sample_count = scalars.low_days = 0
    scalars.first_time, handover.carried_loss = math.nan, min(handover.last_loss, _MAX_CARRIED_LOSS)


@helper
def _flash_loss(scalars: Any, handover: Any, time: float, pmax: float) -> float:
    """Return a flash test's loss against the reference: the mean of the first test's replicates."""
    if scalars.reference and time != scalars.first_time:
        return float(1 - pmax / scalars.reference)
    if not pmax > 0:
        return math.nan
    scalars.first_time, scalars.sample_count = time, scalars.sample_count + 1
    scalars.reference += (
        pmax / (1 - handover.carried_loss) - scalars.reference
    ) / scalars.sample_count
    return float(handover.carried_loss)


@kernel
def _close_day(scalars: Any, handover: Any, slots: Floats, recent: Floats) -> float:
    """Reduce a day's slots to its index, and clear them. Return its loss, or NaN if unusable."""
    index = _median_ratio(slots[0], slots[1])
    slots.fill(0.0)
    if math.isnan(index):
        return math.nan
    count = int(scalars.sample_count)
    recent_count = min(count, _RECENT_DAYS)
    recent_median = (
        _median_ratio(recent[:recent_count], np.ones(recent_count)) if recent_count else 0.0
    )
    scalars.low_days = scalars.low_days + 1 if index <= _LOW_SHARE * recent_median else 0
    if index <= _OUTAGE_SHARE * recent_median:
        return math.nan
    recent[count % _RECENT_DAYS] = index
    scalars.sample_count += 1
    if count < REFERENCE_DAYS or abs(index / recent_median - 1) > _MAX_DEVIATION_FROM_RECENT:
        return math.nan
    if scalars.reference == 0:
        scalars.reference = recent_median / (1 - handover.carried_loss)
    handover.last_loss = 1 - recent_median / scalars.reference
    return float(1 - index / scalars.reference)


@kernel
def _median_ratio(amounts: Floats, weights: Floats) -> float:
    """Return the weighted median of amount over weight, or NaN if there is no weight.

    It counts instead of sorting, because that compiles far faster.
    """
    median, total = math.inf, 0.0
    for weight in weights:
        total += weight
    for candidate in range(weights.size):
        ratio = amounts[candidate] / weights[candidate]
        if weights[candidate] > 0 and ratio < median:
            above = 0.0
            for other in range(weights.size):
                if other != candidate and amounts[other] > ratio * weights[other]:
                    above += weights[other]
            if 2 * above <= total:
                median = ratio
    return median if total > 0 else math.nan
