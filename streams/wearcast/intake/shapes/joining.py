"""Merges rows that each hold some of one reading's values, as from a table with a row per value.

Only rows with exactly the same time are merged. The engine deals with times that differ slightly.
"""

import numpy as np

from wearcast.intake.parsed_rows import NO_EVENT, ParsedRows
from wearcast_models.arrays import Flags


def join_partial_rows(parsed: ParsedRows, joinable: Flags | None = None) -> ParsedRows:
    """Merge adjacent rows of the same asset and time into one reading.

    The rows must be grouped by asset and in time order. Events are never merged. A second value for
    one input begins a new row. With the mask `joinable`, only the marked rows are merged, and only
    with rows of the same position (the same line or message).
    """
    rows, is_reading = parsed.rows, parsed.events == NO_EVENT
    continues = (rows[1:, 0] == rows[:-1, 0]) & is_reading[1:] & is_reading[:-1]
    continues &= (np.diff(parsed.assets) == 0) & (parsed.stamped[1:] == parsed.stamped[:-1])
    same_line = (np.diff(parsed.positions) == 0) & (np.diff(parsed.sources) == 0)
    if joinable is not None:
        continues &= same_line & joinable[1:]
    if not continues.any():
        return parsed
    is_filled = ~np.isnan(rows[:, 1:])
    # Rows from the nested objects of one message repeat the values that they inherit.
    is_equal = (rows[1:, 1:] == rows[:-1, 1:]) | ~is_filled[1:]
    is_filled[1:] &= ~(continues & same_line & is_equal.all(axis=1))[:, None]
    is_start = np.append(True, ~continues)
    group = np.cumsum(is_start) - 1
    # Within a group, the nth value of an input goes to the nth merged row.
    earlier_counts = np.cumsum(is_filled, axis=0, dtype=np.int32) - is_filled
    repeat_number = ((earlier_counts - earlier_counts[is_start][group]) * is_filled).max(
        axis=1, initial=0
    )
    order = np.lexsort((repeat_number, group))
    is_start[1:] |= np.diff(repeat_number[order]) != 0
    starts = np.flatnonzero(is_start)
    rows = np.where(np.insert(is_filled, 0, True, axis=1), rows, np.nan)
    return parsed.take(order[starts])._replace(rows=np.fmax.reduceat(rows[order], starts))
