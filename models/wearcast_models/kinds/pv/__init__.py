"""PV modules: power loss by corrosion, after Ouladsine, Outbib and Bakhouya."""

from wearcast_models.kinds.pv.kind import Pv

__all__ = ["Pv"]
