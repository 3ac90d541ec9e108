"""Does the condition stage's work on one asset's state.

Readings are put in time order, gaps in slow signals are filled, and faulty values are set to NaN.
The kind then turns the rows into features. Events, rollbacks and problems for the `sensor` alarm
become notices, which go to the later stages in order with the features.
"""

import math

import msgspec

from wearcast.engine.monitor import Monitor
from wearcast.engine.quarantine import quarantine_notice
from wearcast.engine.records import Record, describe_duration
from wearcast.engine.stages.condition_state import (
    FeatureWatchdog,
    Result,
    State,
    blank_state,
    schema,
)
from wearcast.engine.stages.input_checks import assembly, events, sensors
from wearcast.engine.stages.input_checks.order_state import OrderState, Reading, reject_reading
from wearcast.engine.stages.input_checks.ordering import Sequencer
from wearcast.engine.stages.input_checks.reorder_buffer import Action, OrderedItems
from wearcast.engine.stages.messages import (
    CheckName,
    ConditionInput,
    Event,
    EventName,
    Features,
    Finding,
    Notice,
    NoticeName,
    Readings,
    TrackInput,
)
from wearcast_models.arrays import Rows
from wearcast_models.kind import Kind

# The watchdog waits for this many readings. Fewer may rightly give no feature, however long they
# take.
_MIN_WATCHDOG_READINGS = 20


def overrides_condition(monitor: Monitor) -> bool:
    """Return whether the monitor's kind computes features, rather than passing readings through."""
    return monitor.kind_type.condition is not Kind.condition


