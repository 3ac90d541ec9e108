"""Holds the checks that an asset's input passes in the condition stage, before the kind sees it.

`ordering` puts readings in time order and rejects those whose times cannot be used. `assembly`
makes complete readings of signals that arrive separately. `sensors` sets the values of faulty
sensors to NaN. `events` rejects repeated or wrongly dated events.
"""
