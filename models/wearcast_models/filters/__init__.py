"""Bayesian filters, generic over the model that a kind supplies."""
