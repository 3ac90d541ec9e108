"""Connects the PV filter, predictor, fit and simulator to the engine's `Kind` interface."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.kind import (
    FAN_LEVELS,
    UNCHANGED,
    Belief,
    Estimate,
    History,
    Input,
    Kind,
    ModelError,
    Quantity,
    Simulation,
)
from wearcast_models.kinds.pv import corrosion, performance, predictor, tracker
from wearcast_models.kinds.pv.fit import fit_model
from wearcast_models.kinds.pv.performance import LossConditioner
from wearcast_models.kinds.pv.settings import PvModel, PvSettings
from wearcast_models.kinds.pv.simulator import simulate_fleet
from wearcast_models.kinds.pv.tracker import ModuleTracker
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.randomness import Stream, generator
from wearcast_models.settings import DAY_S, YEAR_S

# A curve cannot be extrapolated far beyond the time over which it was observed.
_HORIZON_IN_AGES = 10
_HORIZON_S = 50 * YEAR_S
# This lies just past `p05`, so that a horizon which ends here still includes that quantile.
_LOWER_BOUND_QUANTILE = 0.051
# A smaller loss may be the settling of the first days.
_CLEAR_SHARE_OF_THRESHOLD = 0.1
# Snow seldom outlasts a week of sun, and a winter seldom goes four months without any.
_LOW_DAYS_FOR_A_FAULT, _MAX_SUNLESS_S = 7, 120 * DAY_S
_DEGRADING_SHARE_OF_THRESHOLD = 0.25


@dataclass(slots=True)
class ModuleState:
    """Holds the tracking state of one PV module: its filter, its estimated loss and its flags."""

    tracker: ModuleTracker
    # The age at the last feature row, which may have had no loss to apply.
    age: float = 0.0
    # Consecutive sunny days with low output.
    low_days: int = 0
    loss: float = 0.0
    loss_std: float = 0.0
    has_failed: bool = False
    has_low_output: bool = False
    # Sunny days seen since the reference was reset. They give the progress while `learning`.
    sunny_days: int = 0


class Pv(Kind[PvSettings, PvModel, LossConditioner, ModuleState]):
    """Tracks the power loss of PV modules or systems, and forecasts when it reaches a threshold.

    The readings may be the loss itself, the peak power from flash tests, or field telemetry of
    power, irradiance and temperature. A model is optional.
    """

    inputs = (
        Input("power_loss", low=-1.0, high=1.25, watched=False, aliases=("loss", "degradation")),
        Input("pmax", low=0.0, watched=False, aliases=("Pmpp", "Pmp", "maximum power")),
        Input("power", watched=False, aliases=("dc power", "Pdc", "ac power", "Pac", "iacp", "P")),
        Input(
            "irradiance",
            "W/m²",
            low=-100.0,
            high=2000.0,
            stuck_after=3 * DAY_S,
            watched=False,
            aliases=("poa", "poa irradiance", "poa global", "Gpoa", "poay", "G"),
        ),
        Input(
            "module_temperature",
            "°C",
            low=-70.0,
            high=130.0,
            stuck_after=3 * DAY_S,
            watched=False,
            aliases=("module temp", "Tmod", "temp module", "modt", "cell temperature", "Tcell"),
        ),
    )
    needs = (("power_loss",), ("pmax",), ("power", "irradiance", "module_temperature"))
    time_units = ("s", "h", "d", "cycle")
    takes_replicates = True
    settings_type = PvSettings
    model_type = PvModel
    condition_type = LossConditioner
    track_type = ModuleState
    health = Quantity("power_loss")
    signal = Quantity("power_loss")

    def __init__(self, settings: PvSettings, model: PvModel | None) -> None:
        super().__init__(settings, model)
        if model and model.is_in_cycles != (settings.time_unit == "cycle"):
            raise ModelError(
                "the model and the readings must both count time, or both cycles. "
                "Check `time_unit`, or fit the model again."
            )

    def state_layout(self) -> str:
        """Name the type of filter, ensemble or particles, which a stored state must match."""
        return "ensemble" if self.settings.filter == "enkf" else "particles"

    def start_condition(self, asset: str, *, replaced: bool) -> LossConditioner:
        """Return a PV module's empty state for the condition stage.

        Its age starts at `initial_age`, or at 0 if the module is a replacement.
        """
        return performance.new_conditioner(0.0 if replaced else self.settings.initial_age)

    def condition(self, state: LossConditioner, readings: Rows) -> Rows:
        """Turn readings into rows of age and power loss: one per test, or per day in the field."""
        return performance.to_features(state, self.settings.temperature_coefficient, readings)

    def recalibrate_condition(self, state: LossConditioner) -> None:
        """Forget the reference power, which means no loss, after a sensor is adjusted.

        The next readings set a new one, such that the loss continues from its last value.
        """
        performance.recalibrate(state)

    def recalibrate_track(self, state: ModuleState) -> ModuleState:
        """Keep a PV module's filter through a sensor recalibration, so its loss still counts."""
        # Keep the state: the new reference continues from the loss seen so far.
        return state

    def start_track(self, stream: Stream) -> ModuleState:
        """Return the empty filter state of a PV module that has had no readings."""
        return ModuleState(tracker.new_tracker())

    def track(self, state: ModuleState, features: Rows, stream: Stream) -> int:
        """Update a PV module's filter with rows of age and power loss.

        Stop after a row at which failure or low output begins or ends, and return its index.
        Otherwise return `UNCHANGED`.
        """
        features = performance.FEATURE_FIELDS.pad(features)
        for index in range(len(features)):
            _, state.age, loss, source, low_days, sunny_days = features[index].tolist()
            state.sunny_days = int(sunny_days)
            if state.tracker.source == performance.NO_SOURCE:
                state.tracker.first_age = state.age
            if state.tracker.source != source:
                state.tracker.source, state.tracker.refilter_at = int(source), 0.0
            before = state.has_failed, state.has_low_output
            state.low_days = int(low_days)
            state.has_low_output = low_days >= _LOW_DAYS_FOR_A_FAULT
            if not math.isnan(loss):
                tracker.apply_reading(
                    state.tracker, state.age, loss, self.settings, self.model, stream
                )
                self._update_failure(state)
            if before != (state.has_failed, state.has_low_output):
                return index
        return UNCHANGED

    def estimate(self, state: ModuleState) -> Estimate:
        """Return the module's power loss and status, with any low-output or sensor fault."""
        track, threshold = state.tracker, self.settings.threshold
        estimate = Estimate("failed" if state.has_failed else "learning", failure_level=threshold)
        if state.has_low_output:
            estimate.fault = (
                f"Output has been at least 30% under its usual level on {state.low_days} sunny "
                "days in a row. Check for snow, a tripped inverter or a lost string."
            )
        if track.replicates:
            estimate.health, estimate.health_std = state.loss, state.loss_std
            estimate.measured = track.measured
        sun = f"{performance.MIN_IRRADIANCE:g} W/m² or more and a positive power"
        if (
            track.source == performance.FIELD
            and state.age - track.age > _MAX_SUNLESS_S
            and track.readings
        ):
            estimate.sensor_causes = ("no_steady_output",)
            estimate.sensor_fault = (
                "Ageing is not being tracked: for four months no day has had a steady output with "
                f"{sun}. Check the irradiance sensor, its unit and the meter."
            )
        if not track.readings:
            if track.source == performance.FIELD:
                days = performance.REFERENCE_DAYS + 1
                estimate.progress = min(state.sunny_days / days, 0.99)
                estimate.waiting_for = f"{days} days with {sun}"
            else:
                estimate.progress, estimate.waiting_for = 0.5, "a second test, at a later time"
            return estimate
        weights, expected = np.exp(track.log_weights), np.empty(track.log_weights.size)
        corrosion.observe(track.members, expected, tracker.season_at(track.age))
        estimate.expected = float(weights @ expected)
        if not state.has_failed:
            is_worn = state.loss - state.loss_std > _DEGRADING_SHARE_OF_THRESHOLD * threshold
            estimate.status = "degrading" if is_worn else "healthy"
            estimate.belief = {
                "members": track.members[: corrosion.LAB_VARIABLES].copy(),
                "weights": weights,
                "ages": np.array([track.age, state.age]),
                "wanders": track.wanders.copy(),
                "is_ageing": np.array([float(self._has_evidence_of_ageing(state))]),
            }
        return estimate

    def predict(self, belief: Belief, stream: Stream) -> RulDistribution:
        """Return the distribution of the time until the power loss reaches the threshold."""
        members_age, age = belief["ages"].tolist()
        times, weights = predictor.failure_times(
            belief["members"],
            belief["weights"],
            belief["wanders"],
            members_age,
            self.settings.threshold,
            generator(stream),
        )
        time_scale = max(age, self.model.median_life) if self.model else age
        horizon = min(_HORIZON_IN_AGES * time_scale, _HORIZON_S)
        times -= age - members_age
        if not belief["is_ageing"][0]:
            # The readings give only a lower bound on life, so the horizon ends just past it.
            bound = np.quantile(
                times, _LOWER_BOUND_QUANTILE, weights=weights, method="inverted_cdf"
            )
            # The horizon must still cover the window of the `rul_low` alarm.
            horizon = min(horizon, max(float(bound), self.settings.rul_window or 0.1 * age))
        return RulDistribution.from_samples(times, horizon, weights)

    def project(self, belief: Belief, ahead: Floats, stream: Stream) -> Floats:
        """Return quantiles of a PV module's future power loss, from the filter's samples.

        `ahead` is in ticks from now. The result has shape [quantile, time].
        """
        members_age, age = belief["ages"].tolist()
        steps = np.log((age + ahead) / members_age)
        ensemble = belief["members"], belief["weights"], belief["wanders"]
        return predictor.loss_quantiles(*ensemble, steps, FAN_LEVELS, generator(stream))

    @classmethod
    def fit(cls, histories: Sequence[History], settings: PvSettings) -> PvModel:
        """Fit a population model of power loss to the histories of past modules."""
        return fit_model(histories, settings)

    @classmethod
    def simulate(cls, count: int, seed: int) -> Simulation:
        """Simulate flash tests of `count` modules under damp heat, until each has failed."""
        return simulate_fleet(count, seed)

    def _has_evidence_of_ageing(self, state: ModuleState) -> bool:
        """Return whether there are grounds to forecast a failure date.

        The grounds are a trend, a clear loss, or a model whose median life the module has not
        reached.
        """
        if state.tracker.has_trend or (self.model and state.age < self.model.median_life):
            return True
        return state.loss - 2 * state.loss_std > _CLEAR_SHARE_OF_THRESHOLD * self.settings.threshold

    def _update_failure(self, state: ModuleState) -> None:
        """Update the estimated loss, and set or clear `has_failed` with hysteresis."""
        track, threshold = state.tracker, self.settings.threshold
        state.loss, state.loss_std = (
            corrosion.loss_moments(track.members, track.log_weights)
            if track.readings
            else (track.measured, 0.0)
        )
        if state.has_failed:
            state.has_failed = max(state.loss + 2 * state.loss_std, track.measured) >= threshold
        else:
            state.has_failed = state.loss >= threshold
