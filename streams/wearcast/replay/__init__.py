"""Runs the engine on files, with a process pool, outputs and saved state, and fits models."""
