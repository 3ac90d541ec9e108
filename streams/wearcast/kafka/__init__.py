"""The Kafka runner: ingest, the three agents, their checkpoints, and what operators see."""
