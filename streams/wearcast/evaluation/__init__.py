"""Backtests monitors, by scoring a replay's forecasts and alarms against known failures."""
