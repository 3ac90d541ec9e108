"""Runs the engine on Kafka, and holds the commands that talk to a cluster.

`worker` is the long-running service. `client` has the connection, the topics and the plain
producers and consumers. `notifying` delivers alarms, and `events` sends maintenance events.
"""
