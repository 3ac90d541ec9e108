"""Holds an asset's readings for up to `lateness`, and releases them in time order.

The buffer also joins partial rows, rejects late and duplicate readings, and counts the rejections.
"""

import bisect
import itertools
import math
from operator import itemgetter
from typing import Literal, NamedTuple

import numpy as np

from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Record
from wearcast.engine.stages.input_checks import assembly
from wearcast.engine.stages.input_checks.clock import advance_clock
from wearcast.engine.stages.input_checks.order_state import (
    OrderState,
    Reading,
    late_reason,
    reject_reading,
)
from wearcast_models.arrays import Rows

# This limit keeps the stored state small, whatever `lateness` and the rate of readings are.
MAX_HELD_READINGS = 4096
DUPLICATE_REASON = "the asset already has a reading at this time"
_time_of = itemgetter(0)


class Action(NamedTuple):
    """Instructs the condition stage to do something at this place among the time-ordered rows.

    - `reset`: discard all that was learned, because the first readings had a wrong time.
    - `jump`: keep a copy of the state, because a gap follows that may be undone.
    - `finalize_jump`: drop that copy.
    - `roll_back`: restore that copy.
    - `rejections_firing`: report that most rows are rejected, the last one for `reason`.
    - `rejections_resolved`: report that rows are accepted again.
    """

    name: Literal[
        "reset", "jump", "finalize_jump", "roll_back", "rejections_firing", "rejections_resolved"
    ]
    reason: str = ""


type OrderedItems = list[Rows | Action]


