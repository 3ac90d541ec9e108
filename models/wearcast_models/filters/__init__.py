"""Holds Bayesian filters that are generic over the model that a kind supplies."""
