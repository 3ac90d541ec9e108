"""Turns a filtered state into a distribution of remaining useful life."""