class ReorderBuffer:
    """Buffers one asset's readings to sort them by time, and collects those that are ready.

    It lives for one call of the condition stage, so the buffered rows are in `OrderState.held`. It
    appends rejection records to `rejected`.
    """

    def __init__(
        self, monitor: Monitor, asset: str, order: OrderState, rejected: list[Record]
    ) -> None:
        self._monitor, self._asset, self._order = monitor, asset, order
        self._rejected = rejected
        self._items: OrderedItems = []

    def emit(self, item: Rows | Action) -> None:
        """Append time-ordered rows, or an action such as a rollback, to the buffer's output."""
        self._items.append(item)

    def join_to_pending(self, partial: Reading) -> bool:
        """Merge a row that has only some inputs into a buffered reading at about the same time.

        Return whether the row was absorbed. It is not if no such reading lacks all its inputs.
        """
        order, time = self._order, partial.row[0]
        joining = order.joining
        skew = joining.skew if joining and self._monitor.settings.time_unit != "cycle" else 0.0
        place = bisect.bisect_right(order.held, time, key=_time_of)
        pending_rows = [
            *order.held[max(place - 1, 0) : place + 1],
            *(reading.row for reading in order.undecided),
        ]
        near = [row for row in pending_rows if abs(row[0] - time) <= skew]
        if not assembly.filled_columns(partial.row):
            # A row with no values adds nothing, so it may also belong to a released reading.
            if not joining or joining.is_tentative:
                return bool(joining) and any(map(assembly.filled_columns, near))
            return bool(near) or abs(time - order.clock_fields["released"]) <= skew
        if not any(assembly.join(row, partial.row) for row in near):
            return False
        order.joining = joining or assembly.JoinState()
        order.joining.note_join()
        return True

    def hold(self, reading: Reading) -> None:
        """Insert a reading at its place in time, or reject it if it is late or a duplicate."""
        order, time, newest = self._order, reading.row[0], self._order.newest_time
        place = bisect.bisect_right(order.held, time, key=_time_of)
        released = order.clock_fields["released"]
        if self.is_duplicate(reading, order.held[place - 1][0] if place else released):
            return self._reject_duplicate(reading, order.held[place - 1] if place else None)
        if time < max(newest - self._monitor.settings.lateness, released):
            # An export that is sent again costs the asset nothing, so it must not fill the
            # rejection bucket.
            is_recent = newest - time < self._monitor.settings.sensor_patience / 2
            is_lost = is_recent or time < max(order.began_at, order.replaced_at)
            is_lost |= order.rejections.note_late_row(reading.sent_day)
            reason = late_reason(self._monitor, order, reading)
            if is_lost and assembly.is_partial_row(self._monitor, reading.row):
                # This counts twice, because the rest of its reading is of no use either.
                self.count_rejection(f"`late`: {reason}")
            return self.reject(reading, "late", reason, is_lost=is_lost)
        self._update_joining(reading)
        self.accept(reading)
        order.held.insert(place, reading.row)
        if time > newest:
            advance_clock(order.clock, time)
            order.runs_ahead, order.rejected_ahead = reading.is_ahead, 0
            if newest > -math.inf:
                order.first = None
        return None

    def release(self, until: float) -> None:
        """Output the buffered rows up to the time `until`, and the oldest if too many remain."""
        order = self._order
        due = bisect.bisect_right(order.held, until, key=_time_of)
        if not (count := max(due, len(order.held) - MAX_HELD_READINGS)):
            return
        released, order.held[:count] = order.held[:count], []
        if order.joining:
            order.joining.readings_released += count
            for row in released:
                order.joining.note_columns(row)
        order.clock_fields["released"] = released[-1][0]
        self.emit(np.array(released))

    def pop_items(self) -> OrderedItems:
        """Return and clear the output so far, with adjacent rows merged into one array."""
        items, self._items = self._items, []
        return _merge_adjacent_rows(items) if len(items) > 1 else items

    def is_duplicate(self, reading: Reading, time: float) -> bool:
        """Return whether the reading has exactly this time, and the kind allows one per time."""
        return bool(reading.row[0] == time) and not self._monitor.kind_type.takes_replicates

    def accept(self, reading: Reading) -> None:
        """Count a reading as accepted, and report any of its values that are out of range.

        The report is an `out_of_range` rejection record. The reading's other values are still used.
        """
        implausible = [
            f"{column.name} {value:g} is outside {column.low:g} to {column.high:g}"
            for column, value in zip(self._monitor.inputs, reading.row[1:], strict=True)
            if value < column.low or value > column.high
        ]
        if implausible:
            advice = ", so it counts as missing; check the sensor and its unit"
            self.reject(reading, "out_of_range", "; ".join(implausible) + advice, is_lost=False)
        if self._order.rejections.drain(1):
            self.emit(Action("rejections_resolved"))

    def reject(self, reading: Reading, code: str, reason: str, *, is_lost: bool = True) -> None:
        """Write a reading's rejection record. If `is_lost`, count it towards the `sensor` alarm."""
        self._rejected.append(reject_reading(self._monitor, self._asset, reading, code, reason))
        if is_lost:
            self.count_rejection(f"`{code}`: {reason}")

    def count_rejection(self, reason: str) -> None:
        """Count a rejected row, and output an action if that fires the `sensor` alarm."""
        order = self._order
        span = order.newest_time - order.began_at
        rate = order.rejections.accepted / span if span > 0 else math.inf
        if order.rejections.add(rate * self._monitor.settings.sensor_patience):
            self.emit(Action("rejections_firing", reason))

    def _update_joining(self, reading: Reading) -> None:
        """Expect partial rows if the first row is unusable alone, and stop if none come."""
        order = self._order
        if joining := order.joining:
            joining.note_reading(reading.row[0] - order.newest_time)
            is_refuted = joining.is_tentative and assembly.is_usable(self._monitor, reading.row)
            order.joining = joining if joining.readings_left and not is_refuted else None
        elif order.newest_time == -math.inf and not assembly.is_usable(self._monitor, reading.row):
            order.joining = assembly.JoinState()

    def _reject_duplicate(self, reading: Reading, held: list[float] | None) -> None:
        order = self._order
        if assembly.is_partial_row(self._monitor, reading.row):
            # This looks like a partial row whose reading was already released. Make the next
            # readings wait for theirs.
            order.joining = order.joining or assembly.JoinState()
            order.joining.note_join()
            order.joining.note_columns(reading.row)
        is_copy = held and all(
            held[column] == reading.row[column] for column in assembly.filled_columns(reading.row)
        )
        self.reject(reading, "duplicate", DUPLICATE_REASON, is_lost=not is_copy)


def _merge_adjacent_rows(items: OrderedItems) -> OrderedItems:
    merged: OrderedItems = []
    for is_action, run in itertools.groupby(items, lambda item: isinstance(item, Action)):
        group = list(run)
        merged += group if is_action else [np.concatenate(group)]
    return merged
