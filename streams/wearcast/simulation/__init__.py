"""Simulates fleets, and writes them to files, plays them live or replays them as the demo."""
