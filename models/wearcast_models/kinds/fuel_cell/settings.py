"""Defines the settings of the `fuel_cell` kind, and the model that `fit` writes for it."""

from typing import Literal

from pydantic import Field

from wearcast_models.settings import HOUR_S, Duration, Settings, Strict


class FuelCellSettings(Settings):
    """Configures a `fuel_cell` monitor: the stack's size, its end of life and the filter."""

    cells: int | None = Field(default=None, ge=1)
    """Cells in the stack. Unset, it is the model's, or else judged from the voltage."""
    end_voltage: float | None = Field(default=None, gt=0)
    """Stack voltage at the usual load that ends life. With no limit set, a 10% loss ends it."""
    max_ageing: float | None = Field(default=None, gt=0, le=1)
    """α_max, the share by which resistance has grown at end of life. The nearer limit counts."""
    initial_covariance: Literal["wide", "riccati"] = "wide"
    """The filter starts knowing nothing of the rate, or from the paper's steady state."""
    tuning: Literal["likelihood", "tracking_error"] = "likelihood"
    """How `fit` tunes process noise on an ageing record; `tracking_error` is the paper's eq. 13."""
    forecast_every: Duration = HOUR_S
    """Event time between forecasts; 0 is at every reading. A change of status also sends one."""


class Curve(Strict):
    """Holds the parameters of one cell's polarization curve, its voltage against current.

    The slopes are those at `temperature_c`, where that is known.
    """

    open_circuit_v: float
    tafel_slope_v: float = Field(ge=0)
    exchange_current_a: float = Field(gt=0)
    resistance_ohm: float = Field(gt=0)
    transport_slope_v: float = Field(ge=0)
    limiting_current_a: float = Field(gt=0)
    temperature_c: float | None = None
    # The currents for which the curve holds, and how well it fitted there.
    lowest_current_a: float = Field(ge=0)
    highest_current_a: float = Field(gt=0)
    rms_error_v: float = 0.0


class Noise(Strict):
    """Describes the filter's process noise: how a stack's ageing departs from a straight line."""

    # Relative change of the ageing rate while the time watched grows by a factor of e.
    rate_wander: float = Field(default=0.3, ge=0)
    # Standard deviation of the reversible loss, as a fraction of the voltage. Each stack starts
    # from this value and learns its own.
    reversible_share: float = Field(default=0.003, gt=0)
    # Time constant of the reversible loss. It follows the day's weather and duty, and builds up
    # again over a day or so after a stop.
    reversible_time_s: float = Field(default=30 * HOUR_S, gt=0)


class FuelCellModel(Strict):
    """Holds what `fit` learns of a type of stack: cell count, voltage curve and process noise."""

    cells: int = Field(ge=1)
    curve: Curve
    noise: Noise = Noise()
    # For each further curve, the relative change of each parameter since the first.
    drift: dict[str, dict[str, float]] = Field(default_factory=dict)
