"""Measures the CPU cost and the alarm latency of a worker on Apache Kafka."""
