"""This package decodes the bytes of one Kafka message into JSON-like dicts, lists and scalars.

`decoding` detects the wire format. The other modules each handle one format or the schema registry.
"""
