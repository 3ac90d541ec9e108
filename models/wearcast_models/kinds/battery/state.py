"""Defines the state that is stored for one battery between readings."""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Floats32
from wearcast_models.filters.weights import ParticleCloud
from wearcast_models.kinds.battery.model import BRANCHES
from wearcast_models.prediction.load import HistoryCursor, HistoryIntervals, new_history
from wearcast_models.stored_arrays import ArraySpec, Fields

# Rows of the particles. Resistance and drain are factors on the model's values; a drain above one
# means a smaller capacity. The bias is the mean of the slowly changing voltage error, given the
# other three.
CHARGE, RESISTANCE, DRAIN, BIAS = range(4)

# Values of `phase`.
IDLE, DISCHARGING, CHARGING = range(3)
# Values of `end_state`. `NEARLY_ENDED` means a voltage within the tolerance above the cutoff.
NOT_ENDED, NEARLY_ENDED, ENDED = range(3)

# Motors and converters hold their power constant, and assuming so errs towards an early end.
PRIOR_CONSTANT_POWER_SHARE = 0.7

# The numbers that all particles share.
SHARED_FIELDS = Fields(
    "battery.shared",
    # The last reading.
    time=math.nan,
    voltage=math.nan,
    current_a=0.0,
    usual_step_s=0.0,
    # The parts of its step that its current covers and does not cover.
    observed_s=0.0,
    unobserved_s=0.0,
    temperature_factor=1.0,
    # The filter. `initialised_at` is NaN while the charge is unknown.
    initialised_at=math.nan,
    needs_initialising=1.0,
    mean_charge=0.0,
    expected_v=math.nan,
    bias_variance=0.0,
    evolution_gain=1.0,
    throughput_since_ageing=0.0,
    # Outliers. The counts are of consecutive readings, and `outlier_share` is a moving average.
    voltage_outliers=0.0,
    last_inlier_at=0.0,
    current_outliers=0.0,
    outlier_share=0.0,
    is_mismatched=0.0,
    # An outage of the current: its length, the assumed current, and that current's variance.
    outage_s=0.0,
    outage_current_a=0.0,
    outage_variance=0.0,
    # The phase of use. `inflow` is a fraction of the capacity.
    phase=0.0,
    discharge_start=0.0,
    inflow_s=0.0,
    inflow=0.0,
    rest_s=0.0,
    longest_rest_s=0.0,
    # Readings vote on whether the load holds its current or its power constant. These are the
    # reading with which the next one is compared, and the votes so far.
    anchor_current_a=0.0,
    anchor_voltage=0.0,
    constant_current_votes=0.0,
    constant_power_votes=0.0,
    # How likely the load is to hold its power, not its current, as the voltage falls.
    constant_power_share=PRIOR_CONSTANT_POWER_SHARE,
    # The end of the discharge, and the charge drawn since.
    end_state=0.0,
    low_readings=0.0,
    drawn_since_end=0.0,
    lowest_charge=0.0,
    # A bit code of the status and the fault, used to detect a change.
    last_status_code=0.0,
    branch_currents_a=[0.0] * BRANCHES,
)
SHARED = SHARED_FIELDS.dtype

_MIN_BLOCK_S = 1.0


@dataclass(slots=True)
class BatteryState:
    """A battery's stored state holds its particles, the scalars they share and its load history."""

    particles: Annotated[Floats, ArraySpec(BIAS + 1, "particles")]
    log_weights: Annotated[Floats, ArraySpec("particles")]
    weights: Annotated[Floats, ArraySpec("particles")]
    shared: Annotated[Floats, ArraySpec(SHARED_FIELDS)]
    load_blocks: HistoryIntervals
    load_cursor: HistoryCursor


class BatteryArrays(NamedTuple):
    """This tuple passes the arrays of a `BatteryState` to compiled code, without copying them."""

    cloud: ParticleCloud
    shared: Floats
    load_blocks: Floats32
    load_cursor: Floats


def scalars_by_name(shared: Floats) -> dict[str, float]:
    """Copy `BatteryState.shared` into a dict, which Python reads faster than a numpy record."""
    return dict(zip(SHARED_FIELDS.labels, shared.tolist(), strict=True))


def new_state(particles: int) -> BatteryState:
    """Return the state of a battery with no readings yet, whose charge is still unknown."""
    return BatteryState(
        np.zeros((BIAS + 1, particles)),
        np.full(particles, -math.log(particles)),
        np.full(particles, 1 / particles),
        SHARED_FIELDS.new(),
        *new_history(_MIN_BLOCK_S),
    )
