"""Defines the settings of a `machine` monitor, and the model that `fit` writes."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, PositiveFloat, model_validator

from wearcast_models.settings import HOUR_S, Duration, Settings, Strict, as_list

Names = Annotated[tuple[Annotated[str, Field(min_length=1)], ...], BeforeValidator(as_list)]
Table = list[list[float]]


class MachineSettings(Settings):
    """These settings name a `machine` monitor's sensor columns and operating conditions."""

    sensors: Names | None = None
    """The columns to learn from. Unset, they are the model's, or for `fit` all numeric ones."""
    conditions: Names | None = None
    """The columns that set the operating point, or `[]` for none. Unset, `fit` proposes them."""
    forecast_every: Duration = HOUR_S
    """Event time between forecasts. Unset, one also comes every cycle, or 0.2% of a usual life."""

    @model_validator(mode="before")
    @classmethod
    def _forecast_every_cycle(cls, given: Any) -> Any:
        is_in_cycles = isinstance(given, dict) and given.get("time_unit") == "cycle"
        return {"forecast_every": 0} | given if is_in_cycles else given


class Condition(Strict):
    """A condition is a column that sets the operating point, such as speed or load."""

    name: str
    # The range seen in training. The model scales it to run from 0 to 1.
    low: float
    span: PositiveFloat


class Regime(Strict):
    """A regime is a linear model of the sensors near one operating point."""

    # The mean of the scaled conditions in this regime.
    centre: list[float]
    # A row of the sensors' levels at the centre, then a row of slopes for each condition.
    plane: Table
    # Each sensor's spread about that plane over whole lives. This is the unit of its residual.
    scales: list[PositiveFloat]


class Sensor(Strict):
    """Describes one machine sensor's noise and response to wear, in units of its residual."""

    name: str
    # The sensor's standard deviation within a healthy machine.
    noise: PositiveFloat
    # How far the sensor moves with each wear pattern.
    loadings: list[float]
    # The anomaly limit. No past machine had a lasting change this large that the patterns do not
    # explain.
    most_unexplained: PositiveFloat


class Layer(Strict):
    """A layer holds the weights and biases of one dense layer of an RUL network."""

    # [input, output], where the last input is the constant 1.
    weights: Table


class MachineModel(Strict):
    """Holds a fit to past machines: how sensors follow load and wear, and the RUL networks."""

    machines: int = Field(ge=1)
    failures: int = Field(ge=1)
    # The median life in ticks. It sets every time scale.
    usual_life: PositiveFloat
    conditions: list[Condition]
    regimes: list[Regime] = Field(min_length=1)
    sensors: list[Sensor] = Field(min_length=1)
    # Columns that were empty, constant, or wholly set by the conditions.
    unused: list[str] = Field(default_factory=list)
    # Four rows, with a column for each network input: minimum, maximum, mean and standard
    # deviation.
    feature_ranges: Table = Field(min_length=4, max_length=4)
    # Each network was trained with some machines left out, unless only one had failed.
    networks: list[list[Layer]] = Field(min_length=1)
    # Factors on the log odds of a quantile's level, below and above the median.
    short_stretch: PositiveFloat = 1.0
    long_stretch: PositiveFloat = 1.0
    # A logistic spread of log RUL, added because there were few failures to learn from.
    added_spread: float = Field(ge=0)
    # The relative accuracy of the median on left-out machines. None if only one machine failed.
    left_out_accuracy: float | None = None

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        conditions, sensors = len(self.conditions), len(self.sensors)
        shapes = {(len(r.centre), np.shape(r.plane), len(r.scales)) for r in self.regimes}
        if shapes != {(conditions, (conditions + 1, sensors), sensors)}:
            raise ValueError("each regime needs values for every condition and every sensor")
        if len({len(sensor.loadings) for sensor in self.sensors}) > 1:
            raise ValueError("all sensors need the same number of loadings")
        return self
