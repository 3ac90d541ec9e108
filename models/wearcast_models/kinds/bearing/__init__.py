"""Wind-turbine bearings, after Butler, O'Connor, Farren and Ringwood (2012)."""

from wearcast_models.kinds.bearing.kind import Bearing

__all__ = ["Bearing"]
