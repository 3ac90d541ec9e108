"""Feeds frames from Kafka to the stages through Faust, and schedules the saving of their states."""
