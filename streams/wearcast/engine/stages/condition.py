"""Runs the first stage, which orders and checks readings and has the kind make features of them.

These are the stage's entry points. `condition_state` defines its state, and `condition_processor`
does the work.
"""

import math

import msgspec
import numpy as np

from wearcast.engine.monitor import Monitor
from wearcast.engine.quarantine import raise_if_infrastructure
from wearcast.engine.records import Record
from wearcast.engine.stages.condition_processor import ConditionProcessor, overrides_condition
from wearcast.engine.stages.condition_state import Result, State, blank_state, schema
from wearcast.engine.stages.messages import (
    ConditionInput,
    Event,
    Features,
    Notice,
    Readings,
    TrackInput,
)


def condition(monitor: Monitor, asset: str, state: State | None, block: ConditionInput) -> Result:
    """Run the condition stage on one asset's readings, or on an event such as a replacement.

    Return the new state, the input for `track`, and the rejection records. A state of None means
    that the asset is unknown or retired. The block's rows may be modified.
    """
    if isinstance(block, Event):
        if state is None and block.name == "maybe_refused":
            return None, [], []
        return ConditionProcessor(monitor, asset, state, block).apply_event(block)
    block = pad_inputs(monitor, block)
    may_fail_midway = len(block.rows) > 1 and overrides_condition(monitor)
    may_fail_midway &= not (state and (state.is_quarantined or state.defect))
    before = schema(monitor).freeze(state) if state and may_fail_midway else None
    if not may_fail_midway or (state and not before):
        return ConditionProcessor(monitor, asset, state, block).apply_readings(block)
    rows = block.rows.copy()
    try:
        return ConditionProcessor(monitor, asset, state, block, quarantines=False).apply_readings(
            block
        )
    except Exception as error:
        raise_if_infrastructure(error)
    # An error in the kind loses the output of its whole call. So that no result depends on how the
    # input was split, the block is applied again from the earlier state, one row at a time.
    state, block.rows = schema(monitor).thaw(before) if before else None, rows
    output, rejected = [], []
    for index in range(len(rows)):
        state, row_output, row_rejected = condition(
            monitor, asset, state, block.slice(index, index + 1)
        )
        output += row_output
        rejected += row_rejected
    return state, output, rejected


def quarantine(monitor: Monitor, asset: str, block: ConditionInput, error: Exception) -> Result:
    """Quarantine an asset whose state caused an error in the engine, and discard that state.

    Return a blank quarantined state, the notice for later stages, and the rejection records.
    `block` is applied as to any quarantined asset, so its readings are rejected. An infrastructure
    error, such as a full disk, is raised instead.
    """
    processor = ConditionProcessor(monitor, asset, blank_state(monitor), block)
    processor.quarantine(error)
    if isinstance(block, Event):
        return processor.apply_event(block)
    return processor.apply_readings(pad_inputs(monitor, block))


def finish(monitor: Monitor, asset: str, state: State) -> tuple[list[TrackInput], list[Record]]:
    """Apply the readings still held for reordering, at the end of a replay.

    Return the input for `track`, and the rejection records.
    """
    processor = ConditionProcessor(monitor, asset, state, None)
    processor.apply(processor.sequencer.flush())
    return processor.output, processor.rejected


def may_take_long(monitor: Monitor, asset: str, state: State | None, block: ConditionInput) -> bool:
    """Return whether conditioning this block may be slow, as when the kind fits a model.

    A runner makes such a call in a thread, so that it does not delay other assets.
    """
    if isinstance(block, Readings) and block.history:
        return True
    if not isinstance(block, Readings) or (state and (state.is_quarantined or state.defect)):
        return False
    kind = monitor.kind
    try:
        kind_state = state.kind_state if state else kind.start_condition(asset, replaced=False)
        return kind.may_take_long(kind_state, pad_inputs(monitor, block).rows)
    except Exception as error:  # This is only a hint. The call itself reports what goes wrong.
        raise_if_infrastructure(error)
        return False


def unseen_state(monitor: Monitor, asset: str) -> State:
    """Return the initial condition state for an asset that has had no readings."""
    return ConditionProcessor(monitor, asset, None, None).state


def finding_notices(monitor: Monitor, state: State, time: float) -> list[Notice]:
    """Return notices that tell later stages which sensors are faulty, for a swapped-in state.

    This follows a backfill. It also restarts the state's check that readings yield features.
    """
    processor = ConditionProcessor(monitor, "", state, None)
    processor.resend_findings(time)
    return [message for message in processor.output if isinstance(message, Notice)]


def pad_inputs[Block: (Readings, Features)](monitor: Monitor, block: Block) -> Block:
    """Add NaN columns to a block that was written before the kind gained its last inputs."""
    if (lacking := 1 + len(monitor.inputs) - block.rows.shape[1]) <= 0:
        return block
    rows = np.pad(block.rows, ((0, 0), (0, lacking)), constant_values=math.nan)
    return msgspec.structs.replace(block, rows=rows)
