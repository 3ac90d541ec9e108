"""Connects the degradation tracker, forecast and fit to the engine's `Kind` API."""

from collections.abc import Sequence

from wearcast_models.arrays import Floats, Rows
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
from wearcast_models.kinds.degradation import forecast
from wearcast_models.kinds.degradation.model import DegradationModel
from wearcast_models.kinds.degradation.precedents import PrecedentRegressor
from wearcast_models.kinds.degradation.settings import DegradationSettings
from wearcast_models.kinds.degradation.simulator import simulate_fleet
from wearcast_models.kinds.degradation.tracking import DegradationTrack, DegradationTracker
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.randomness import Stream

_ALIASES = ("health indicator", "indicator", "crack length", "capacity", "wear", "measurement")


class Degradation(Kind[DegradationSettings, DegradationModel, Stateless, DegradationTrack]):
    """This kind forecasts when one indicator, such as a crack's length, reaches a threshold.

    Particle filters weigh several families of wear curves for each unit. A model fitted to past
    units is optional, and sharpens the priors.
    """

    inputs = (Input("value", low=-1e30, high=1e30, aliases=_ALIASES),)
    needs = (("value",),)
    time_units = ("s", "h", "d", "cycle")
    takes_replicates = True
    settings_type = DegradationSettings
    model_type = DegradationModel
    track_type = DegradationTrack
    health = signal = Quantity("value")

    def __init__(self, settings: DegradationSettings, model: DegradationModel | None) -> None:
        super().__init__(settings, model)
        if model and (settings.threshold - model.origin) * model.span <= 0:
            raise ModelError(
                f"the model's units start at {model.origin:.4g} and "
                f"{'rise' if model.span > 0 else 'fall'}, so they never reach "
                f"threshold={settings.threshold:g}. Correct the threshold, or fit again."
            )
        if model and settings.sign and settings.sign * model.span < 0:
            raise ModelError(
                f"the model's units are not {settings.direction}. Leave out `direction`."
            )
        self._tracker = DegradationTracker(settings, model)
        self._regressor = (
            PrecedentRegressor(model.precedents) if model and model.precedents else None
        )

    def start_track(self, stream: Stream) -> DegradationTrack:
        """Return the empty state of an asset that has had no readings of its wear indicator."""
        return DegradationTrack()

    def track(self, state: DegradationTrack, features: Rows, stream: Stream) -> int:
        """Filter an asset's wear indicator until its status changes or a forecast is due."""
        return self._tracker.track(state, features, stream)

    def estimate(self, state: DegradationTrack) -> Estimate:
        """Return an asset's status and filtered indicator, with the arrays for a forecast."""
        return self._tracker.estimate(state)

    def recalibrate_track(self, state: DegradationTrack) -> DegradationTrack:
        """Keep an asset's state after a sensor is recalibrated, but let its next value jump."""
        self._tracker.recalibrate(state)
        return state

    def predict(self, belief: Belief, stream: Stream) -> RulDistribution:
        """Return the distribution of the time until the indicator reaches its threshold."""
        return forecast.predict(belief, stream, self._regressor)

    def project(self, belief: Belief, ahead: Floats, stream: Stream) -> Floats:
        """Return quantiles of the indicator's future value, from sampled wear curves."""
        return forecast.project(belief, ahead, stream, self._regressor)

    @classmethod
    def fit(cls, histories: Sequence[History], settings: DegradationSettings) -> DegradationModel:
        """Fit priors on wear curves to past assets, and calibrate them if 3 or more have worn."""
        # Importing scipy's optimisers would add half a second to every run.
        from wearcast_models.kinds.degradation.calibration import fit_model

        return fit_model(histories, settings)

    @classmethod
    def simulate(cls, count: int, seed: int) -> Simulation:
        """Simulate `count` wearing parts, with the settings and the model to monitor them."""
        return simulate_fleet(count, seed)
