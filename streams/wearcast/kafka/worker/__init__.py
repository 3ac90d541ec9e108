"""Runs the engine on Kafka, as the command `wearcast worker`.

`ingest` reads the input topics and packs the readings into frames. `agents` passes each frame
through the condition, track and forecast stages, with a `StageHost` for each stage and partition.
`state` stores the stages' states, and `monitoring` serves metrics. `lifecycle` puts them together.
"""
