"""Connects the battery's particle filter and its end-of-discharge forecast to the engine."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from wearcast_models.arrays import Flags, Floats, Ints, Rows
from wearcast_models.filters.moments import mean_and_covariance
from wearcast_models.kind import (
    Belief,
    Estimate,
    History,
    Input,
    Kind,
    ModelError,
    Quantity,
    Simulation,
    Stateless,
)
from wearcast_models.kinds.battery.cell_tables import OPEN_CIRCUIT, build_cell_tables
from wearcast_models.kinds.battery.forecast import Forecaster
from wearcast_models.kinds.battery.model import BatteryModel
from wearcast_models.kinds.battery.settings import BatterySettings
from wearcast_models.kinds.battery.simulator import simulate_fleet
from wearcast_models.kinds.battery.state import (
    CHARGE,
    CHARGING,
    DISCHARGING,
    BatteryState,
    new_state,
    scalars_by_name,
)
from wearcast_models.kinds.battery.tracking import pin_state, track, track_many
from wearcast_models.pins import Pin
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.randomness import Stream

_MIN_VOLTAGE_FALL = 0.1
_MISMATCH_MESSAGE = (
    "The voltage has not matched the model for minutes, so nothing is forecast. Check the battery, "
    "the units and the sign of the current, and that the model was fitted to this type of battery."
)


class Battery(Kind[BatterySettings, BatteryModel, Stateless, BatteryState]):
    """This kind tracks a Li-ion battery's state of charge and forecasts the end of its discharge.

    The kind needs a `BatteryModel`, which `fit` makes from full discharges. Current is positive
    while discharging.
    """

    inputs = (
        Input(
            "voltage",
            "V",
            low=0.01,
            high=5000,
            aliases=(
                "volts",
                "cell voltage",
                "battery voltage",
                "voltage measured",
                "ecell",
                "v",
                "u",
            ),
        ),
        Input(
            "current",
            "A",
            low=-20_000,
            high=20_000,
            aliases=("amps", "cell current", "battery current", "current measured", "i"),
        ),
        Input(
            "temperature",
            "°C",
            low=-60,
            high=150,
            max_step=15,
            watched=False,
            aliases=("battery temp degc", "cell temperature", "temperature measured", "temp"),
        ),
    )
    needs = (("voltage", "current"),)
    status_words: ClassVar = {
        "healthy": "not discharging",
        "degrading": "discharging",
        "failed": "empty",
    }
    settings_type = BatterySettings
    model_type = BatteryModel
    track_type = BatteryState
    health = Quantity("state_of_charge")
    signal = Quantity("voltage", "V")

    def __init__(self, settings: BatterySettings, model: BatteryModel | None) -> None:
        if model is None:
            raise ModelError(
                "a battery needs a model of its cell. Make one from a full discharge with "
                "`wearcast fit DISCHARGE.csv --kind battery --out cell.json`, then add "
                "`--model cell.json`."
            )
        super().__init__(settings, model)
        self._form = model.circuit.form
        if "circuit" in settings.model_fields_set and settings.circuit != self._form:
            raise ModelError(
                f"the model has the {self._form} circuit. For circuit = {settings.circuit}, make "
                "another with `wearcast fit`."
            )
        self._cell = build_cell_tables(model, settings)
        if self._cell.constants["cutoff_v"][0] >= self._cell.curves[:, OPEN_CIRCUIT].max():
            raise ModelError(
                "cutoff_voltage is above the voltage of the model's cell when full. Give it for "
                "the same cell or pack as the model."
            )
        self._forecaster = Forecaster(self._cell, model, settings)

    def state_layout(self) -> str:
        """Name the type of the cell's equivalent circuit, which a stored state must match."""
        # The particles are factors on the model, so they carry over to a new fit of the same cell.
        return f"{self._form} circuit"

    def start_track(self, stream: Stream) -> BatteryState:
        """Return an empty particle filter for a battery whose charge is still unknown."""
        return new_state(self.settings.particles)

    def track(self, state: BatteryState, features: Rows, stream: Stream) -> int:
        """Update the particle filter with readings, stopping at a change of status or fault.

        Return the index of the row that made the change, or `UNCHANGED`.
        """
        return track(self._cell, state, features, stream)

    def pin_track(self, state: BatteryState, stream: Stream) -> Pin:
        """Return pointers to a battery's arrays, so that one compiled call can filter many."""
        return pin_state(state, stream)

    def track_many(self, pins: Ints, features: Rows, bounds: Ints) -> Flags:
        """Filter many batteries in one compiled call, and flag those that are done.

        The others are left unchanged, for `track` to process.
        """
        return track_many(self._cell, pins, features, bounds)

    def estimate(self, state: BatteryState) -> Estimate:
        """Return the battery's state of charge, its status and any mismatch with the model."""
        shared = scalars_by_name(state.shared)
        estimate = Estimate(
            "learning",
            fault=_MISMATCH_MESSAGE if shared["is_mismatched"] else None,
            measured=shared["voltage"],
            expected=shared["expected_v"],
            failure_level=self.settings.end_charge,
        )
        if math.isnan(shared["initialised_at"]):
            estimate.progress, estimate.waiting_for = 0.0, "a reading with both voltage and current"
        else:
            mean, covariance = mean_and_covariance(state.particles[: CHARGE + 1], state.weights)
            estimate.status = "degrading" if shared["phase"] == DISCHARGING else "healthy"
            estimate.health = min(max(mean.item(), 0.0), 1.0)
            estimate.health_std = math.sqrt(covariance.item())
            # Only outliers have followed the initial voltage, which may itself be the outlier.
            is_disputed = (
                shared["voltage_outliers"] and shared["last_inlier_at"] == shared["initialised_at"]
            )
            is_unknown = is_disputed or shared["is_mismatched"]
            if not (is_unknown or shared["end_state"] or shared["phase"] == CHARGING):
                estimate.belief = self._forecaster.belief(state)
        if estimate.belief:
            estimate.failure_level = self._forecaster.failure_level(estimate.belief)
        if shared["end_state"]:
            estimate.status = "failed"
            if estimate.health is None:
                estimate.health = estimate.health_std = 0.0
        return estimate

    def predict(self, belief: Belief, stream: Stream) -> RulDistribution:
        """Return the distribution of the time to the end of discharge, in seconds."""
        return self._forecaster.predict(belief, stream)

    def project(self, belief: Belief, ahead: Floats, stream: Stream) -> Floats:
        """Return quantiles of the future state of charge, from simulated discharges.

        `ahead` is in seconds from now. The result has shape [quantile, time].
        """
        return self._forecaster.project(belief, ahead, stream)

    @classmethod
    def resembles(cls, rows: Rows) -> bool:
        """Return whether the readings look like a battery's.

        They do if the current flows both ways, or if the voltage varies by over 10% among readings
        near the median current.
        """
        voltages, currents_a = rows[~np.isnan(rows[:, 0] + rows[:, 1] + rows[:, 2]), 1:3].T
        if not currents_a.any():
            return False
        largest_a = np.abs(currents_a).max()
        if min(currents_a.max(), -currents_a.min()) > 0.05 * largest_a:
            return True
        usual_a = np.quantile(
            currents_a[np.abs(currents_a) > 0.05 * largest_a], 0.5, method="lower"
        )
        low_v, high_v = np.quantile(voltages[np.abs(currents_a / usual_a - 1) < 0.2], (0.02, 0.98))
        return bool(low_v < (1 - _MIN_VOLTAGE_FALL) * high_v)

    @classmethod
    def fit(cls, histories: Sequence[History], settings: BatterySettings) -> BatteryModel:
        """Fit an equivalent circuit, with its cutoff voltage and noise, to past discharges."""
        # Imported here, so that watching a battery does not wait for scipy's optimisers to load.
        from wearcast_models.kinds.battery.fit import fit_model

        return fit_model(histories, settings)

    @classmethod
    def simulate(cls, count: int, seed: int) -> Simulation:
        """Simulate `count` batteries, each through one discharge to its cutoff voltage."""
        return simulate_fleet(count, seed)
