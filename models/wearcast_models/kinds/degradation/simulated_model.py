"""Stores a degradation model fitted on other simulated parts, so `simulate` need not fit one.

It was fitted on 100 parts. `python -m benchmarks.accuracy.degradation` scores it beside a fresh
fit.
"""

from wearcast_models.kinds.degradation.model import DegradationModel, FamilyPrior, Widening

# fmt: off
SIMULATED_MODEL = DegradationModel(
    origin=1.0,
    span=4.0,
    start_std=0.01772,
    noise_std=0.00786,
    wander_share=0.08993,
    wander_floor=0.05553,
    stranger_weight=0.01007,
    widening=Widening(early_short=1.0, early_long=0.816, late_short=1.08, late_long=0.816),
    families=[
        FamilyPrior(
            family="exponential",
            weight=0.05779,
            mean=[16.063, 1.86],
            covariance=[
                [0.2781, -0.0136],
                [-0.0136, 0.1586],
            ],
            correction=[
                -0.0082, 0.0005, 0.0021, -0.0001, 0.0011, -0.0012, 0.0023, 0.0101, 0.0134, 0.0099,
                0.0168, 0.0097, 0.0084, 0.003, 0.0052, -0.0047, -0.0133, -0.0232, -0.0207, 0.0075,
                0.0308,
            ],
        ),
        FamilyPrior(
            family="knee",
            weight=0.9348,
            mean=[16.048, -0.084684, 1.0568, -2.1088],
            covariance=[
                [0.1324, -0.01743, 0.007969, 0.01897],
                [-0.01743, 0.1459, -0.04508, -0.04471],
                [0.007969, -0.04508, 0.04721, 0.04196],
                [0.01897, -0.04471, 0.04196, 0.07572],
            ],
            correction=[
                -0.0013, -0.0015, -0.0053, -0.0061, -0.0076, -0.0076, -0.0085, -0.0091, -0.0089,
                -0.0065, -0.0036, -0.0003, 0.0027, 0.0061, 0.0075, 0.0078, 0.0041, -0.0001,
                -0.0091, -0.0106, 0.0009,
            ],
        ),
    ],
)
# fmt: on
