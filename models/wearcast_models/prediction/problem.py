"""Defines the inputs of the predictors that step through time, and the model that they call.

A model is one function, `step(context, states, time_step)`. It moves `states[variable, trajectory]`
through the time step under each trajectory's mean load. It also fills in the margin, the distance
left to failure under the peak load, before and after the move. A trajectory fails when its margin
first reaches zero. Columns of `states` beyond the length of the time step's arrays are not in use.
"""

from collections.abc import Callable
from typing import NamedTuple

from wearcast_models.arrays import Floats
from wearcast_models.prediction.load import MarkovLoad
from wearcast_models.prediction.mixture import Mixture


class PredictionProblem(NamedTuple):
    """Holds an RUL predictor's inputs: sampled state vectors, process noise and the future load."""

    # Equally likely draws, as [variable, trajectory].
    states: Floats
    # The process noise over one tick. It grows with the root of a step's length.
    noise: Mixture
    load: MarkovLoad


class TimeStep(NamedTuple):
    """Passes one forecast step's load to an asset's model, and takes back the distance to failure.

    Each array has a value per simulated trajectory. `means` and `peaks` give the load. The model
    fills in the margins: the distance to failure at the peak load, before and after the step. A
    margin of zero or less means failure.
    """

    duration: float
    means: Floats
    peaks: Floats
    margins_before: Floats
    margins_after: Floats


# A model's `step` with its context bound.
type StepFunction = Callable[[Floats, TimeStep], None]
