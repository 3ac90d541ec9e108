"""Rejects repeated or misdated events, such as `replaced`, that would wipe state and alarms."""

import math

import orjson

from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Record, format_time, make_rejection
from wearcast.engine.stages.input_checks import sensors
from wearcast.engine.stages.input_checks.order_state import OrderState
from wearcast.engine.stages.messages import MAX_AHEAD_S, MAX_PAUSE_S, Event
from wearcast_models.arrays import Floats
from wearcast_models.settings import YEAR_S


def rejection_reason(
    order: OrderState, sensor_state: Floats, event: Event, is_quarantined: bool
) -> tuple[str, str] | None:
    """Return a code and a reason for rejecting an event such as `replaced`, or None to apply it.

    An event is rejected if it repeats one already applied, is too old or far in the future, or has
    the wrong form of time. A quarantined asset also rejects `recalibrated`.
    """
    if order.stamped not in (None, event.stamped):
        return "bad_time", "its time is not in the form of this asset's readings"
    if _is_from_the_future(order, event):
        return "time_jump", "it is dated far in the future; check its time, and send it again"
    life_start = sensors.first_time(sensor_state)
    if event.name == "replaced":
        if event.time == order.replaced_at:
            return "duplicate", "the asset was already replaced at this time"
        if life_start is not None and event.time <= life_start:
            return "late", "it is no later than the first reading of the part now being watched"
    elif life_start is not None and event.time < life_start:
        return "late", "it is dated before the first reading of the part now being watched"
    elif event.name == "recalibrated":
        if is_quarantined:
            return "set_aside", "the asset was set aside, and only `replaced` starts it afresh"
        if event.time == order.recalibrated_at:
            return "duplicate", "the asset was already recalibrated at this time"
        # A recalibration that was dated in the future must not block the true ones.
        if event.time < order.recalibrated_at <= order.newest_time:
            return "late", "the asset has been recalibrated since"
    return None


def reject_event(monitor: Monitor, asset: str, event: Event, code: str, reason: str) -> Record:
    """Return the output record that reports an event, such as `replaced`, as rejected."""
    time = format_time(event.time, event.stamped, monitor.settings.time_unit)
    text = orjson.dumps({"asset": asset, "time": time, "event": event.name}).decode()
    origin = event.source, event.position
    return make_rejection(code, reason, *origin, text, asset=asset, monitor=monitor.name)


def _is_from_the_future(order: OrderState, event: Event) -> bool:
    if not event.stamped or order.newest_time == -math.inf:
        return False
    gap_s = event.time - order.newest_time
    if math.isnan(event.sent_at):
        return gap_s > MAX_PAUSE_S
    return event.time > event.sent_at + MAX_AHEAD_S and gap_s > (
        YEAR_S if order.runs_ahead else MAX_AHEAD_S
    )
