"""Detects a fault in a part's hourly temperature residuals, and tracks it.

`tracking` is the entry point, and `detector` defines the state. `indicator` smooths the residuals
after corrections from `weather`, `peers` and `sensor_steps`. `rules` confirms or clears a fault,
and `findings` words the alarms.
"""
