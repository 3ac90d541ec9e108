"""Turns power loss, flash tests or field telemetry into one measure: loss against age.

Field readings become a daily index: power over what the irradiance and the module's temperature
would give a module of unit rating. Medians over the day and over the month keep shade, snow and
outages out of it. An asset keeps to the form of its first usable reading.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.compiled import helper, kernel
from wearcast_models.settings import DAY_S, YEAR_S

# The columns of readings, and of features.
_POWER_LOSS, _PMAX, _POWER, _IRRADIANCE, _TEMPERATURE = range(1, 6)
AGE, LOSS, SOURCE, LOW_DAYS = range(1, 5)

NO_SOURCE, GIVEN_LOSS, FLASH_TEST, FIELD = range(4)

# The places in `Conditioner.memory`.
_SOURCE, _BIRTH, _FIRST_TIME, _REFERENCE, _COUNT, _DAY, _LOW_DAYS = range(7)

# No module was tested for this long, so a later time is a date: one after 1990.
_OLDEST_AGE_S = 20 * YEAR_S
# In dimmer light, efficiency and the angle of the sun matter more than ageing does.
_LEAST_IRRADIANCE = 400.0
_SLOTS_A_DAY = 96
_REFERENCE_DAYS = 14
_RECENT_DAYS = 29
_MOST_FROM_RECENT = 0.1
_LOW_SHARE = 0.7
_DARK_SHARE = 0.1


@dataclass(slots=True)
class Conditioner:
    memory: Floats
    # Sums of power and of corrected irradiance in each quarter of an hour of the present day.
    slots: Floats = field(default_factory=lambda: np.zeros((2, _SLOTS_A_DAY)))
    # The index on the last days with sun and output.
    recent: Floats = field(default_factory=lambda: np.zeros(_RECENT_DAYS))


def new_conditioner(initial_age: float | None) -> Conditioner:
    """Until the first reading, the place of the birth holds the age that it will be given."""
    memory = np.zeros(_LOW_DAYS + 1)
    memory[_BIRTH] = math.nan if initial_age is None else initial_age
    return Conditioner(memory)


@kernel
def to_features(
    memory: Floats, slots: Floats, recent: Floats, coefficient: float, rows: Rows
) -> Rows:
    features, count = np.empty((rows.shape[0], LOW_DAYS + 1)), 0
    for index in range(rows.shape[0]):
        time = rows[index, 0]
        if memory[_SOURCE] == NO_SOURCE:
            _begin(memory, rows[index])
        if memory[_SOURCE] == FIELD:
            day = np.floor(time / DAY_S)
            is_new_day = day > memory[_DAY]
            loss = _close_day(memory, slots, recent) if is_new_day else math.nan
            memory[_DAY] = day
            irradiance, power = rows[index, _IRRADIANCE], rows[index, _POWER]
            light = irradiance * (1 + coefficient * (rows[index, _TEMPERATURE] - 25)) / 1000
            if irradiance >= _LEAST_IRRADIANCE and light > 0 and not math.isnan(power):
                slot = int((time / DAY_S - day) * _SLOTS_A_DAY) % _SLOTS_A_DAY
                slots[0, slot] += power
                slots[1, slot] += light
            if not is_new_day:
                continue
        else:
            loss = rows[index, _POWER_LOSS]
            if memory[_SOURCE] == FLASH_TEST:
                loss = _flash_loss(memory, time, rows[index, _PMAX])
            if math.isnan(loss):
                continue
        features[count, 0], features[count, AGE] = time, time - memory[_BIRTH]
        features[count, LOSS], features[count, SOURCE] = loss, memory[_SOURCE]
        features[count, LOW_DAYS] = memory[_LOW_DAYS]
        count += 1
    return features[:count]


@helper
def _begin(memory: Floats, row: Floats) -> None:
    if not math.isnan(row[_POWER_LOSS]):
        memory[_SOURCE] = GIVEN_LOSS
    elif row[_PMAX] > 0:
        memory[_SOURCE] = FLASH_TEST
    elif not math.isnan(row[_POWER] + row[_IRRADIANCE] + row[_TEMPERATURE]):
        memory[_SOURCE] = FIELD
    else:
        return
    time, age = row[0], memory[_BIRTH]
    if math.isnan(age):
        age = time if 0 < time < _OLDEST_AGE_S else 0.0
    memory[_BIRTH], memory[_FIRST_TIME], memory[_DAY] = time - age, time, np.floor(time / DAY_S)


@helper
def _flash_loss(memory: Floats, time: float, pmax: float) -> float:
    """Against the mean of the first test's replicates."""
    if time == memory[_FIRST_TIME]:
        if not pmax > 0:
            return math.nan
        memory[_COUNT] += 1
        memory[_REFERENCE] += (pmax - memory[_REFERENCE]) / memory[_COUNT]
        return 0.0
    return float(1 - pmax / memory[_REFERENCE])


@kernel
def _close_day(memory: Floats, slots: Floats, recent: Floats) -> float:
    """The day's loss, or NaN where it says nothing of ageing."""
    index = _median_ratio(slots[0], slots[1])
    slots.fill(0.0)
    if math.isnan(index):
        return math.nan
    count = int(memory[_COUNT])
    known = min(count, _RECENT_DAYS)
    usual = _median_ratio(recent[:known], np.ones(known)) if known else 0.0
    memory[_LOW_DAYS] = memory[_LOW_DAYS] + 1 if index <= _LOW_SHARE * usual else 0
    if index <= _DARK_SHARE * usual:
        return math.nan
    recent[count % _RECENT_DAYS] = index
    memory[_COUNT] += 1
    if count < _REFERENCE_DAYS or abs(index / usual - 1) > _MOST_FROM_RECENT:
        return math.nan
    if memory[_REFERENCE] == 0:
        memory[_REFERENCE] = usual
    return float(1 - index / memory[_REFERENCE])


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
