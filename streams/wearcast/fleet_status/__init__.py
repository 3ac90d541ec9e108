"""Ranks and describes assets by their records, alike for the terminal, pages and metrics."""
