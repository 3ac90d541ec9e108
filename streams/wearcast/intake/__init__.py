"""Turns files and messages, in the user's own names, units and times, into readings.

`formats` decodes bytes into tables, `shapes` flattens tall, wide and nested ones, and `meaning`
interprets headers, units and times. `inference` works out a `ReadPlan` for each table and monitor,
and `row_reader` applies it. Files enter through `reading`, and Kafka's messages through `messages`.
"""
