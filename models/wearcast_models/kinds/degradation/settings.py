"""Defines the settings of a `degradation` monitor."""

from typing import Literal

from wearcast_models.settings import DAY_S, Duration, Period, Settings


class DegradationSettings(Settings):
    """These settings give a `degradation` monitor its failure threshold, direction and horizon."""

    forecast_every: Duration = DAY_S
    """Event time between forecasts. Unset, one also comes whenever the unit has aged by 0.25%."""
    threshold: float
    """The value at which a unit has failed."""
    direction: Literal["rising", "falling"] | None = None
    """Which way the value moves with wear. Unset, it is from the first readings to `threshold`."""
    horizon: Period | None = None
    """Failures further off are beyond the horizon. Unset, 20 times the age or the usual life."""

    @property
    def sign(self) -> float | None:
        """Return 1 if the indicator is set to rise with wear, -1 to fall, and None if unset."""
        return {"rising": 1.0, "falling": -1.0, None: None}[self.direction]
