"""Stores the stages' states: checkpoints, and the tables and changelogs that they write."""
