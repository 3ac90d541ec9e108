"""Saves the stages' per-asset states to Kafka changelogs and local disk, and reads them back."""
