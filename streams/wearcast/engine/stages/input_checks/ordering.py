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
    Jump,
    Order,
    Reading,
    reject,
    why_late,
)
from wearcast.engine.stages.messages import LONGEST_PAUSE_S, Readings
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
_GAPS_IN_DOUBT = 30
_DOUBTERS_TO_WIND_BACK = 3
# A simulated feed may pass the present in a pause. So many readings in a row make that credible.
_READINGS_TO_RUN_AHEAD = 12

_DUPLICATE = "the asset already has a reading at this time"
_time_of = itemgetter(0)


class Signal(NamedTuple):
    """What the condition stage must do at its place among the rows.

    `forget` all so far; note a `jump`, that it `holds`, or `wind_back` to before it; tell of rows
    being `lost`, with the last one's reason, or that they are `taken` again.
    """

    name: Literal["forget", "jump", "holds", "wind_back", "lost", "taken"]
    reason: str = ""


Ready: TypeAlias = list[Rows | Signal]


class Admission:
    """One call's work on an asset's `Order`. Its results gather in `ready` and `rejected`."""

    def __init__(self, monitor: Monitor, asset: str, order: Order, rejected: list[Record]) -> None:
        self._monitor, self._asset, self._order = monitor, asset, order
        self._rejected = rejected
        self._ready: Ready = []

    def admit(self, block: Readings) -> Ready:
        order, rows, index = self._order, block.rows, 0
        limits, max_gap, reorders = rules(self._monitor)
        while index < len(rows):
            is_plain = not (reorders or order.held or order.suspect or order.first or order.joining)
            is_calm = not (order.losses.is_firing or (order.jump and order.jump.doubters))
            if is_plain and is_calm and order.stamped is block.stamped:
                stop = skip_orderly(rows, index, order.clock, limits, max_gap)
                if stop > index:
                    self._ready.append(rows if stop - index == len(rows) else rows[index:stop])
                    order.runs_ahead, order.rejected_ahead = block.is_ahead, 0
                    order.losses.pay(stop - index)
                if stop == len(rows):
                    break
                index = stop
            origin = block.source, block.positions.item(index), block.is_ahead, block.sent_day
            self._take(Reading(rows[index].tolist(), block.stamped, *origin))
            index += 1
        if order.jump and not self._jump_in_doubt():
            self.trust_jump()
        return self._taken()

    def flush(self) -> Ready:
        """Release all that is held, because no further reading will come."""
        order = self._order
        self._reject_rival()
        self._reject_doubters()
        if order.suspect:
            gap = order.suspect.row[0] - order.newest_time
            self._settle_suspect(confirmed=gap < YEAR_S or not order.times["step"])
        self._release(math.inf)
        return self._taken()

    def release_before(self, time: float) -> Ready:
        """The readings that an event at this time must not overtake. Nothing winds back past it."""
        if self._order.suspect and self._order.suspect.row[0] < time:
            self._settle_suspect(confirmed=True)
        self._release(math.nextafter(time, -math.inf))
        self.trust_jump()
        return self._taken()

    def end_part(self, time: float) -> Ready:
        """Release the readings of a part that was replaced at this time, and take no more."""
        ready, order = self.release_before(time), self._order
        order.replaced_at = time
        order.losses.forgive()
        # An event far ahead may be stamped wrongly, and must not block the asset.
        if not self.is_jump(time):
            order.times["released"] = max(order.times["released"], math.nextafter(time, -math.inf))
        return ready

    def count_loss(self, reason: str) -> Ready:
        """For a row that was rejected before it came here."""
        self._lose(reason)
        return self._taken()

    def is_jump(self, time: float) -> bool:
        order = self._order
        return time - order.newest_time > _longest_step(order.clock, self._monitor.settings.max_gap)

    def trust_jump(self) -> None:
        if self._order.jump:
            self._reject_doubters()
            self._order.jump = None
            self._ready.append(Signal("holds"))

    def _taken(self) -> Ready:
        ready, self._ready = self._ready, []
        return _joined(ready) if len(ready) > 1 else ready

    def _take(self, reading: Reading) -> None:
        order = self._order
        if order.stamped is None:
            order.stamped = reading.stamped
        if order.stamped != reading.stamped:
            earlier = "dates" if order.stamped else "numbers"
            reason = f"this asset's earlier times were {earlier}; keep to one form"
            self._reject(reading, "bad_time", reason)
        elif self._joins_another(reading):
            self._accept(reading)
        elif self._disputes_first(reading):
            self._take_rival(reading)
        elif self._doubts_jump(reading):
            self._take_doubter(reading)
        else:
            self._reject_rival()
            self._admit_one(reading)
        until = order.newest_time - self._monitor.settings.lateness
        if order.joining and order.held and not order.joining.is_whole(order.held[-1]):
            until = min(until, math.nextafter(order.held[-1][0], -math.inf))
        self._release(until)

    def _joins_another(self, piece: Reading) -> bool:
        order, time = self._order, piece.row[0]
        joining = order.joining
        skew = joining.skew if joining and self._monitor.settings.time_unit != "cycle" else 0.0
        place = bisect.bisect_right(order.held, time, key=_time_of)
        kept = [*order.held[max(place - 1, 0) : place + 1], *(x.row for x in order.waiting)]
        near = [row for row in kept if abs(row[0] - time) <= skew]
        if not assembly.filled(piece.row):
            # A piece that says only "missing" adds nothing, even to a reading that has gone.
            if not joining or joining.is_on_trial:
                return bool(joining) and any(map(assembly.filled, near))
            return bool(near) or abs(time - order.times["released"]) <= skew
        if not any(assembly.join(row, piece.row) for row in near):
            return False
        order.joining = joining or assembly.Joining()
        order.joining.note_join()
        return True

    def _disputes_first(self, reading: Reading) -> bool:
        if (first := self._order.first) is None:
            return False
        first_time, time, settings = first.row[0], reading.row[0], self._monitor.settings
        if reading.stamped and first_time < _UNSET_CLOCK_S and time > _SET_CLOCK_S:
            return True
        return first_time - time > max(settings.max_gap, settings.lateness)

    def _take_rival(self, reading: Reading) -> None:
        order, rival = self._order, self._order.rival
        if rival is None:
            order.rival = reading
        elif self._repeats(reading, rival.row[0]):
            self._reject(reading, "duplicate", _DUPLICATE)
        else:
            reason = (
                "its time is far from the readings that followed, so all near that time is left out"
            )
            for wrong in filter(None, (order.first, order.suspect)):
                self._reject(wrong, "time_jump", reason)
            self._go_back(CLOCK_FIELDS.new(), [rival, reading])

    def _reject_rival(self) -> None:
        if self._order.rival:
            reason = "its time is far from the asset's other readings; check the sender's clock"
            self._reject(self._order.rival, "time_jump", reason)
            self._order.rival = None

    def _jump_in_doubt(self) -> Jump | None:
        jump, span = self._order.jump, _GAPS_IN_DOUBT * self._monitor.settings.max_gap
        return jump if jump and self._order.newest_time - jump.landing <= span else None

    def _doubts_jump(self, reading: Reading) -> bool:
        if (jump := self._jump_in_doubt()) is None:
            return False
        before, time = jump.clock.view(CLOCK)[0]["newest"], reading.row[0]
        if before == -math.inf:  # It was ahead of Kafka's clock from its first reading on.
            return not reading.is_ahead and jump.landing - time > YEAR_S
        return bool(before < time < (before + jump.landing) / 2)

    def _take_doubter(self, reading: Reading) -> None:
        jump = self._order.jump
        assert jump
        jump.doubters.append(reading)
        if len(jump.doubters) >= _DOUBTERS_TO_WIND_BACK:
            if self._order.suspect:
                self._settle_suspect(confirmed=False)
            self._go_back(jump.clock, jump.doubters)

    def _reject_doubters(self) -> None:
        if jump := self._order.jump:
            doubters, jump.doubters = jump.doubters, []
            for reading in doubters:
                self._reject(reading, "late", why_late(self._monitor, self._order, reading))

    def _go_back(self, clock: Floats, readings: list[Reading]) -> None:
        order = self._order
        order.clock, order.held, order.runs_ahead = clock, [], False
        order.first = order.suspect = order.rival = order.jump = None
        if forgets := order.newest_time == -math.inf:
            order.losses.forgive()
        self._ready.append(Signal("forget" if forgets else "wind_back"))
        for reading in readings:
            self._take(reading)

    def _admit_one(self, reading: Reading) -> None:
        order, time = self._order, reading.row[0]
        if order.newest_time == -math.inf:
            self._begin(reading)
        elif self._leaps_ahead(reading):
            order.rejected_ahead += 1
            reason = "it is dated in the future; check the sender's clock"
            return self._reject(reading, "time_jump", reason)
        elif time > order.newest_time:
            self._reject_doubters()
            if order.suspect and self._repeats(reading, order.suspect.row[0]):
                return self._reject(reading, "duplicate", _DUPLICATE)
            if order.suspect:
                self._settle_suspect(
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
        order.jump = Jump(CLOCK_FIELDS.new(), reading.row[0]) if reading.is_ahead else None

    def _leaps_ahead(self, reading: Reading) -> bool:
        order, time = self._order, reading.row[0]
        if not self.is_jump(time):
            return False
        gap = time - order.newest_time
        if reading.is_ahead and not order.runs_ahead:
            return order.rejected_ahead < _READINGS_TO_RUN_AHEAD or gap > YEAR_S
        return reading.stamped and order.newest_time > _SET_CLOCK_S and gap > LONGEST_PAUSE_S

    def _settle_suspect(self, *, confirmed: bool) -> None:
        order, suspect = self._order, self._order.suspect
        assert suspect
        order.suspect = None
        if not confirmed:
            reason = "its time is far ahead of the asset's other readings; check the sender's clock"
            return self._reject(suspect, "time_jump", reason)
        gap, earlier = suspect.row[0] - order.newest_time, self._jump_in_doubt()
        # Of two jumps, the longer is likelier to be false.
        longest = earlier.landing - earlier.clock.view(CLOCK)[0]["newest"] if earlier else 0.0
        if gap > max(longest, self._monitor.settings.lateness):
            self._release(math.inf)
            self._reject_doubters()
            order.jump = Jump(order.clock.copy(), suspect.row[0])
            self._ready.append(Signal("jump"))
        return self._hold(suspect)

    def _hold(self, reading: Reading) -> None:
        order, time, newest = self._order, reading.row[0], self._order.newest_time
        place = bisect.bisect_right(order.held, time, key=_time_of)
        released = order.times["released"]
        if self._repeats(reading, order.held[place - 1][0] if place else released):
            return self._reject_duplicate(reading, order.held[place - 1] if place else None)
        if time < max(newest - self._monitor.settings.lateness, released):
            # An export that is sent again costs the asset nothing, and must not fill its debt.
            is_recent = newest - time < self._monitor.settings.sensor_patience / 2
            is_lost = is_recent or time < max(order.began_at, order.replaced_at)
            is_lost |= order.losses.has_long_been_late(reading.sent_day)
            reason = why_late(self._monitor, order, reading)
            if is_lost and assembly.is_piece(self._monitor, reading.row):
                self._lose(f"`late`: {reason}")  # The rest of its reading is of no use either.
            return self._reject(reading, "late", reason, is_lost=is_lost)
        self._expect_pieces(reading)
        self._accept(reading)
        order.held.insert(place, reading.row)
        if time > newest:
            _advance(order.clock, time)
            order.runs_ahead, order.rejected_ahead = reading.is_ahead, 0
            if newest > -math.inf:
                order.first = None
        return None

    def _expect_pieces(self, reading: Reading) -> None:
        """Begin to, where an asset's first row is of no use alone. Cease, where none have come."""
        order = self._order
        if joining := order.joining:
            joining.note_reading(reading.row[0] - order.newest_time)
            is_refuted = joining.is_on_trial and assembly.is_usable(self._monitor, reading.row)
            order.joining = joining if joining.readings_left and not is_refuted else None
        elif order.newest_time == -math.inf and not assembly.is_usable(self._monitor, reading.row):
            order.joining = assembly.Joining()

    def _reject_duplicate(self, reading: Reading, held: list[float] | None) -> None:
        order = self._order
        if assembly.is_piece(self._monitor, reading.row):
            # It looks like a piece that came after its reading had gone. The next will wait.
            order.joining = order.joining or assembly.Joining()
            order.joining.note_join()
            order.joining.note_columns(reading.row)
        is_copy = held and all(held[x] == reading.row[x] for x in assembly.filled(reading.row))
        self._reject(reading, "duplicate", _DUPLICATE, is_lost=not is_copy)

    def _repeats(self, reading: Reading, time: float) -> bool:
        return bool(reading.row[0] == time) and not self._monitor.kind_type.takes_replicates

    def _accept(self, reading: Reading) -> None:
        implausible = [
            f"{column.name} {value:g} is outside {column.low:g} to {column.high:g}"
            for column, value in zip(self._monitor.inputs, reading.row[1:], strict=True)
            if value < column.low or value > column.high
        ]
        if implausible:
            cure = ", so it counts as missing; check the sensor and its unit"
            self._reject(reading, "out_of_range", "; ".join(implausible) + cure, is_lost=False)
        if self._order.losses.pay(1):
            self._ready.append(Signal("taken"))

    def _reject(self, reading: Reading, code: str, reason: str, *, is_lost: bool = True) -> None:
        self._rejected.append(reject(self._monitor, self._asset, reading, code, reason))
        if is_lost:
            self._lose(f"`{code}`: {reason}")

    def _lose(self, reason: str) -> None:
        order = self._order
        span = order.newest_time - order.began_at
        rate = order.losses.accepted / span if span > 0 else math.inf
        if order.losses.add(rate * self._monitor.settings.sensor_patience):
            self._ready.append(Signal("lost", reason))

    def _release(self, until: float) -> None:
        order = self._order
        due = bisect.bisect_right(order.held, until, key=_time_of)
        if not (count := max(due, len(order.held) - MAX_HELD_READINGS)):
            return
        released, order.held[:count] = order.held[:count], []
        if order.joining:
            order.joining.readings_seen += count
            for row in released:
                order.joining.note_columns(row)
        order.times["released"] = released[-1][0]
        self._ready.append(np.array(released))


@functools.lru_cache(maxsize=256)
def rules(monitor: Monitor) -> tuple[Floats, float, bool]:
    limits = np.array([(column.low, column.high) for column in monitor.inputs], float)
    return limits, monitor.settings.max_gap, monitor.settings.lateness > 0


@kernel
def _longest_step(clock: Floats, max_gap: float) -> float:
    """A longer step is suspect."""
    times: Any = clock.view(CLOCK)[0]
    return max(max_gap, _STEPS_IN_A_JUMP * float(times.step))


@kernel
def _advance(clock: Floats, time: float) -> None:
    times: Any = clock.view(CLOCK)[0]
    step = time - times.newest
    if step < math.inf:
        times.step = min(step, _MAX_STEP_GROWTH * times.step) if times.step else step
    times.newest = time


@kernel
def skip_orderly(rows: Rows, start: int, clock: Floats, limits: Floats, max_gap: float) -> int:
    """Accept rows for as long as nothing about them needs a decision; return where that ends."""
    times: Any = clock.view(CLOCK)[0]
    for index in range(start, rows.shape[0]):
        time = rows[index, 0]
        if time <= times.released or time - times.newest > _longest_step(clock, max_gap):
            return index
        for column in range(limits.shape[0]):
            value = rows[index, column + 1]
            if value < limits[column, 0] or value > limits[column, 1]:
                return index
        _advance(clock, time)
        times.released = time
    return int(rows.shape[0])


def _joined(pieces: Ready) -> Ready:
    joined: Ready = []
    for is_signal, run in itertools.groupby(pieces, lambda each: isinstance(each, Signal)):
        alike = list(run)
        joined += alike if is_signal else [np.concatenate(alike)]
    return joined
