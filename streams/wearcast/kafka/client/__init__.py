"""Connects to Kafka, manages Wearcast's topics, and reads and writes them with plain clients."""
