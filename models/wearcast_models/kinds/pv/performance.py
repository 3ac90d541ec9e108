"""Turns power loss, flash tests or field telemetry into one measure: loss against age.

Field readings become a daily index: power over what the irradiance and the module's temperature
would give a module of unit rating. Medians over the day and over the month keep shade, snow and
outages out of it.

An asset keeps to one form while readings come in it. A new form, like a recalibrated sensor, has
no reference yet, so it is given the one that carries on from the loss seen last.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats, Rows, float_record, width
from wearcast_models.compiled import helper, kernel
from wearcast_models.settings import DAY_S, YEAR_S

_READING = float_record("time", "power_loss", "pmax", "power", "irradiance", "temperature")
FEATURE = float_record("time", "age", "loss", "source", "low_days", "sunny_days")
_FEATURE_COLUMNS = width(FEATURE)
# `Conditioner.memory`. The reference is the first test's power or the first index, from `count`.
_MEMORY = float_record("source", "birth", "first_time", "reference", "count", "day", "low_days")
# `Conditioner.handover`: when the form in use was last read, the loss then, the loss from which its
# reference carries on, and the flash tests' reference while another form is in use.
_HANDOVER = float_record("read_at", "loss", "carried", "flash_reference")

NO_SOURCE, GIVEN_LOSS, FLASH_TEST, FIELD = range(4)

# No module was tested for this long, so a later time is a date: one after 1990.
_OLDEST_AGE_S = 20 * YEAR_S
# In dimmer light, efficiency and the angle of the sun matter more than ageing does.
MIN_IRRADIANCE = 400.0
# Field telemetry and tests replace each other only after this long without the one in use.
_ABANDONED_S = 30 * DAY_S
# A total loss would leave no reference.
_MAX_CARRIED = 0.99
_SLOTS_A_DAY = 96
# Sunny days for the first median and for the running one, which snow or an outage will not fill.
REFERENCE_DAYS, _RECENT_DAYS = 14, 29
# Ageing moves no day this far from the recent median.
_MAX_FROM_RECENT = 0.1
# Of the usual index: under the first, more than soiling is wrong; under the second, all is off.
_LOW_SHARE, _DARK_SHARE = 0.7, 0.1


@dataclass(slots=True)
class Conditioner:
    memory: Floats
    # Sums of power and of corrected irradiance in each quarter of an hour of the present day.
    slots: Floats = field(default_factory=lambda: np.zeros((2, _SLOTS_A_DAY)))
    # The index on the last days with sun and output.
    recent: Floats = field(default_factory=lambda: np.zeros(_RECENT_DAYS))
    handover: Floats = field(default_factory=lambda: np.array([math.nan, 0.0, 0.0, 0.0]))


def new_conditioner(initial_age: float | None) -> Conditioner:
    """Until the first reading, the place of the birth holds the age that it will be given."""
    memory = np.zeros(1, _MEMORY)
    memory["birth"] = math.nan if initial_age is None else initial_age
    return Conditioner(memory.view(float))


def to_features(state: Conditioner, coefficient: float, rows: Rows) -> Rows:
    return _to_features(state.memory, state.handover, state.slots, state.recent, coefficient, rows)


def recalibrate(state: Conditioner) -> None:
    memory, handover = state.memory.view(_MEMORY)[0], state.handover.view(_HANDOVER)[0]
    handover["flash_reference"] = state.slots[:] = 0
    _carry_on(memory, handover)


@kernel
def _to_features(
    stored: Floats, handed: Floats, slots: Floats, recent: Floats, coefficient: float, rows: Rows
) -> Rows:
    memory, handover = stored.view(_MEMORY)[0], handed.view(_HANDOVER)[0]
    features, count = np.empty((rows.shape[0], _FEATURE_COLUMNS)), 0
    for index in range(rows.shape[0]):
        row = rows[index].view(_READING)[0]
        time = row.time
        _choose_form(memory, handover, slots, row)
        if memory.source == FIELD:
            day = np.floor(time / DAY_S)
            is_new_day = day > memory.day
            loss = _close_day(memory, handover, slots, recent) if is_new_day else math.nan
            memory.day = day
            irradiance, power = row.irradiance, row.power
            light = irradiance * (1 + coefficient * (row.temperature - 25)) / 1000
            if irradiance >= MIN_IRRADIANCE and light > 0 and not math.isnan(power):
                slot = int((time / DAY_S - day) * _SLOTS_A_DAY) % _SLOTS_A_DAY
                slots[0, slot] += power
                slots[1, slot] += light
            if not is_new_day:
                continue
        else:
            loss = row.power_loss
            if memory.source == FLASH_TEST:
                loss = _flash_loss(memory, handover, time, row.pmax)
            if math.isnan(loss):
                continue
            handover.loss = loss
        feature = features[count].view(FEATURE)[0]
        feature.time, feature.age, feature.loss = time, time - memory.birth, loss
        feature.source, feature.low_days = memory.source, memory.low_days
        feature.sunny_days = memory.count
        count += 1
    return features[:count]


@helper
def _choose_form(memory: Any, handover: Any, slots: Floats, row: Any) -> None:
    has_loss, has_test = not math.isnan(row.power_loss), not math.isnan(row.pmax)
    has_field = not math.isnan(row.power + row.irradiance + row.temperature)
    if (False, has_loss, has_test, has_field)[int(memory.source)] or math.isnan(handover.read_at):
        handover.read_at = row.time
    form = GIVEN_LOSS if has_loss else FLASH_TEST if row.pmax > 0 else FIELD * has_field
    is_long = form == FIELD or memory.source == FIELD
    if memory.source == NO_SOURCE:
        if form == NO_SOURCE:
            return
        age = memory.birth
        if math.isnan(age):
            age = row.time if 0 < row.time < _OLDEST_AGE_S else 0.0
        memory.birth = row.time - age
    elif form == NO_SOURCE or row.time - handover.read_at <= _ABANDONED_S * is_long:
        return
    if memory.source == FLASH_TEST:
        handover.flash_reference = memory.reference
    memory.source, memory.day, handover.read_at = form, np.floor(row.time / DAY_S), row.time
    slots.fill(0.0)
    _carry_on(memory, handover)
    if form == FLASH_TEST:
        memory.reference = handover.flash_reference


@kernel
def _carry_on(memory: Any, handover: Any) -> None:
    memory.reference = memory.count = memory.low_days = 0
    memory.first_time, handover.carried = math.nan, min(handover.loss, _MAX_CARRIED)


@helper
def _flash_loss(memory: Any, handover: Any, time: float, pmax: float) -> float:
    """Against the mean of the first test's replicates."""
    if memory.reference and time != memory.first_time:
        return float(1 - pmax / memory.reference)
    if not pmax > 0:
        return math.nan
    memory.first_time, memory.count = time, memory.count + 1
    memory.reference += (pmax / (1 - handover.carried) - memory.reference) / memory.count
    return float(handover.carried)


@kernel
def _close_day(memory: Any, handover: Any, slots: Floats, recent: Floats) -> float:
    """The day's loss, or NaN where it says nothing of ageing."""
    index = _median_ratio(slots[0], slots[1])
    slots.fill(0.0)
    if math.isnan(index):
        return math.nan
    count = int(memory.count)
    known = min(count, _RECENT_DAYS)
    usual = _median_ratio(recent[:known], np.ones(known)) if known else 0.0
    memory.low_days = memory.low_days + 1 if index <= _LOW_SHARE * usual else 0
    if index <= _DARK_SHARE * usual:
        return math.nan
    recent[count % _RECENT_DAYS] = index
    memory.count += 1
    if count < REFERENCE_DAYS or abs(index / usual - 1) > _MAX_FROM_RECENT:
        return math.nan
    if memory.reference == 0:
        memory.reference = usual / (1 - handover.carried)
    handover.loss = 1 - usual / memory.reference
    return float(1 - index / memory.reference)


@kernel
def _median_ratio(amounts: Floats, weights: Floats) -> float:
    """The weighted median of amount over weight. Counting compiles far faster than sorting."""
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
