"""What every predictor that steps through time starts from, and the model that it steps.

A model is one function, `step(context, states, time_step)`. It moves `states[variable, trajectory]`
through the leg under each trajectory's mean load, and fills in the margin to failure under its
peak load before and after the move. A trajectory fails when its margin first reaches zero.
Columns of `states` beyond the length of the leg's arrays are not in use.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from wearcast_models.arrays import Floats
from wearcast_models.prediction.load import MarkovLoad
from wearcast_models.prediction.mixture import Mixture


class PredictionProblem(NamedTuple):
    # Equally likely, as [variable, trajectory].
    states: Floats
    # The process noise over one tick. It grows with the root of a step's length.
    noise: Mixture
    load: MarkovLoad


class TimeStep(NamedTuple):
    """One step of every trajectory."""

    duration: float
    means: Floats
    peaks: Floats
    margins_before: Floats
    margins_after: Floats


# A model's `step` with its context bound.
StepFunction: TypeAlias = Callable[[Floats, TimeStep], None]
