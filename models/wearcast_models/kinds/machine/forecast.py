"""Turns the running means of a machine's sensors into its RUL, its health and its anomalies.

Each of several neural networks gives quantiles of the RUL. They are averaged on a log scale, and
widened if the model saw few failures or if a sensor is anomalous.
"""

import math
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kind import FAN_LEVELS, ModelError
from wearcast_models.kinds.machine import network, patterns
from wearcast_models.kinds.machine.levels import FAST, MEMORY_SHARES, SMOOTH, LevelSnapshots
from wearcast_models.kinds.machine.settings import MachineModel
from wearcast_models.prediction.distribution import EDGE_LEVELS, RulDistribution

# Health is 1 while this fraction of a usual life is sure to be left. Wear seldom shows any earlier.
_FULL_HEALTH_SHARE = 0.5
# Past machines say nothing of times beyond this many usual lives.
_HORIZON_IN_LIVES, _MIN_RUL_IN_LIVES = 10, 1e-6
# If more than this fraction of the sensors are anomalous, it is no sensor glitch and all are kept.
_MAX_ANOMALOUS_SHARE = 0.34
# This logistic spread is added when any sensor is anomalous. It is a factor of three either way.
_ANOMALY_SPREAD = 0.35
# Drivers, the sensors that show the most wear, are reported once a sensor has moved by this many
# times its noise, up to this many of them.
_MIN_DRIVER_CHANGE_IN_NOISES, _MAX_DRIVERS = 1.0, 5

_QUANTILE_LEVELS = np.array([1e-4, *EDGE_LEVELS[1:-1], 1 - 1e-4])
_LOG_ODDS, _MEDIAN_INDEX = network.logit(_QUANTILE_LEVELS), _QUANTILE_LEVELS.size // 2
_QUANTILE_WEIGHTS = np.gradient(_QUANTILE_LEVELS) / np.gradient(_QUANTILE_LEVELS).sum()


class MachineAssessment(NamedTuple):
    """Holds a machine's RUL quantiles, its amount of wear, and the sensors that show it most."""

    # The RUL in ticks at each of `_QUANTILE_LEVELS`.
    rul_quantiles: Floats
    # The fast and the smooth score on the first wear pattern, in units of a reading's noise.
    fast_wear: float
    smooth_wear: float
    # The sensors that show the most wear, each with its fraction of the evidence.
    drivers: dict[str, float]


