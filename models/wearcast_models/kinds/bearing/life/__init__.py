"""This package models how a confirmed fault grows, and predicts when the part will fail.

`growth` defines candidate curves, and `past_failures` learns more of them. `fault_filter` weighs
them against the indicator history, `bank` stores that filter between updates, and `hazard`
extrapolates the curves to failure.
"""