class ConditionProcessor:
    """Applies one block of input to an asset's condition state, in place.

    Features and other messages for `track` collect in `output`, and rejections in `rejected`.
    """

    def __init__(
        self,
        monitor: Monitor,
        asset: str,
        state: State | None,
        block: ConditionInput | None,
        *,
        quarantines: bool = True,
    ) -> None:
        """Start a new state if `state` is None. If `quarantines` is false, errors are raised."""
        self._quarantines = quarantines
        self._monitor, self._asset, self._block = monitor, asset, block
        self.output: list[TrackInput] = []
        self.rejected: list[Record] = []
        self.state = state or blank_state(monitor)
        self.sequencer = Sequencer(monitor, asset, self.state.order, self.rejected)
        if state is None:
            self._reset(self._now(), replaced=False)
        elif state.defect:
            self.quarantine(ValueError(state.defect))

    def apply_readings(self, block: Readings) -> Result:
        """Order and check readings and make features of them, or reject them under quarantine.

        Return the state, the input for `track`, and the rejection records.
        """
        if self.state.is_quarantined:
            if self.state.quarantine_notice and not self.output:
                self.output.append(self.state.quarantine_notice)
            reason = "the asset was set aside after a failed computation; see its `sensor` alarm"
            for row, position in zip(block.rows.tolist(), block.positions.tolist(), strict=True):
                reading = Reading(row, block.stamped, block.source, position)
                self.rejected.append(
                    reject_reading(self._monitor, self._asset, reading, "set_aside", reason)
                )
        else:
            self.apply(self.sequencer.add_readings(block))
        return self.state, self.output, self.rejected

    def apply_event(self, event: Event) -> Result:
        """Apply an event such as `replaced` after the buffered readings before it, or reject it.

        Return the state (None once retired), the input for `track`, and the rejection records.
        """
        state, monitor = self.state, self._monitor
        if event.name in ("refused", "maybe_refused"):
            self.apply(self.sequencer.count_rejection(event.detail))
        elif rejection := events.rejection_reason(
            state.order, state.sensors, event, state.is_quarantined
        ):
            self.rejected.append(events.reject_event(monitor, self._asset, event, *rejection))
        elif event.name == "retired":
            self.apply(self.sequencer.flush())
            self._forward_event(event, "retired")
            return None, self.output, self.rejected
        elif event.name == "replaced":
            self.apply(self.sequencer.apply_replacement(event.time))
            self._reset(self._forward_event(event, "replaced"), replaced=True)
        elif event.name == "recalibrated":
            self.apply(self.sequencer.release_before(event.time))
            self._recalibrate(self._forward_event(event, "recalibrated"))
            state.order.recalibrated_at = event.time
        return state, self.output, self.rejected

    def apply(self, items: OrderedItems) -> None:
        """Make features of time-ordered rows, and carry out the actions that lie among them.

        An action resets the state, saves or restores it around a doubtful gap in time, or reports
        whether most rows are being rejected. The results are appended to `output`.
        """
        state = self.state
        for item in items:
            if not isinstance(item, Action):
                self._apply_rows(item)
            elif item.name == "reset":
                self.output.append(Notice("replaced", time := self._now(), self._stamped))
                self._reset(time, replaced=False)
            elif item.name == "jump":
                state.before_jump = schema(self._monitor).freeze(
                    msgspec.structs.replace(
                        state, order=OrderState(), before_jump=None, backfill=None
                    )
                )
                self.output.append(Notice("jump", self._now(), self._stamped))
            elif item.name == "finalize_jump":
                state.before_jump = None
                self.output.append(Notice("jump_holds", self._now(), self._stamped))
            elif item.name == "roll_back":
                self._roll_back()
            else:
                message = f"Most of its input is being rejected, the last as {item.reason}."
                finding = (
                    Finding(("rejected",), message) if item.name == "rejections_firing" else None
                )
                self._send_finding("rejections", self._now(), finding)

    def resend_findings(self, time: float) -> None:
        """Tell later stages again which sensors are faulty, after the state has been replaced.

        This also restarts the check that readings yield features, and clears its warning.
        """
        self._send_sensor_finding(time)
        self.state.feature_watchdog = FeatureWatchdog()
        self._send_finding("features", time, None)

    @property
    def _stamped(self) -> bool:
        if (stamped := self.state.order.stamped) is not None:
            return stamped
        block = self._block
        return bool(block and (block.stamped or (isinstance(block, Event) and block.sent_at > 0)))

    def _now(self) -> float:
        """Return the time of the last reading applied, or the best substitute if there is none."""
        block, times = self._block, [sensors.last_time(self.state.sensors)]
        if isinstance(block, Event):
            is_dated = block.name.endswith("refused") and self.state.order.stamped is None
            times += [
                block.sent_at if is_dated else math.nan,
                self.state.order.began_at,
                block.time,
            ]
        else:
            times += [self.state.order.began_at, block.rows.item(0) if block else 0.0]
        return next(filter(math.isfinite, times), 0.0)

    def _apply_rows(self, rows: Rows) -> None:
        """Screen and condition ordered rows, pausing at each row where a finding may change."""
        state, monitor = self.state, self._monitor
        state.signals = assembly.carry_forward(monitor, state.signals, rows)
        while len(rows) and not state.is_quarantined:
            due = self._watchdog_due_row(rows)
            changed_at = sensors.screen(monitor, state.sensors, rows[: due + 1])
            last = min(due, len(rows) - 1) if changed_at < 0 else changed_at
            try:
                features = monitor.kind.condition(state.kind_state, rows[: last + 1])
            except Exception as error:
                return self.quarantine(error, rows.item(0))
            if len(features):
                if state.feature_watchdog.is_firing:
                    self._send_finding("features", float(features[0, 0]), None)
                state.feature_watchdog.has_features, state.feature_watchdog.is_firing = True, False
                self.output.append(Features(features, self._stamped))
            if changed_at >= 0:
                faulty_inputs = sensors.faulty_inputs(monitor, state.sensors, state.faulty_inputs)
                if faulty_inputs != state.faulty_inputs:
                    self._send_sensor_finding(rows.item(last, 0))
                elif not sensors.is_firing(state.sensors):
                    self._send_finding("screen", rows.item(last, 0), None)
            if last == due:
                self._check_watchdog(rows.item(last, 0))
            rows = rows[last + 1 :]
        return None

    def _watchdog_due_row(self, rows: Rows) -> int:
        """Return the index of the row after which to check the watchdog. It may be past the end."""
        watchdog = self.state.feature_watchdog
        if math.isnan(watchdog.since_time):
            watchdog.since_time = rows.item(0)
        due_time = watchdog.since_time + self._monitor.longest_standstill
        if rows.item(-1, 0) < due_time or not overrides_condition(self._monitor):
            return len(rows)
        count_so_far = sensors.reading_count(self.state.sensors) - watchdog.since_count
        return max(
            int(rows[:, 0].searchsorted(due_time)), _MIN_WATCHDOG_READINGS - count_so_far - 1
        )

    def _check_watchdog(self, time: float) -> None:
        state, monitor, watchdog = self.state, self._monitor, self.state.feature_watchdog
        # A faulty sensor is the more likely cause, and has already been reported.
        if not (watchdog.has_features or watchdog.is_firing or sensors.is_firing(state.sensors)):
            span = describe_duration(monitor.longest_standstill, monitor.settings.time_unit)
            message = f"Not watched: for {span} or more, no reading has been of use to its method."
            message += " Check the inputs and their units."
            self._send_finding("features", time, Finding(("unusable",), message))
            watchdog.is_firing = True
        state.feature_watchdog = FeatureWatchdog(
            time, sensors.reading_count(state.sensors), False, watchdog.is_firing
        )

    def _send_sensor_finding(self, time: float) -> None:
        state, monitor = self.state, self._monitor
        state.faulty_inputs = sensors.faulty_inputs(monitor, state.sensors, state.faulty_inputs)
        if not sensors.is_firing(state.sensors):
            self._send_finding("screen", time, None)
        elif finding := sensors.describe_faults(monitor, state.sensors, state.faulty_inputs):
            learned, learning = (
                finding.message + coverage
                for coverage in sensors.describe_coverage(monitor, state.sensors)
            )
            self.output.append(
                Notice("sensor_bad", time, self._stamped, learned, learning, causes=finding.causes)
            )

    def _send_finding(self, check: CheckName, time: float, finding: Finding | None) -> None:
        name: NoticeName = "sensor_bad" if finding else "sensor_good"
        causes, message = finding or ((), "")
        self.output.append(Notice(name, time, self._stamped, message, check=check, causes=causes))

    def _forward_event(self, event: Event, name: EventName) -> float:
        """Pass an event on to the later stages as a notice, and return the time given to it."""
        # Work orders are often logged late. The alarms must not resolve before they fired.
        time = max(event.time, sensors.last_time(self.state.sensors))
        if not self.state.is_unseen:
            self.output.append(Notice(name, time, event.stamped))
        elif event.name != "retired" and event.sent_at > 0:
            # The event still takes effect, because the asset's first reading may be about to
            # arrive.
            reason = "no reading of this asset has come yet; check its name"
            self.rejected.append(
                events.reject_event(self._monitor, self._asset, event, "unknown_asset", reason)
            )
        return time

    def _recalibrate(self, time: float) -> None:
        sensors.reset_spike_check(self.state.sensors)
        try:
            if self.state.kind_state is not None:
                self._monitor.kind.recalibrate_condition(self.state.kind_state)
        except Exception as error:
            self.quarantine(error, time)

    def _roll_back(self) -> None:
        """Restore the state from before a false time jump, or start afresh if there is no copy."""
        state = self.state
        if not state.before_jump:  # The kind's state cannot be stored.
            self.output.append(Notice("replaced", time := self._now(), self._stamped))
            return self._reset(time, replaced=False)
        earlier = schema(self._monitor).thaw(state.before_jump)
        for name in {*state.__struct_fields__} - {"order", "backfill"}:
            setattr(state, name, getattr(earlier, name))
        self.output.append(Notice("wound_back", self._now(), self._stamped))
        return self.resend_findings(self._now())

    def _reset(self, time: float, *, replaced: bool) -> None:
        state = self.state
        state.sensors, state.is_quarantined = sensors.new_sensors(self._monitor), False
        state.faulty_inputs, state.signals, state.quarantine_notice = [], None, None
        state.feature_watchdog, state.before_jump = FeatureWatchdog(), None
        try:
            state.kind_state = self._monitor.kind.start_condition(self._asset, replaced=replaced)
        except Exception as error:
            state.kind_state = None
            self.quarantine(error, time)

    def quarantine(self, error: Exception, time: float | None = None) -> None:
        """Quarantine the asset for an error, or raise it if it is a disk, memory or store error."""
        if not self._quarantines:
            raise error
        time = self._now() if time is None else time
        state, stamped = self.state, self._stamped
        notice = quarantine_notice(self._monitor, self._asset, "condition", error, time, stamped)
        self.output.append(notice)
        state.is_quarantined, state.defect, state.quarantine_notice = True, None, notice
