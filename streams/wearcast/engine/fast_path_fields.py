"""Says which fields of a state allow the fast path, which runs many assets in one compiled call.

The fast path skips the Python code of a stage, so it is right only for a state in which that code
would do nothing. Every field must therefore be classified here. A test fails for one that is not.
"""

from typing import Any, NamedTuple

from wearcast.engine.stages.condition_state import ConditionState, FeatureWatchdog
from wearcast.engine.stages.input_checks.order_state import OrderState, RejectionBucket
from wearcast.engine.stages.track import SyncState, TrackState


class FieldRoles(NamedTuple):
    """Groups a state's fields by whether they forbid the fast path, are used by it, or neither.

    The fast path takes many assets through a stage in one compiled call.
    """

    # The asset takes the ordinary path while any of these is truthy.
    blocking: tuple[str, ...]
    # The fast path reads or updates these as the ordinary path does.
    handled: tuple[str, ...]
    # The ordinary path neither reads nor changes these for rows that the fast path would accept.
    untouched: tuple[str, ...] = ()


FIELD_ROLES: dict[type, FieldRoles] = {
    ConditionState: FieldRoles(
        blocking=("is_quarantined", "quarantine_notice", "defect", "backfill"),
        handled=("order", "sensors", "signals", "feature_watchdog", "kind_state"),
        untouched=("faulty_inputs", "before_jump"),
    ),
    OrderState: FieldRoles(
        blocking=(
            "held",
            "suspect",
            "first",
            "alternative_first",
            "joining",
            "jump",
            "runs_ahead",
            "rejected_ahead",
        ),
        handled=("clock", "stamped", "rejections"),
        untouched=("replaced_at", "recalibrated_at", "began_at"),
    ),
    RejectionBucket: FieldRoles(
        blocking=("level", "is_firing", "late_since_day"), handled=("accepted",)
    ),
    FeatureWatchdog: FieldRoles(
        blocking=("is_firing",), handled=("since_time", "has_features"), untouched=("since_count",)
    ),
    TrackState: FieldRoles(
        blocking=("is_quarantined", "quarantine_notice", "defect"),
        handled=("kind_state", "stream", "last_snapshot_time", "sync"),
        untouched=("first_time", "before_jump"),
    ),
    SyncState: FieldRoles(
        blocking=("waiting", "requested"), handled=("day",), untouched=("last_day",)
    ),
}


def blocks_fast_path(state: Any) -> bool:
    """Return whether a field of this state forbids running its asset in a compiled batch.

    Nested states are not read.
    """
    return any(getattr(state, name) for name in FIELD_ROLES[type(state)].blocking)
