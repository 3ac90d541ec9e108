"""Connects the fuel cell filter, predictor, fit and simulator to the engine's `Kind` interface."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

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
    Quantity,
    Simulation,
    Stateless,
)
from wearcast_models.kinds.fuel_cell import baseline, physics, predictor
from wearcast_models.kinds.fuel_cell import filter as tracking
from wearcast_models.kinds.fuel_cell.fit import fit_model
from wearcast_models.kinds.fuel_cell.physics import StackCurve
from wearcast_models.kinds.fuel_cell.settings import FuelCellModel, FuelCellSettings, Noise
from wearcast_models.kinds.fuel_cell.simulator import simulate_fleet
from wearcast_models.kinds.fuel_cell.state import (
    AGEING,
    REVERSIBLE,
    StackTracker,
    new_tracker,
    reset_ageing_variance,
)
from wearcast_models.prediction import iform
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.randomness import Stream, generator
from wearcast_models.settings import YEAR_S

# A rate cannot be extrapolated far beyond the time over which it was observed.
_HORIZON_S = 20 * YEAR_S
_HORIZON_IN_TIMES_WATCHED = 50
_DEGRADING_SHARE_OF_LIFE = 0.25
# At a constant load, a discharging battery loses more than this fraction of its voltage.
_MAX_DRIFT = 0.08


type _StoredBaseline = Annotated[Floats, baseline.BASELINE_SPEC]


@dataclass(slots=True)
class StackState:
    """Holds one fuel cell stack's stored state: its filter, and any voltage curve it learned."""

    tracker: StackTracker
    # Without a model, `baseline` holds the sums for learning the curve until `curve` replaces it.
    baseline: _StoredBaseline | None = None
    curve: StackCurve | None = None


