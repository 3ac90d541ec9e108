"""Puts one asset's readings in time order, and rejects those that cannot be used.

There is no clock to judge a time by: only the asset's other readings, and on Kafka whether it is
ahead of its record's timestamp. So a reading far ahead of the rest waits. The next one either
confirms a real gap, or shows that it was stamped wrongly. Should readings go on from before a gap
all the same, the asset is wound back to where it was.
"""

import bisect
import functools
import itertools
import math
from operator import itemgetter
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Record
from wearcast.engine.stages.input_checks import assembly
from wearcast.engine.stages.input_checks.order_state import (
    CLOCK,
    CLOCK_FIELDS,
    OrderState,
    Reading,
    TimeJump,
    late_reason,
    reject_reading,
)
from wearcast.engine.stages.messages import MAX_PAUSE_S, Readings
from wearcast_models.arrays import Floats, Rows
from wearcast_models.compiled import kernel
from wearcast_models.settings import YEAR_S

# Keeps the stored state small, whatever `lateness` and the rate of readings are.
MAX_HELD_READINGS = 4096
_STEPS_IN_A_JUMP = 20.0
# One long gap does not make long steps usual.
_MAX_STEP_GROWTH = 2.0
# A clock that was never set begins in 1970.
_UNSET_CLOCK_S, _SET_CLOCK_S = YEAR_S, 20 * YEAR_S
# A jump can be undone for this many `max_gap` after it, by this many readings in a row.
_REVERSIBLE_GAPS = 30
_CANDIDATES_TO_ROLL_BACK = 3
# A simulated feed may pass the present in a pause. So many readings in a row make that credible.
_READINGS_TO_RUN_AHEAD = 12

_DUPLICATE = "the asset already has a reading at this time"
_time_of = itemgetter(0)


class Action(NamedTuple):
    """What the condition stage must do at its place among the rows.

    `forget` all so far; note a `jump`, that it `holds`, or `wind_back` to before it; tell of rows
    being `lost`, with the last one's reason, or that they are `taken` again.
    """

    name: Literal[
        "reset", "jump", "finalize_jump", "roll_back", "rejections_firing", "rejections_resolved"
    ]
    reason: str = ""


OrderedItems: TypeAlias = list[Rows | Action]


