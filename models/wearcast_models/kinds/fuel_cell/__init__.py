"""PEM fuel cell stacks: ageing of the polarization curve, after Bressel et al."""

from wearcast_models.kinds.fuel_cell.kind import FuelCell

__all__ = ["FuelCell"]
