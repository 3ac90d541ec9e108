"""Defines the settings of the `pv` kind, and the model that `fit` writes for it."""

from typing import Literal

from pydantic import Field

from wearcast_models.settings import DAY_S, Duration, Period, Settings, Strict

# Settling is the light-induced loss or gain of a module's first days, as a fraction of its power.
SETTLING_STD = 0.015


class PvSettings(Settings):
    """Configures a `pv` monitor: the end of life, the module's age and the filter."""

    threshold: float = Field(default=0.2, gt=0, lt=1)
    """Share of its power that a module has lost at end of life."""
    initial_age: Duration | None = None
    """Age at the first reading. Unset, a numeric `time` is the age, and dates start at age 0."""
    temperature_coefficient: float = Field(default=-0.004, ge=-0.01, le=0)
    """Relative change of power per kelvin, from the data sheet: -0.4%/K is -0.004."""
    filter: Literal["enkf", "sis", "sir"] = "enkf"
    """The ensemble Kalman filter, or a particle filter without or with resampling."""
    members: int = Field(default=200, ge=10, le=10_000)
    """Members of the ensemble, or particles."""
    sensor_patience: Period = 7 * DAY_S
    """How long a sensor may be bad before `sensor` fires. 20 on a cycle axis."""


class PvModel(Strict):
    """Describes the power loss of past PV modules, which serves as the prior for a new one.

    The loss curve's shape and the life are log-normal. Settling, the early gain or loss, is normal.
    """

    modules: int = Field(ge=1)
    # Life is the age, in seconds or cycles, at which `reference_loss` is reached. That loss is
    # about as far as the fitted modules had degraded.
    reference_loss: float = Field(gt=0, lt=1)
    median_life: float = Field(gt=0)
    log_life_std: float = Field(gt=0)
    median_shape: float = Field(gt=0)
    log_shape_std: float = Field(gt=0)
    # The offset: what a module loses on first exposure, or gains where it is negative.
    settling: float = 0.0
    settling_std: float = Field(default=SETTLING_STD, gt=0)
    is_in_cycles: bool = False
