"""Simulated fleets: written to files, sent live, or replayed as the demo."""
