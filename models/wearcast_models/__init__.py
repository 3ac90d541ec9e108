"""Wearcast's numerics: filters, predictors and the physics of each kind of asset."""
