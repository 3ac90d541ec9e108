"""Ranks and describes assets from their forecasts and alarms, for terminal, pages and metrics."""
