"""Defines the state that is stored for one battery between readings."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Floats32
from wearcast_models.filters.weights import ParticleCloud
from wearcast_models.kinds.battery.model import BRANCHES
from wearcast_models.prediction.load import new_history

# Rows of the particles. Resistance and drain are factors on the model's values; a drain above one
# means a smaller capacity. The bias is the mean of the slowly changing voltage error, given the
# other three.
CHARGE, RESISTANCE, DRAIN, BIAS = range(4)

# Values of `phase`.
IDLE, DISCHARGING, CHARGING = range(3)
# Values of `end_state`. `NEARLY_ENDED` means a voltage within the tolerance above the cutoff.
NOT_ENDED, NEARLY_ENDED, ENDED = range(3)

# The numbers that all particles share. They are stored as plain floats, in this order.
SHARED = np.dtype(
    [
        (name, float)
        for name in (
            # The last reading.
            "time",
            "voltage",
            "current_a",
            "usual_step_s",
            # The parts of its step that its current covers and does not cover.
            "observed_s",
            "unobserved_s",
            "temperature_factor",
            # The filter. `initialised_at` is NaN while the charge is unknown.
            "initialised_at",
            "needs_initialising",
            "mean_charge",
            "expected_v",
            "bias_variance",
            "evolution_gain",
            "throughput_since_ageing",
            # Outliers. The counts are of consecutive readings, and the share is a moving average.
            "voltage_outliers",
            "last_inlier_at",
            "current_outliers",
            "outlier_share",
            "is_mismatched",
            # An outage of the current: its length, the assumed current, and that current's
            # variance.
            "outage_s",
            "outage_current_a",
            "outage_variance",
            # The phase of use. `inflow` is a share of the capacity.
            "phase",
            "discharge_start",
            "inflow_s",
            "inflow",
            "rest_s",
            "longest_rest_s",
            # The reading with which the next vote on the type of load compares, and the votes.
            "anchor_current_a",
            "anchor_voltage",
            "constant_current_votes",
            "constant_power_votes",
            # How likely the load is to hold its power, not its current, as the voltage falls.
            "constant_power_share",
            # The end of the discharge, and the charge drawn since.
            "end_state",
            "low_readings",
            "drawn_since_end",
            "lowest_charge",
            # A bit code of the status and the fault, used to detect a change.
            "last_status_code",
        )
    ]
    + [("branch_currents_a", float, BRANCHES)]
)
_SCALAR_NAMES = (SHARED.names or ())[:-1]

# Motors and converters hold their power constant, and assuming so errs towards an early end.
PRIOR_CONSTANT_POWER_SHARE = 0.7

_MIN_BLOCK_S = 1.0


@dataclass(slots=True)
class BatteryState:
    """A battery's stored state holds its particles, the scalars they share and its load history."""

    # [variable, particle]
    particles: Floats
    log_weights: Floats
    weights: Floats
    # The fields of `SHARED`.
    shared: Floats
    # The load history of `prediction.load`.
    load_blocks: Floats32
    load_cursor: Floats


class BatteryArrays(NamedTuple):
    """This tuple passes the arrays of a `BatteryState` to compiled code, without copying them."""

    cloud: ParticleCloud
    shared: Floats
    load_blocks: Floats32
    load_cursor: Floats


def scalars_by_name(shared: Floats) -> dict[str, float]:
    """Return the scalar fields of `SHARED` as a dict, which Python reads faster than a record."""
    return dict(zip(_SCALAR_NAMES, shared.tolist(), strict=False))


def new_state(particles: int) -> BatteryState:
    """Return the state of a battery with no readings yet, whose charge is still unknown."""
    shared = np.zeros(1, SHARED)
    for name in ("time", "voltage", "initialised_at", "expected_v"):
        shared[name] = math.nan
    shared["temperature_factor"] = shared["evolution_gain"] = shared["needs_initialising"] = 1
    shared["constant_power_share"] = PRIOR_CONSTANT_POWER_SHARE
    return BatteryState(
        np.zeros((BIAS + 1, particles)),
        np.full(particles, -math.log(particles)),
        np.full(particles, 1 / particles),
        shared.view(float),
        *new_history(_MIN_BLOCK_S),
    )
