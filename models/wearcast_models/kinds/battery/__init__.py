"""The battery kind forecasts the end of discharge of a Li-ion cell or pack (Acuña 2016).

A particle filter tracks the state of charge from voltage and current. The future load is learned
from the battery's own history, or given as a schedule. Start reading at `kind.py`.
"""

from wearcast_models.kinds.battery.kind import Battery

__all__ = ["Battery"]
