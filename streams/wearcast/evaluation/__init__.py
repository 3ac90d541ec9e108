"""Backtests: a replay's records, scored against the failures that really came."""
