"""The `degradation` kind forecasts when one rising or falling indicator reaches a threshold.

A unit is one asset. `condenser` averages its readings into points, `bank` weighs the wear curves of
`curves` against those points, and `forecast` runs the likely curves to the threshold. `tracking`
joins these steps. `calibration` fits a model to past units.
"""

from wearcast_models.kinds.degradation.kind import Degradation

__all__ = ["Degradation"]
