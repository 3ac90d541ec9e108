"""This package reshapes nested, tall and wide input into flat rows with a column per signal.

A tall table has one value per row, and a tag column that names its signal. A wide table has a group
of columns for each asset. The `layout` setting describes both, and nested messages too.
"""
