"""Puts one asset's readings in time order, and rejects those that cannot be used.

There is no clock to judge a time by: only the asset's other readings, and on Kafka whether it is
ahead of its record's timestamp. So a reading far ahead of the rest waits. The next one either
confirms a real gap, or shows that it was stamped wrongly. Should readings go on from before a gap
all the same, the asset is wound back to where it was.
"""

import math

from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Record
from wearcast.engine.stages.input_checks.clock import (
    accept_in_order,
    kernel_arguments,
    max_usual_step,
)
from wearcast.engine.stages.input_checks.order_state import (
    CLOCK,
    CLOCK_FIELDS,
    OrderState,
    Reading,
    TimeJump,
    late_reason,
)
from wearcast.engine.stages.input_checks.reorder_buffer import (
    DUPLICATE_REASON,
    Action,
    OrderedItems,
    ReorderBuffer,
)
from wearcast.engine.stages.messages import MAX_PAUSE_S, Readings
from wearcast_models.arrays import Floats
from wearcast_models.settings import YEAR_S

# A clock that was never set begins in 1970.
_UNSET_CLOCK_S, _SET_CLOCK_S = YEAR_S, 20 * YEAR_S
# A jump can be undone for this many `max_gap` after it, by this many readings in a row.
_REVERSIBLE_GAPS = 30
_CANDIDATES_TO_ROLL_BACK = 3
# A simulated feed may pass the present in a pause. So many readings in a row make that credible.
_READINGS_TO_RUN_AHEAD = 12


class Sequencer:
    """One call's work on an asset's `OrderState`. Its results gather in `items` and `rejected`."""

    def __init__(
        self, monitor: Monitor, asset: str, order: OrderState, rejected: list[Record]
    ) -> None:
        self._monitor, self._order = monitor, order
        self._buffer = ReorderBuffer(monitor, asset, order, rejected)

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
                    self._buffer.emit(rows if stop - index == len(rows) else rows[index:stop])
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
        return self._buffer.pop_items()

    def flush(self) -> OrderedItems:
        """Release all that is held, because no further reading will come."""
        order = self._order
        self._reject_alternative_first()
        self._reject_rollback_candidates()
        if order.suspect:
            gap = order.suspect.row[0] - order.newest_time
            self._resolve_suspect(confirmed=gap < YEAR_S or not order.clock_fields["step"])
        self._buffer.release(math.inf)
        return self._buffer.pop_items()

    def release_before(self, time: float) -> OrderedItems:
        """The readings that an event at this time must not overtake. Nothing winds back past it."""
        if self._order.suspect and self._order.suspect.row[0] < time:
            self._resolve_suspect(confirmed=True)
        self._buffer.release(math.nextafter(time, -math.inf))
        self.finalize_jump()
        return self._buffer.pop_items()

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
        self._buffer.count_rejection(reason)
        return self._buffer.pop_items()

    def is_jump(self, time: float) -> bool:
        order = self._order
        return time - order.newest_time > max_usual_step(
            order.clock, self._monitor.settings.max_gap
        )

    def finalize_jump(self) -> None:
        if self._order.jump:
            self._reject_rollback_candidates()
            self._order.jump = None
            self._buffer.emit(Action("finalize_jump"))

    def _add_reading(self, reading: Reading) -> None:
        order = self._order
        if order.stamped is None:
            order.stamped = reading.stamped
        if order.stamped != reading.stamped:
            earlier = "dates" if order.stamped else "numbers"
            reason = f"this asset's earlier times were {earlier}; keep to one form"
            self._buffer.reject(reading, "bad_time", reason)
        elif self._buffer.join_to_pending(reading):
            self._buffer.accept(reading)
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
        self._buffer.release(until)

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
        elif self._buffer.is_duplicate(reading, alternative_first.row[0]):
            self._buffer.reject(reading, "duplicate", DUPLICATE_REASON)
        else:
            reason = (
                "its time is far from the readings that followed, so all near that time is left out"
            )
            for wrong in filter(None, (order.first, order.suspect)):
                self._buffer.reject(wrong, "time_jump", reason)
            self._roll_back(CLOCK_FIELDS.new(), [alternative_first, reading])

    def _reject_alternative_first(self) -> None:
        if self._order.alternative_first:
            reason = "its time is far from the asset's other readings; check the sender's clock"
            self._buffer.reject(self._order.alternative_first, "time_jump", reason)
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
                self._buffer.reject(
                    reading, "late", late_reason(self._monitor, self._order, reading)
                )

    def _roll_back(self, clock: Floats, readings: list[Reading]) -> None:
        order = self._order
        order.clock, order.held, order.runs_ahead = clock, [], False
        order.first = order.suspect = order.alternative_first = order.jump = None
        if is_reset := order.newest_time == -math.inf:
            order.rejections.reset()
        self._buffer.emit(Action("reset" if is_reset else "roll_back"))
        for reading in readings:
            self._add_reading(reading)

    def _check_gap_and_hold(self, reading: Reading) -> None:
        order, time = self._order, reading.row[0]
        if order.newest_time == -math.inf:
            self._begin(reading)
        elif self._is_in_future(reading):
            order.rejected_ahead += 1
            reason = "it is dated in the future; check the sender's clock"
            return self._buffer.reject(reading, "time_jump", reason)
        elif time > order.newest_time:
            self._reject_rollback_candidates()
            if order.suspect and self._buffer.is_duplicate(reading, order.suspect.row[0]):
                return self._buffer.reject(reading, "duplicate", DUPLICATE_REASON)
            if order.suspect:
                self._resolve_suspect(
                    confirmed=time > (order.newest_time + order.suspect.row[0]) / 2
                )
            if self.is_jump(time):
                order.suspect = reading
                return None
        return self._buffer.hold(reading)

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
            return self._buffer.reject(suspect, "time_jump", reason)
        gap, earlier = suspect.row[0] - order.newest_time, self._reversible_jump()
        # Of two jumps, the longer is likelier to be false.
        longest = (
            earlier.time_after - earlier.clock_before.view(CLOCK)[0]["newest"] if earlier else 0.0
        )
        if gap > max(longest, self._monitor.settings.lateness):
            self._buffer.release(math.inf)
            self._reject_rollback_candidates()
            order.jump = TimeJump(order.clock.copy(), suspect.row[0])
            self._buffer.emit(Action("jump"))
        return self._buffer.hold(suspect)
