"""The engine turns each asset's readings into forecasts and alarms, for files and Kafka alike.

A `monitor` applies one kind to a set of assets. Each asset's input passes through the three
`stages`, and comes out as `records`. The engine does no input or output itself. A runner feeds the
stages and keeps their states: `pipeline` is the runner for one process, and the Kafka worker is the
other. `stored_state` turns the states into bytes and back.

Read `pipeline` first, then `stages.messages`.
"""