class Sequencer:
    """One call's work on an asset's `OrderState`. Its results gather in `items` and `rejected`."""

    def __init__(
        self, monitor: Monitor, asset: str, order: OrderState, rejected: list[Record]
    ) -> None:
        self._monitor, self._asset, self._order = monitor, asset, order
        self._rejected = rejected
        self._items: OrderedItems = []

    def add_readings(self, block: Readings) -> OrderedItems:
        order, rows, index = self._order, block.rows, 0
        limits, max_gap, reorders = kernel_arguments(self._monitor)
        while index < len(rows):
            is_buffer_idle = not (
                reorders or order.held or order.suspect or order.first or order.joining
            )
            is_settled = not (
                order.rejections.is_firing or (order.jump and order.jump.rollback_candidates)
            )
            if is_buffer_idle and is_settled and order.stamped is block.stamped:
                stop = accept_in_order(rows, index, order.clock, limits, max_gap)
                if stop > index:
                    self._items.append(rows if stop - index == len(rows) else rows[index:stop])
                    order.runs_ahead, order.rejected_ahead = block.is_ahead, 0
                    order.rejections.drain(stop - index)
                if stop == len(rows):
                    break
                index = stop
            origin = block.source, block.positions.item(index), block.is_ahead, block.sent_day
            self._add_reading(Reading(rows[index].tolist(), block.stamped, *origin))
            index += 1
        if order.jump and not self._reversible_jump():
            self.finalize_jump()
        return self._pop_items()

    def flush(self) -> OrderedItems:
        """Release all that is held, because no further reading will come."""
        order = self._order
        self._reject_alternative_first()
        self._reject_rollback_candidates()
        if order.suspect:
            gap = order.suspect.row[0] - order.newest_time
            self._resolve_suspect(confirmed=gap < YEAR_S or not order.clock_fields["step"])
        self._release(math.inf)
        return self._pop_items()

    def release_before(self, time: float) -> OrderedItems:
        """The readings that an event at this time must not overtake. Nothing winds back past it."""
        if self._order.suspect and self._order.suspect.row[0] < time:
            self._resolve_suspect(confirmed=True)
        self._release(math.nextafter(time, -math.inf))
        self.finalize_jump()
        return self._pop_items()

    def end_part(self, time: float) -> OrderedItems:
        """Release the readings of a part that was replaced at this time, and take no more."""
        items, order = self.release_before(time), self._order
        order.replaced_at = time
        order.rejections.reset()
        # An event far ahead may be stamped wrongly, and must not block the asset.
        if not self.is_jump(time):
            order.clock_fields["released"] = max(
                order.clock_fields["released"], math.nextafter(time, -math.inf)
            )
        return items

    def count_rejection(self, reason: str) -> OrderedItems:
        """For a row that was rejected before it came here."""
        self._count_rejection(reason)
        return self._pop_items()

    def is_jump(self, time: float) -> bool:
        order = self._order
        return time - order.newest_time > max_usual_step(
            order.clock, self._monitor.settings.max_gap
        )

    def finalize_jump(self) -> None:
        if self._order.jump:
            self._reject_rollback_candidates()
            self._order.jump = None
            self._items.append(Action("finalize_jump"))

    def _pop_items(self) -> OrderedItems:
        items, self._items = self._items, []
        return _merge_adjacent_rows(items) if len(items) > 1 else items

    def _add_reading(self, reading: Reading) -> None:
        order = self._order
        if order.stamped is None:
            order.stamped = reading.stamped
        if order.stamped != reading.stamped:
            earlier = "dates" if order.stamped else "numbers"
            reason = f"this asset's earlier times were {earlier}; keep to one form"
            self._reject(reading, "bad_time", reason)
        elif self._join_to_pending(reading):
            self._accept(reading)
        elif self._contradicts_first(reading):
            self._add_alternative_first(reading)
        elif self._contradicts_jump(reading):
            self._add_rollback_candidate(reading)
        else:
            self._reject_alternative_first()
            self._check_gap_and_hold(reading)
        until = order.newest_time - self._monitor.settings.lateness
        if order.joining and order.held and not order.joining.is_complete(order.held[-1]):
            until = min(until, math.nextafter(order.held[-1][0], -math.inf))
        self._release(until)

    def _join_to_pending(self, partial: Reading) -> bool:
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
            # A piece that says only "missing" adds nothing, even to a reading that has gone.
            if not joining or joining.is_tentative:
                return bool(joining) and any(map(assembly.filled_columns, near))
            return bool(near) or abs(time - order.clock_fields["released"]) <= skew
        if not any(assembly.join(row, partial.row) for row in near):
            return False
        order.joining = joining or assembly.JoinState()
        order.joining.note_join()
        return True

    def _contradicts_first(self, reading: Reading) -> bool:
        if (first := self._order.first) is None:
            return False
        first_time, time, settings = first.row[0], reading.row[0], self._monitor.settings
        if reading.stamped and first_time < _UNSET_CLOCK_S and time > _SET_CLOCK_S:
            return True
        return first_time - time > max(settings.max_gap, settings.lateness)

    def _add_alternative_first(self, reading: Reading) -> None:
        order, alternative_first = self._order, self._order.alternative_first
        if alternative_first is None:
            order.alternative_first = reading
        elif self._is_duplicate(reading, alternative_first.row[0]):
            self._reject(reading, "duplicate", _DUPLICATE)
        else:
            reason = (
                "its time is far from the readings that followed, so all near that time is left out"
            )
            for wrong in filter(None, (order.first, order.suspect)):
                self._reject(wrong, "time_jump", reason)
            self._roll_back(CLOCK_FIELDS.new(), [alternative_first, reading])

    def _reject_alternative_first(self) -> None:
        if self._order.alternative_first:
            reason = "its time is far from the asset's other readings; check the sender's clock"
            self._reject(self._order.alternative_first, "time_jump", reason)
            self._order.alternative_first = None

    def _reversible_jump(self) -> TimeJump | None:
        jump, span = self._order.jump, _REVERSIBLE_GAPS * self._monitor.settings.max_gap
        return jump if jump and self._order.newest_time - jump.time_after <= span else None

    def _contradicts_jump(self, reading: Reading) -> bool:
        if (jump := self._reversible_jump()) is None:
            return False
        before, time = jump.clock_before.view(CLOCK)[0]["newest"], reading.row[0]
        if before == -math.inf:  # It was ahead of Kafka's clock from its first reading on.
            return not reading.is_ahead and jump.time_after - time > YEAR_S
        return bool(before < time < (before + jump.time_after) / 2)

    def _add_rollback_candidate(self, reading: Reading) -> None:
        jump = self._order.jump
        assert jump
        jump.rollback_candidates.append(reading)
        if len(jump.rollback_candidates) >= _CANDIDATES_TO_ROLL_BACK:
            if self._order.suspect:
                self._resolve_suspect(confirmed=False)
            self._roll_back(jump.clock_before, jump.rollback_candidates)

    def _reject_rollback_candidates(self) -> None:
        if jump := self._order.jump:
            rollback_candidates, jump.rollback_candidates = jump.rollback_candidates, []
            for reading in rollback_candidates:
                self._reject(reading, "late", late_reason(self._monitor, self._order, reading))

    def _roll_back(self, clock: Floats, readings: list[Reading]) -> None:
        order = self._order
        order.clock, order.held, order.runs_ahead = clock, [], False
        order.first = order.suspect = order.alternative_first = order.jump = None
        if is_reset := order.newest_time == -math.inf:
            order.rejections.reset()
        self._items.append(Action("reset" if is_reset else "roll_back"))
        for reading in readings:
            self._add_reading(reading)

    def _check_gap_and_hold(self, reading: Reading) -> None:
        order, time = self._order, reading.row[0]
        if order.newest_time == -math.inf:
            self._begin(reading)
        elif self._is_in_future(reading):
            order.rejected_ahead += 1
            reason = "it is dated in the future; check the sender's clock"
            return self._reject(reading, "time_jump", reason)
        elif time > order.newest_time:
            self._reject_rollback_candidates()
            if order.suspect and self._is_duplicate(reading, order.suspect.row[0]):
                return self._reject(reading, "duplicate", _DUPLICATE)
            if order.suspect:
                self._resolve_suspect(
                    confirmed=time > (order.newest_time + order.suspect.row[0]) / 2
                )
            if self.is_jump(time):
                order.suspect = reading
                return None
        return self._hold(reading)

    def _begin(self, reading: Reading) -> None:
        order = self._order
        order.first = Reading([*reading.row], reading.stamped, reading.source, reading.position)
        order.began_at = reading.row[0]
        order.jump = TimeJump(CLOCK_FIELDS.new(), reading.row[0]) if reading.is_ahead else None

    def _is_in_future(self, reading: Reading) -> bool:
        order, time = self._order, reading.row[0]
        if not self.is_jump(time):
            return False
        gap = time - order.newest_time
        if reading.is_ahead and not order.runs_ahead:
            return order.rejected_ahead < _READINGS_TO_RUN_AHEAD or gap > YEAR_S
        return reading.stamped and order.newest_time > _SET_CLOCK_S and gap > MAX_PAUSE_S

    def _resolve_suspect(self, *, confirmed: bool) -> None:
        order, suspect = self._order, self._order.suspect
        assert suspect
        order.suspect = None
        if not confirmed:
            reason = "its time is far ahead of the asset's other readings; check the sender's clock"
            return self._reject(suspect, "time_jump", reason)
        gap, earlier = suspect.row[0] - order.newest_time, self._reversible_jump()
        # Of two jumps, the longer is likelier to be false.
        longest = (
            earlier.time_after - earlier.clock_before.view(CLOCK)[0]["newest"] if earlier else 0.0
        )
        if gap > max(longest, self._monitor.settings.lateness):
            self._release(math.inf)
            self._reject_rollback_candidates()
            order.jump = TimeJump(order.clock.copy(), suspect.row[0])
            self._items.append(Action("jump"))
        return self._hold(suspect)

    def _hold(self, reading: Reading) -> None:
        order, time, newest = self._order, reading.row[0], self._order.newest_time
        place = bisect.bisect_right(order.held, time, key=_time_of)
        released = order.clock_fields["released"]
        if self._is_duplicate(reading, order.held[place - 1][0] if place else released):
            return self._reject_duplicate(reading, order.held[place - 1] if place else None)
        if time < max(newest - self._monitor.settings.lateness, released):
            # An export that is sent again costs the asset nothing, and must not fill its debt.
            is_recent = newest - time < self._monitor.settings.sensor_patience / 2
            is_lost = is_recent or time < max(order.began_at, order.replaced_at)
            is_lost |= order.rejections.note_late_row(reading.sent_day)
            reason = late_reason(self._monitor, order, reading)
            if is_lost and assembly.is_partial_row(self._monitor, reading.row):
                self._count_rejection(
                    f"`late`: {reason}"
                )  # The rest of its reading is of no use either.
            return self._reject(reading, "late", reason, is_lost=is_lost)
        self._update_joining(reading)
        self._accept(reading)
        order.held.insert(place, reading.row)
        if time > newest:
            advance_clock(order.clock, time)
            order.runs_ahead, order.rejected_ahead = reading.is_ahead, 0
            if newest > -math.inf:
                order.first = None
        return None

    def _update_joining(self, reading: Reading) -> None:
        """Begin to, where an asset's first row is of no use alone. Cease, where none have come."""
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
            # It looks like a piece that came after its reading had gone. The next will wait.
            order.joining = order.joining or assembly.JoinState()
            order.joining.note_join()
            order.joining.note_columns(reading.row)
        is_copy = held and all(
            held[column] == reading.row[column] for column in assembly.filled_columns(reading.row)
        )
        self._reject(reading, "duplicate", _DUPLICATE, is_lost=not is_copy)

    def _is_duplicate(self, reading: Reading, time: float) -> bool:
        return bool(reading.row[0] == time) and not self._monitor.kind_type.takes_replicates

    def _accept(self, reading: Reading) -> None:
        implausible = [
            f"{column.name} {value:g} is outside {column.low:g} to {column.high:g}"
            for column, value in zip(self._monitor.inputs, reading.row[1:], strict=True)
            if value < column.low or value > column.high
        ]
        if implausible:
            advice = ", so it counts as missing; check the sensor and its unit"
            self._reject(reading, "out_of_range", "; ".join(implausible) + advice, is_lost=False)
        if self._order.rejections.drain(1):
            self._items.append(Action("rejections_resolved"))

    def _reject(self, reading: Reading, code: str, reason: str, *, is_lost: bool = True) -> None:
        self._rejected.append(reject_reading(self._monitor, self._asset, reading, code, reason))
        if is_lost:
            self._count_rejection(f"`{code}`: {reason}")

    def _count_rejection(self, reason: str) -> None:
        order = self._order
        span = order.newest_time - order.began_at
        rate = order.rejections.accepted / span if span > 0 else math.inf
        if order.rejections.add(rate * self._monitor.settings.sensor_patience):
            self._items.append(Action("rejections_firing", reason))

    def _release(self, until: float) -> None:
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
        self._items.append(np.array(released))


