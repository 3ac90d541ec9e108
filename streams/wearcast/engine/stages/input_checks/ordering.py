"""Puts one asset's readings in time order, and copes with senders whose clocks are wrong.

There is no trusted clock. A time can be judged only by the asset's other readings, and on Kafka by
whether it is ahead of its message's timestamp. Three rules follow:

- A reading far ahead of the rest is a suspect, and waits. The next reading either confirms a real
  gap, or shows that the suspect's time was wrong.
- A confirmed gap stays reversible for a while. If several readings continue from before it, the
  asset is rolled back to its state before the gap.
- The very first reading may be the wrong one. If the next two contradict it, the asset is reset.

Readings that pass these rules go to the `reorder_buffer`.
"""

import math

from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Record
from wearcast.engine.stages.input_checks.clock import (
    accept_in_order,
    jump_threshold,
    kernel_arguments,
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
# A jump stays reversible for this many times `max_gap` after it.
_REVERSIBLE_GAPS = 30
# This many readings in a row from before a jump roll it back.
_CANDIDATES_TO_ROLL_BACK = 3
# A simulated feed may jump past the present. It is believed after this many rejections in a row.
_READINGS_TO_RUN_AHEAD = 12


class Sequencer:
    """Decides for each of an asset's readings whether to accept it, defer it or reject it.

    It lives for one call of the condition stage. It updates `order` in place, and appends rejection
    records to `rejected`.
    """

    def __init__(
        self, monitor: Monitor, asset: str, order: OrderState, rejected: list[Record]
    ) -> None:
        self._monitor, self._order = monitor, order
        self._buffer = ReorderBuffer(monitor, asset, order, rejected)

    def add_readings(self, block: Readings) -> OrderedItems:
        """Take in a block of readings, and return the rows that are now ready, in time order.

        Any actions for the condition stage, such as a rollback, are at their places among the rows.
        """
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
        """Release or reject every buffered reading, because no further reading will come.

        Return the released rows in time order, with any actions for the condition stage.
        """
        order = self._order
        self._reject_alternative_first()
        self._reject_rollback_candidates()
        if order.suspect:
            gap = order.suspect.row[0] - order.newest_time
            self._resolve_suspect(confirmed=gap < YEAR_S or not order.clock_fields["step"])
        self._buffer.release(math.inf)
        return self._buffer.pop_items()

    def release_before(self, time: float) -> OrderedItems:
        """Release the buffered readings before this time, and give up undoing any gap in time.

        Return the rows in time order, with any actions for the condition stage.
        """
        if self._order.suspect and self._order.suspect.row[0] < time:
            self._resolve_suspect(confirmed=True)
        self._buffer.release(math.nextafter(time, -math.inf))
        self.finalize_jump()
        return self._buffer.pop_items()

    def apply_replacement(self, time: float) -> OrderedItems:
        """Return the buffered readings from before a part's replacement at `time`.

        From now on, readings dated before it are rejected as late, unless the replacement is dated
        suspiciously far ahead.
        """
        items, order = self.release_before(time), self._order
        order.replaced_at = time
        order.rejections.reset()
        # An event far ahead may have a wrong time, and must not block the asset's readings.
        if not self.is_jump(time):
            order.clock_fields["released"] = max(
                order.clock_fields["released"], math.nextafter(time, -math.inf)
            )
        return items

    def count_rejection(self, reason: str) -> OrderedItems:
        """Count a row rejected in parsing. Return an action if that fires the `sensor` alarm."""
        self._buffer.count_rejection(reason)
        return self._buffer.pop_items()

    def is_jump(self, time: float) -> bool:
        """Return whether this time is suspiciously far ahead of the newest accepted reading."""
        order = self._order
        return time - order.newest_time > jump_threshold(
            order.clock, self._monitor.settings.max_gap
        )

    def finalize_jump(self) -> None:
        """Make a doubtful gap in time final, and reject as late the readings that disputed it."""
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
        """Return whether this reading suggests that the time of the asset's first one was wrong."""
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
        """Return whether this reading continues from before a reversible time jump."""
        if (jump := self._reversible_jump()) is None:
            return False
        before, time = jump.clock_before.view(CLOCK)[0]["newest"], reading.row[0]
        if before == -math.inf:  # The asset's very first reading was ahead of Kafka's clock.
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
        """Go back to an earlier clock, drop all that waits, and take in these readings again."""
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
        """Return whether a reading jumps so far into the future that it is rejected at once."""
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
        # Only one jump can be reversible. Keep the longer, which is more likely to be false.
        longest = (
            earlier.time_after - earlier.clock_before.view(CLOCK)[0]["newest"] if earlier else 0.0
        )
        if gap > max(longest, self._monitor.settings.lateness):
            self._buffer.release(math.inf)
            self._reject_rollback_candidates()
            order.jump = TimeJump(order.clock.copy(), suspect.row[0])
            self._buffer.emit(Action("jump"))
        return self._buffer.hold(suspect)
