"""Defines a kind simple enough to predict by hand: `wear` grows by one a tick, and fails at 100."""

import math
from dataclasses import dataclass

import numpy as np

from wearcast.engine.monitor import Monitor
from wearcast.intake.settings import InputSettings
from wearcast_models.kind import UNCHANGED, Estimate, Input, Kind, Quantity
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.randomness import generator
from wearcast_models.settings import Settings

# Values of `wear` at which a step of the kind raises.
BREAKS = {"condition": -1.0, "track": -2.0, "forecast": -3.0}


@dataclass(slots=True)
class Wear:
    level: float = 0.0
    count: int = 0


class Toy(Kind):
    """Takes the last value of `wear` as the health, and the count of values as the signal."""

    inputs = (Input("wear", low=-10, high=500), Input("spare", max_step=5, stuck_after=20))
    needs = (("wear",),)
    track_type = Wear
    health, signal = Quantity("wear"), Quantity("count")

    def condition(self, state, readings):
        if (readings[:, 1] == BREAKS["condition"]).any():
            raise ArithmeticError("toy")
        return readings

    def start_track(self, stream):
        return Wear()

    def track(self, state, features, stream):
        for index, level in enumerate(features[:, 1].tolist()):
            if not math.isnan(level):
                had_failed = state.level >= 100
                state.level = math.nan if level == BREAKS["track"] else level
                state.count += 1
                if had_failed != (level >= 100):
                    return index
        return UNCHANGED

    def estimate(self, state):
        status = "failed" if state.level >= 100 else "degrading"
        belief = {"level": np.array([state.level])}
        return Estimate(status, state.level, 0.1, belief, measured=state.count)

    def predict(self, belief, stream):
        if belief["level"][0] == BREAKS["forecast"]:
            raise ArithmeticError("toy")
        return RulDistribution.from_samples(
            100 - belief["level"] + generator(stream).normal(size=200), 1e3
        )


class ToyWithReplicates(Toy):
    takes_replicates = True


@dataclass(slots=True)
class PeerWear(Wear):
    peer_digest: float = 0.0


class ToyWithPeers(Toy):
    """Gives its peers its last level, and reports a digest of their medians as `sisters_share`."""

    track_type = PeerWear
    told_values = 1

    def start_track(self, stream):
        return PeerWear()

    def tell_sisters(self, state):
        return np.array([state.level if state.level < 100 else math.nan])

    def hear_sisters(self, state, day, medians):
        state.peer_digest = digest_medians(medians[:, 0])

    def estimate(self, state):
        own = {"own_health": state.level, "sisters_share": state.peer_digest}
        return Estimate("healthy", state.level, 0.1, measured=state.count, **own)


def digest_medians(medians):
    """Return a weighted sum of the six daily medians, which changes if any of them does."""
    return float(np.nan_to_num(medians) @ np.arange(1, 7))


def toy_monitor(kind_type=Toy, name="toy", **settings):
    validated = Settings.model_validate(settings)
    return Monitor(name, "toy", kind_type, "*", validated, InputSettings(), None, settings)
