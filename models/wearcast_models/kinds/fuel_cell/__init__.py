"""The `fuel_cell` kind forecasts the ageing of PEM fuel cell stacks, after Bressel et al.

`physics` gives a stack's voltage as it ages, and `polarization` fits that curve. `filter` tracks
the ageing from voltage and current, and `predictor` extrapolates it to the end of life.
"""

from wearcast_models.kinds.fuel_cell.kind import FuelCell

__all__ = ["FuelCell"]
