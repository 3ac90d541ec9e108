"""Holds the three stages, each a plain function of one asset's state and a block of input.

    readings ─condition─▶ features ─track─▶ estimates ─forecast─▶ forecasts and alarms

A stage may update its state in place, and returns it with its output. No stage knows about Kafka,
files, the wall clock or a particular kind. No output depends on how the input was split into
blocks.

The file replay and the Kafka worker, which are the two runners, call `condition` through `backfill`
and `track` through `farm_sync`. `fast_path` runs either stage for many assets at once.
"""
