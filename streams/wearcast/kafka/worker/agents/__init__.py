"""Connects the stages to Kafka through Faust: applies frames, and schedules checkpoints."""
