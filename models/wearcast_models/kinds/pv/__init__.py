"""The `pv` kind forecasts the power loss of PV modules, after Ouladsine, Outbib and Bakhouya.

`performance` turns readings into loss against age, and `corrosion` is the model of that loss.
`tracker` filters an ensemble of such curves, and `predictor` extrapolates them to the threshold.
"""

from wearcast_models.kinds.pv.kind import Pv

__all__ = ["Pv"]
