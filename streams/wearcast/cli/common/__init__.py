"""Holds what several commands share: options, the Kafka connection, and terminal output."""
