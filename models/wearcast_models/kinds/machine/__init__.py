"""The `machine` kind learns to forecast failure from many sensors and some past failures.

`operating_point` turns readings into residuals, and `levels` keeps running means of them.
`patterns` reduces the means to a few scores, from which `network` predicts the remaining life.
`forecast` joins the last two steps, and `fit` learns them all.
"""

from wearcast_models.kinds.machine.kind import Machine

__all__ = ["Machine"]
