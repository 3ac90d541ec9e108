"""Models how a confirmed fault's excess temperature grows, and predicts when the part will fail.

`growth` defines candidate curves, and `past_failures` learns more of them. `fault_filter` weighs
them against the history of the smoothed excess, `bank` stores that filter between updates, and
`hazard` extrapolates the curves to failure.
"""