class MachineForecaster:
    """Applies a fitted model to the running means of a machine's sensors, to forecast its RUL.

    Any `snapshots` passed to it must hold those means at just one moment. It raises `ModelError` on
    creation if the shapes of the model's arrays do not match.
    """

    def __init__(self, model: MachineModel) -> None:
        self._model = model
        self.names = [sensor.name for sensor in model.sensors]
        self.patterns = patterns.make_patterns(
            np.array([sensor.noise for sensor in model.sensors]),
            np.array([sensor.loadings for sensor in model.sensors]),
        )
        self._max_unexplained = np.array([sensor.most_unexplained for sensor in model.sensors])
        stretches = np.where(_LOG_ODDS < 0, model.short_stretch, model.long_stretch)
        self._log_survivals = network.log_expit(-stretches * _LOG_ODDS)
        try:
            self._ranges = np.array(model.feature_ranges)
            depths = zip(*model.networks, strict=True)
            self._layers = [np.array([layer.weights for layer in depth]) for depth in depths]
            # A trial run finds any arrays whose shapes do not match.
            ones = np.ones((1, 1 + MEMORY_SHARES.size, len(self.names)))
            self.assess(LevelSnapshots(np.ones(1), ones, ones[:, 0]), [], 0.0)
        except (ValueError, IndexError) as error:
            raise ModelError("the model's parts do not fit together. Fit it again.") from error

    def find_anomalous_sensors(self, snapshots: LevelSnapshots, margin: float) -> list[int]:
        """Return the indices of sensors that changed as no past machine's did, the worst first.

        A sensor is anomalous if the change that wear does not explain exceeds `margin` times the
        limit that the model learned for it. Each one found is left out before the next is judged,
        since it distorts the wear.
        """
        anomalous, snapshots = list[int](), snapshots._replace(counts=snapshots.counts.copy())
        while True:
            scores = patterns.pattern_scores(self.patterns, snapshots)
            unexplained = patterns.unexplained_changes(self.patterns, snapshots, scores)
            excess = np.abs(unexplained[0]) / self._max_unexplained
            if not excess.max() > margin:
                return anomalous
            anomalous.append(int(excess.argmax()))
            snapshots.counts[0, anomalous[-1]] = 0

    def assess(
        self, snapshots: LevelSnapshots, anomalous: list[int], elapsed: float
    ) -> MachineAssessment:
        """Forecast a machine's RUL from its sensors' running means, with its wear so far.

        The last usable reading was `elapsed` ticks ago. `anomalous` holds the indices of sensors
        that changed as no past machine's did. They widen the forecast, and are left out unless they
        are more than about a third of those that report.
        """
        model = self._model
        if 0 < len(anomalous) <= _MAX_ANOMALOUS_SHARE * np.count_nonzero(snapshots.counts):
            is_trusted = ~np.isin(range(len(self.names)), anomalous)
            snapshots = snapshots._replace(counts=snapshots.counts * is_trusted)
        scores = patterns.pattern_scores(self.patterns, snapshots)
        low, high, mean, std = self._ranges
        features = patterns.network_features(self.patterns, snapshots, scores, model.usual_life)
        outputs = network.forward(self._layers, (features.clip(low, high)[None] - mean) / std)[-1]
        # Each network gives a row of quantiles, given that the machine has survived `elapsed`.
        log_alive = network.log_survival(outputs, elapsed / model.usual_life)
        quantiles = (
            network.rul_at(outputs, log_alive + self._log_survivals) * model.usual_life - elapsed
        )
        logs = np.log(np.maximum(quantiles, _MIN_RUL_IN_LIVES * model.usual_life))
        median = logs[:, _MEDIAN_INDEX].mean()
        added = math.hypot(model.added_spread, bool(anomalous) * _ANOMALY_SPREAD) * _LOG_ODDS
        quantiles = np.exp(
            median + np.sign(_LOG_ODDS) * np.hypot(logs.mean(axis=0) - median, added)
        )
        wear = scores[0, [FAST, SMOOTH], 0].tolist()
        return MachineAssessment(quantiles, wear[0], wear[1], self._drivers(snapshots, scores))

    def distribution(self, quantiles: Floats) -> RulDistribution:
        """Return the RUL distribution for the quantiles from `assess`, cut off at the horizon."""
        horizon = _HORIZON_IN_LIVES * self._model.usual_life
        cumulative = np.concatenate(([0.0], _QUANTILE_LEVELS[1:-1], [1.0]))
        cumulative = np.minimum(cumulative, np.interp(horizon, quantiles, cumulative))
        return RulDistribution.from_cdf(np.minimum(quantiles, horizon), cumulative)

    def health(self, quantiles: Floats) -> tuple[float, float]:
        """Return the mean and standard deviation of the health index, from RUL quantiles.

        The index is the RUL over half the past machines' median life, capped at 1.
        """
        healths = self._to_health(quantiles)
        mean = float(_QUANTILE_WEIGHTS @ healths)
        return mean, math.sqrt(_QUANTILE_WEIGHTS @ (healths - mean) ** 2)

    def health_fan(self, quantiles: Floats, ahead: Floats) -> Floats:
        """Return quantiles of a machine's health index `ahead` ticks from now, as [quantile, time].

        `quantiles` holds the RUL quantiles from `assess`. The result has a row for each probability
        in `FAN_LEVELS`.
        """
        return self._to_health(np.interp(FAN_LEVELS, _QUANTILE_LEVELS, quantiles)[:, None] - ahead)

    def _to_health(self, rul: Floats) -> Floats:
        return np.clip(rul / (_FULL_HEALTH_SHARE * self._model.usual_life), 0, 1)

    def _drivers(self, snapshots: LevelSnapshots, scores: Floats) -> dict[str, float]:
        """Return the leading sensors' fractions of the change that lies along the wear patterns."""
        worn = self.patterns.loadings @ scores[0, SMOOTH]
        changes = patterns.sensor_changes(snapshots)[0]
        evidence = np.maximum(changes * worn / self.patterns.noises**2, 0)
        if evidence.max() < _MIN_DRIVER_CHANGE_IN_NOISES**2:
            return {}
        shares, top = (evidence / evidence.sum()).round(3), (-evidence).argsort()[:_MAX_DRIVERS]
        return {self.names[index]: float(shares[index]) for index in top if shares[index] > 0}
