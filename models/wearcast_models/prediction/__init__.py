"""Turns a filter's estimate of an asset into a distribution of remaining useful life."""
