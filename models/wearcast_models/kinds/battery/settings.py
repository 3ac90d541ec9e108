"""Defines the settings of a battery monitor."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveFloat, field_validator, model_validator

from wearcast_models.settings import Duration, Period, Settings

Schedule = Annotated[list[tuple[Period, float]], Field(min_length=1)]
Gaussians = Annotated[list[tuple[PositiveFloat, float, PositiveFloat]], Field(min_length=1)]


class BatterySettings(Settings):
    """These settings choose a battery's end of discharge, future load, filter and predictor."""

    forecast_every: Duration = 60.0
    """Event time between forecasts; 0 is at every reading. A change of status also sends one."""
    rul_window: Duration | None = 600.0
    """`rul_low` looks this far ahead."""
    sensor_patience: Period = 300.0
    """How long a sensor may be missing or implausible before `sensor` fires."""

    cutoff_voltage: float | None = Field(default=None, gt=0)
    """A discharge ends at this voltage under load. Unset, it is where the fitted ones ended."""
    end_charge: float | None = Field(default=None, ge=0, lt=1)
    """A discharge also ends at this state of charge, from 0 to 1."""
    planned_load: Schedule | None = None
    """Amperes, or `[[duration, amperes], ...]` repeated from a discharge's start; else learned."""
    circuit: Literal["extended", "thesis", "linear"] = "extended"
    """What `fit` makes: with relaxation and temperature, as published, or its linear part."""
    filter: Literal["sir", "sis"] = "sir"
    """Particle filter: `sir` resamples, and `sis`, for comparison, never does."""
    particles: int = Field(default=100, ge=10, le=10_000)
    """Particles in the filter."""
    imputations: int = Field(default=10, ge=0, le=100)
    """Draws of each lost voltage for each particle; 0 is plain n-step prediction."""
    predictor: Literal["monte_carlo", "sigma_points", "analytic"] = "monte_carlo"
    """How uncertainty is carried ahead. `analytic` is exact for the linear circuit only."""
    trajectories: int = Field(default=200, ge=20, le=1_000_000)
    """Draws of the present state that a forecast starts from."""
    components: int = Field(default=5, ge=1, le=20)
    """Gaussians for each load state in the `sigma_points` and `analytic` predictors."""
    noise_mixture: Gaussians | None = None
    """`[[weight, mean, std], ...]`: the charge's process noise in forecasts, in its usual stds."""
    failure_rule: Literal["first_passage", "printed"] = "first_passage"
    """`printed` is the thesis's eq. 3.6, which is early and too sure; it is for comparison only."""

    @field_validator("planned_load", mode="before")
    @classmethod
    def _constant_as_schedule(cls, plan: Any) -> Any:
        return [("1h", plan)] if isinstance(plan, int | float | str) else plan

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.planned_load and sum(span * amperes for span, amperes in self.planned_load) <= 0:
            raise ValueError("planned_load must discharge on the whole, and discharge is positive")
        if self.circuit == "linear" and self.end_charge is None:
            raise ValueError("the linear circuit never falls to a cutoff, so set end_charge too")
        return self