class FuelCell(Kind[FuelCellSettings, FuelCellModel, Stateless, StackState]):
    """Tracks the ageing of PEM fuel cell stacks from voltage and current, and forecasts their RUL.

    The health indicator is α, the relative growth of the stack's resistance. Without a model, each
    stack's polarization curve is learned from its first day under load.
    """

    inputs = (
        Input(
            "voltage",
            "V",
            low=-1.0,
            high=2000.0,
            aliases=("Utot", "Ustack", "stack voltage", "Vstack", "Vst", "U", "V"),
        ),
        Input(
            "current",
            "A",
            low=-10.0,
            high=5000.0,
            aliases=("I", "stack current", "Istack", "Ist", "load current"),
        ),
        Input(
            "temperature",
            "°C",
            low=-50.0,
            high=250.0,
            watched=False,
            aliases=("stack temperature", "Tstack", "TinWAT", "ToutWAT", "coolant temperature"),
        ),
    )
    needs = (("voltage", "current"),)
    fits_without_time = True
    settings_type = FuelCellSettings
    model_type = FuelCellModel
    track_type = StackState
    health = Quantity("ageing")
    signal = Quantity("voltage", "V")

    def __init__(self, settings: FuelCellSettings, model: FuelCellModel | None) -> None:
        super().__init__(settings, model)
        self._constants = tracking.filter_constants(settings, model.noise if model else Noise())
        self._curve = (
            physics.stack_curve(model.curve, settings.cells or model.cells) if model else None
        )

    def state_layout(self) -> str:
        """Return text that identifies the fitted voltage curve, which a stored state must match.

        Without a model the text is constant, since each stack learns and stores its own curve.
        """
        if self._curve is None:
            return "own curve"
        # The last three fields, the temperature and the range, may change without voiding a state.
        return "curve " + " ".join(f"{value:.4g}" for value in self._curve[:-3])

    def start_track(self, stream: Stream) -> StackState:
        """Return a new stack's state. Without a model, it starts by learning its voltage curve."""
        return StackState(new_tracker(), None if self.model else baseline.BASELINE_SPEC.new())

    def track(self, state: StackState, features: Rows, stream: Stream) -> int:
        """Kalman-filter a stack's readings, after learning its voltage curve if it has none."""
        if state.baseline is not None:
            last = baseline.add_readings(state.baseline, features)
            if last != UNCHANGED:
                state.curve = baseline.learn_curve(state.baseline, self.settings.cells)
                state.baseline = None
            return last
        tracker, curve = state.tracker, self._curve_of(state)
        last = tracking.track_rows(
            tracker.mean, tracker.covariance, tracker.memory, curve, self._constants, features
        )
        uses_steady_state = self.settings.initial_covariance == "riccati" and last != UNCHANGED
        if (
            uses_steady_state
            and tracker.scalars["readings"] == 1
            and tracker.scalars["watched_s"] == 0
        ):
            tracking.set_steady_state_covariance(tracker, self._constants)
        return last

    def estimate(self, state: StackState) -> Estimate:
        """Return a stack's ageing and status, with the arrays for a forecast when one can be made.

        It reports a fault if the load has been outside the voltage curve's range for about a day.
        """
        tracker, scalars = state.tracker, state.tracker.scalars
        fault = self._off_curve_message(state) if scalars["is_off_curve"] else None
        if scalars["readings"] < 2:
            return self._with_progress(state, Estimate("learning", fault=fault))
        ageing, end = float(tracker.mean[AGEING]), scalars["end_ageing"]
        estimate = Estimate(
            "learning",
            ageing,
            math.sqrt(max(tracker.covariance[AGEING, AGEING], 0)),
            fault=fault,
            measured=scalars["measured_v"],
            expected=scalars["expected_v"],
            failure_level=end,
        )
        if scalars["has_failed"]:
            estimate.status = "failed"
        elif scalars["watched_s"] >= tracking.LEARNING_S:
            fresh = min(scalars["initial_ageing"], 0.0)
            is_worn = ageing - fresh > _DEGRADING_SHARE_OF_LIFE * (end - fresh)
            estimate.status = "degrading" if is_worn else "healthy"
            estimate.belief = self._belief(state)
        else:
            return self._with_progress(state, estimate)
        return estimate

    def recalibrate_track(self, state: StackState) -> StackState | None:
        """Let the next readings set a stack's ageing anew, after a sensor is recalibrated.

        Return None, to start afresh, if the stack is still learning its voltage curve.
        """
        # Keep the state. After a fresh start, the limit would be set as if the worn stack were new.
        reset_ageing_variance(state.tracker)
        return state if state.baseline is None else None

    def predict(self, belief: Belief, stream: Stream) -> RulDistribution:
        """Return a stack's RUL distribution, by the inverse first-order reliability method."""
        forecast_inputs = _forecast_inputs_of(belief)
        horizon_s = min(_HORIZON_S, _HORIZON_IN_TIMES_WATCHED * forecast_inputs.watched_s)
        times = predictor.failure_times(
            belief["mean"],
            belief["covariance"],
            forecast_inputs,
            iform.RELIABILITY_INDICES,
            horizon_s,
        )
        return iform.to_distribution(times, horizon_s)

    def project(self, belief: Belief, ahead: Floats, stream: Stream) -> Floats:
        """Return quantiles of the stack's future ageing α, from random draws."""
        draws = predictor.sample_ageing(
            belief["mean"],
            belief["covariance"],
            _forecast_inputs_of(belief),
            ahead,
            generator(stream),
        )
        return np.quantile(draws, FAN_LEVELS, axis=0)

    @classmethod
    def resembles(cls, rows: Rows) -> bool:
        """Return whether raw readings look like a fuel cell's rather than a battery's.

        A stack is never charged, and its voltage at a given current hardly changes with time.
        """
        rows = rows[~np.isnan(rows[:, 1] + rows[:, 2])]
        if not len(rows) or rows[:, 2].min() < -0.02 * rows[:, 2].max():
            return False
        loaded = rows[rows[:, 2] > 0]
        if np.isnan(rows[:, 0]).all() or not len(loaded):
            return len(loaded) > 0
        usual_a = np.quantile(loaded[:, 2], 0.5, method="lower")
        low_v, high_v = np.quantile(loaded[abs(loaded[:, 2] / usual_a - 1) < 0.05, 1], (0.02, 0.98))
        return bool(low_v > (1 - _MAX_DRIFT) * high_v)

    @classmethod
    def fit(cls, histories: Sequence[History], settings: FuelCellSettings) -> FuelCellModel:
        """Fit a stack's voltage curve and process noise to current sweeps or long histories."""
        return fit_model(histories, settings)

    @classmethod
    def simulate(cls, count: int, seed: int) -> Simulation:
        """Simulate `count` stationary fuel cell stacks until they fail."""
        return simulate_fleet(count, seed)

    def _with_progress(self, state: StackState, estimate: Estimate) -> Estimate:
        """Fill in `progress` and `waiting_for` on a learning estimate, and return it."""
        curve_s = 0.0 if self.model else baseline.SPAN_S
        if state.baseline is not None:
            done_s = baseline.loaded_s(state.baseline)
            estimate.waiting_for = "a day under load, with a positive voltage and current"
        else:
            done_s, curve = curve_s + state.tracker.scalars["watched_s"], self._curve_of(state)
            loads = f"{curve.lowest_a:.3g} to {curve.highest_a:.3g} A"
            estimate.waiting_for = f"12 hours of readings at a load of {loads}"
        estimate.progress = min(done_s / (curve_s + tracking.LEARNING_S), 0.99)
        return estimate

    def _curve_of(self, state: StackState) -> StackCurve:
        curve = self._curve if state.curve is None else state.curve
        assert curve is not None
        return curve

    def _belief(self, state: StackState) -> Belief:
        mean, scalars = state.tracker.mean.copy(), state.tracker.scalars
        reversible_time_s = self._constants.reversible_time_s
        # Failure is judged on the sustained loss, so the forecast starts from that too.
        mean[REVERSIBLE] = scalars["sustained_loss"]
        forecast_inputs = predictor.StackForecastInputs(
            scalars["end_ageing"],
            self._constants.rate_wander,
            scalars["watched_s"] + reversible_time_s,
            math.sqrt(scalars["downside_variance"]) / -scalars["slope"],
            reversible_time_s,
        )
        covariance = state.tracker.covariance.copy()
        return {"mean": mean, "covariance": covariance, "outlook": np.array(forecast_inputs)}

    def _off_curve_message(self, state: StackState) -> str:
        curve = self._curve_of(state)
        return (
            f"Ageing is not being tracked: for a day the load has been outside the "
            f"{curve.lowest_a:.3g} to {curve.highest_a:.3g} A for which the stack's "
            "curve is known. Run `wearcast fit` on a polarization curve that covers this load."
        )


def _forecast_inputs_of(belief: Belief) -> predictor.StackForecastInputs:
    return predictor.StackForecastInputs(*belief["outlook"].tolist())
