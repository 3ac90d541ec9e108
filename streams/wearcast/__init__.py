"""Streaming prognostics: remaining useful life and alarms from fleet telemetry."""
