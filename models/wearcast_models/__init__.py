"""This package holds Wearcast's numerics: filters, predictors and the physics of each kind.

It imports nothing from `wearcast`. Start with `kind`, the interface that the engine calls.
"""
