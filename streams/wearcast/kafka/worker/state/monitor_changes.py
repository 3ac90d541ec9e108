"""Compares the stored forecast states with the monitors that a worker has now.

The config may have changed since the states were stored. An asset that no monitor watches any more
must have its open alarms resolved, and the operator is told of changed settings.
"""

from collections.abc import Mapping

from wearcast.engine.monitor import Monitor
from wearcast.engine.stages.alarms import describe_changes
from wearcast.engine.stages.messages import Notice
from wearcast.kafka.worker.frames import FrameWriter, Piece
from wearcast.kafka.worker.state.asset_table import AssetTable, EntryKey


def review_monitors(
    table: AssetTable, monitors: Mapping[str, Monitor]
) -> tuple[list[bytes], set[str]]:
    """Compare the forecast stage's saved states with the config, to find how monitors changed.

    Return (frames, log messages). The frames go to the same stage and partition, and resolve the
    alarms of assets that are no longer watched. The messages name the monitors that lost assets,
    and those whose alarm settings changed, as judged from one asset of each.
    """
    writer, changes, compared = FrameWriter(), set(), set()
    for key in table.stored_keys():
        name, asset = key
        why = why_not_configured(monitors, key)
        state = table.peek_state(key) if why or name not in compared else None
        if not (state and (state.latest or state.open_alarms)):
            continue
        if why:
            writer.add(Piece(name, "", asset, 0, 0, 0, 0, Notice("unwatched", 0.0, False)))
            changes.add(f"Resolving the alarms of assets that monitor '{name}' has let go.")
            continue
        compared.add(name)
        if state.alarm_settings not in (None, current := monitors[name].terms):
            changed = describe_changes(state.alarm_settings, current)
            changes.add(f"Monitor '{name}' goes on after {changed}.")
    return writer.take(), changes


def why_not_configured(monitors: Mapping[str, Monitor], key: EntryKey) -> str | None:
    """Return why the config no longer covers a (monitor, asset) pair, or None if it still does."""
    if (monitor := monitors.get(key[0])) is None:
        return "its monitor was removed"
    return None if monitor.watches(key[1]) else "its monitor's `assets` no longer match it"