@functools.lru_cache(maxsize=256)
def kernel_arguments(monitor: Monitor) -> tuple[Floats, float, bool]:
    limits = np.array([(column.low, column.high) for column in monitor.inputs], float)
    return limits, monitor.settings.max_gap, monitor.settings.lateness > 0


@kernel
def max_usual_step(clock: Floats, max_gap: float) -> float:
    """A longer step is suspect."""
    times: Any = clock.view(CLOCK)[0]
    return max(max_gap, _STEPS_IN_A_JUMP * float(times.step))


@kernel
def advance_clock(clock: Floats, time: float) -> None:
    times: Any = clock.view(CLOCK)[0]
    step = time - times.newest
    if step < math.inf:
        times.step = min(step, _MAX_STEP_GROWTH * times.step) if times.step else step
    times.newest = time


@kernel
def accept_in_order(rows: Rows, start: int, clock: Floats, limits: Floats, max_gap: float) -> int:
    """Accept rows for as long as nothing about them needs a decision; return where that ends."""
    times: Any = clock.view(CLOCK)[0]
    for index in range(start, rows.shape[0]):
        time = rows[index, 0]
        if time <= times.released or time - times.newest > max_usual_step(clock, max_gap):
            return index
        for column in range(limits.shape[0]):
            value = rows[index, column + 1]
            if value < limits[column, 0] or value > limits[column, 1]:
                return index
        advance_clock(clock, time)
        times.released = time
    return int(rows.shape[0])


def _merge_adjacent_rows(items: OrderedItems) -> OrderedItems:
    merged: OrderedItems = []
    for is_action, run in itertools.groupby(items, lambda item: isinstance(item, Action)):
        group = list(run)
        merged += group if is_action else [np.concatenate(group)]
    return merged
