"""From a machine's levels to its remaining life, its health, and the sensors that show its wear."""

import math
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kind import FAN_LEVELS, ModelError
from wearcast_models.kinds.machine import network, patterns
from wearcast_models.kinds.machine.levels import MEMORY_SHARES, QUICK, STEADY, Snapshots
from wearcast_models.kinds.machine.settings import MachineModel
from wearcast_models.prediction.distribution import EDGE_LEVELS, RulDistribution

# Health is 1 while this share of a usual life is sure to be left. Wear seldom shows any earlier.
_FULL_HEALTH_SHARE = 0.5
# Past machines say nothing of times beyond this many usual lives.
_HORIZON_IN_LIVES, _SHORTEST_IN_LIVES = 10, 1e-6
# More odd sensors than this share are no glitch, and none is left out.
_MAX_ODD_SHARE = 0.34
# The logistic spread added for a machine unlike all past ones: a factor of three either way.
_STRANGER_SPREAD = 0.35
# Sensors are named once one has moved by this many times its noise, up to so many of them.
_MIN_DRIVING_NOISES, _MAX_DRIVERS = 1.0, 5

_LEVELS = np.array([1e-4, *EDGE_LEVELS[1:-1], 1 - 1e-4])
_LOG_ODDS, _MEDIAN = network.logit(_LEVELS), _LEVELS.size // 2
_SHARES = np.gradient(_LEVELS) / np.gradient(_LEVELS).sum()


class Assessment(NamedTuple):
    # Times to failure, at rising levels of probability.
    lives: Floats
    # The quick and the steady place along the first pattern, in units of a reading's noise.
    quick_wear: float
    steady_wear: float
    drivers: dict[str, float]


class Forecaster:
    def __init__(self, model: MachineModel) -> None:
        self._model = model
        self.names = [sensor.name for sensor in model.sensors]
        self.patterns = patterns.make_patterns(
            np.array([sensor.noise for sensor in model.sensors]),
            np.array([sensor.loadings for sensor in model.sensors]),
        )
        self._most_unexplained = np.array([sensor.most_unexplained for sensor in model.sensors])
        stretches = np.where(_LOG_ODDS < 0, model.short_stretch, model.long_stretch)
        self._log_survivals = network.log_expit(-stretches * _LOG_ODDS)
        try:
            self._ranges = np.array(model.feature_ranges)
            depths = zip(*model.networks, strict=True)
            self._layers = [np.array([layer.weights for layer in depth]) for depth in depths]
            ones = np.ones((1, 1 + MEMORY_SHARES.size, len(self.names)))
            self.assess(Snapshots(np.ones(1), ones, ones[:, 0]), [], 0.0)
        except (ValueError, IndexError) as error:
            raise ModelError("the model's parts do not fit together. Fit it again.") from error

    def odd_sensors(self, seen: Snapshots, margin: float) -> list[int]:
        """Those that changed as no past machine's did, by `margin` times the limit, oddest first.

        Each is left out before the next is judged, since it drags the patterns with it.
        """
        odd, seen = list[int](), seen._replace(counts=seen.counts.copy())
        while True:
            rest = patterns.unexplained(self.patterns, seen, patterns.places(self.patterns, seen))
            excess = np.abs(rest[0]) / self._most_unexplained
            if not excess.max() > margin:
                return odd
            odd.append(int(excess.argmax()))
            seen.counts[0, odd[-1]] = 0

    def assess(self, seen: Snapshots, odd: list[int], silence: float) -> Assessment:
        model = self._model
        if 0 < len(odd) <= _MAX_ODD_SHARE * np.count_nonzero(seen.counts):
            seen = seen._replace(counts=seen.counts * ~np.isin(range(len(self.names)), odd))
        placed = patterns.places(self.patterns, seen)
        low, high, mean, std = self._ranges
        features = patterns.features(self.patterns, seen, placed, model.usual_life)
        outputs = network.forward(self._layers, (features.clip(low, high)[None] - mean) / std)[-1]
        # A row for each network, given that the machine has lived through the silence.
        alive = network.log_survival(outputs, silence / model.usual_life)
        lives = network.life_at(outputs, alive + self._log_survivals) * model.usual_life - silence
        logs = np.log(np.maximum(lives, _SHORTEST_IN_LIVES * model.usual_life))
        median = logs[:, _MEDIAN].mean()
        added = math.hypot(model.added_spread, bool(odd) * _STRANGER_SPREAD) * _LOG_ODDS
        lives = np.exp(median + np.sign(_LOG_ODDS) * np.hypot(logs.mean(axis=0) - median, added))
        wear = placed[0, [QUICK, STEADY], 0].tolist()
        return Assessment(lives, wear[0], wear[1], self._drivers(seen, placed))

    def distribution(self, lives: Floats) -> RulDistribution:
        horizon = _HORIZON_IN_LIVES * self._model.usual_life
        reached = np.concatenate(([0.0], _LEVELS[1:-1], [1.0]))
        reached = np.minimum(reached, np.interp(horizon, lives, reached))
        return RulDistribution.from_cdf(np.minimum(lives, horizon), reached)

    def health(self, lives: Floats) -> tuple[float, float]:
        """Its mean and standard deviation."""
        healths = self._to_health(lives)
        mean = float(_SHARES @ healths)
        return mean, math.sqrt(_SHARES @ (healths - mean) ** 2)

    def health_fan(self, lives: Floats, ahead: Floats) -> Floats:
        return self._to_health(np.interp(FAN_LEVELS, _LEVELS, lives)[:, None] - ahead)

    def _to_health(self, left: Floats) -> Floats:
        return np.clip(left / (_FULL_HEALTH_SHARE * self._model.usual_life), 0, 1)

    def _drivers(self, seen: Snapshots, placed: Floats) -> dict[str, float]:
        """Each sensor's share of the change that lies along the patterns of wear."""
        worn = self.patterns.loadings @ placed[0, STEADY]
        evidence = np.maximum(patterns.changes(seen)[0] * worn / self.patterns.noises**2, 0)
        if evidence.max() < _MIN_DRIVING_NOISES**2:
            return {}
        shares, first = (evidence / evidence.sum()).round(3), (-evidence).argsort()[:_MAX_DRIVERS]
        return {self.names[index]: float(shares[index]) for index in first if shares[index] > 0}
