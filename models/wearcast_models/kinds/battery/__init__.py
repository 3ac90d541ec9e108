"""Li-ion batteries: end of discharge under an unknown load (Acuña 2016)."""

from wearcast_models.kinds.battery.kind import Battery

__all__ = ["Battery"]
