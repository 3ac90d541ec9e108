"""Any indicator that rises or falls towards a threshold."""

from wearcast_models.kinds.degradation.kind import Degradation

__all__ = ["Degradation"]
