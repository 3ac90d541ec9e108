"""Infers how to read a table: its shape, its columns, their units and the format of its times.

`table_plan` makes a `ReadPlan` from a sample of one table, and `multi_table_plan` reconciles the
plans of several. `first_pass` then scans every row, and `revisions` corrects the plans that the
scan proves wrong. Guesses are reported as notes. Where the data cannot decide, an error names the
setting that would.
"""
