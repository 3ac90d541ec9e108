"""Parsed rows of many assets, and their division into one block of readings for each."""

from collections.abc import Sequence, Set
from typing import NamedTuple, get_args

import numpy as np

from wearcast.engine.asset_batch import MAX_BLOCK_ROWS, AssetBatch
from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Source
from wearcast.engine.stages.messages import Delivery, Event, EventName, Readings
from wearcast_models.arrays import Flags, Ints, Rows

EVENT_NAMES: tuple[EventName, ...] = get_args(EventName)
NO_EVENT = -1


class Parsed(NamedTuple):
    """Arrays with an entry a row. Assets, events and sources are indices into lists of them."""

    rows: Rows
    stamped: Flags
    assets: Ints
    events: Ints
    sources: Ints
    positions: Ints

    def take(self, which: Ints | Flags | slice) -> "Parsed":
        if isinstance(which, slice) or which.dtype == bool:
            return Parsed._make(array[which] for array in self)
        return Parsed._make(array.take(which, axis=0) for array in self)

    def split_events(self) -> "Parsed":
        """A row with both an event and values becomes the event, then a reading."""
        has_event = self.events != NO_EVENT
        if not has_event.any():
            return self
        has_both = has_event & ~np.isnan(self.rows[:, 1:]).all(axis=1)
        origin = np.repeat(np.arange(len(has_both)), 1 + has_both)
        apart = self.take(origin)
        apart.events[1:][origin[1:] == origin[:-1]] = NO_EVENT
        return apart


def concatenate_rows(pieces: Sequence[Parsed]) -> Parsed:
    if len(pieces) == 1:
        return pieces[0]
    return Parsed._make(np.concatenate(arrays) for arrays in zip(*pieces, strict=True))


def stable_order(numbers: Ints) -> Ints:
    """The order that sorts numbers of assets. numpy sorts 16-bit ones in linear time."""
    is_small = numbers.max(initial=0) < 1 << 16
    return np.argsort(numbers.astype(np.uint16) if is_small else numbers, kind="stable")


def block_starts(parsed: Parsed) -> Ints:
    """Where a new block begins, in rows that are grouped by asset. An event stands alone."""
    is_event = parsed.events != NO_EVENT
    is_start = is_event.copy()
    is_start[:1] = True
    is_start[1:] |= is_event[:-1]
    for array in (parsed.assets, parsed.stamped, parsed.sources):
        is_start[1:] |= array[1:] != array[:-1]
    return np.flatnonzero(is_start)


def make_deliveries(
    monitor: Monitor, parsed: Parsed, assets: Sequence[str], sources: Sequence[Source]
) -> list[Delivery]:
    """Cut rows that are grouped by asset into blocks, which are views of the one matrix."""
    starts = block_starts(parsed)
    rows, positions = parsed.rows, parsed.positions
    blocks = zip(
        starts.tolist(),
        [*starts[1:].tolist(), len(rows)],
        *(a[starts].tolist() for a in (parsed.assets, parsed.stamped, parsed.events)),
        map(sources.__getitem__, parsed.sources[starts].tolist()),
        strict=False,
    )
    # This skips the generated `__new__`, which would be a tenth of the cost of a message.
    new = tuple.__new__
    return [
        new(
            Delivery,
            (
                monitor,
                assets[asset],
                Readings(rows[start:stop], stamped, source, positions[start:stop])
                if event == NO_EVENT
                else Event(
                    EVENT_NAMES[event], rows.item(start, 0), stamped, source, positions.item(start)
                ),
            ),
        )
        for start, stop, asset, stamped, event, source in blocks
    ]


def split_off_asset_batch(
    parsed: Parsed, assets: Sequence[str], source: Source, others: Set[str | None]
) -> tuple[AssetBatch | None, Parsed]:
    """Of rows grouped by asset: the assets with one plain block, but for `others`; and the rest."""
    starts = block_starts(parsed)
    numbers, counts = parsed.assets[starts], np.diff(starts, append=len(parsed.rows))
    stamped = bool(2 * parsed.stamped.sum() > len(parsed.rows))
    is_plain = (np.bincount(numbers)[numbers] == 1) & (counts <= MAX_BLOCK_ROWS)
    is_plain &= (parsed.events[starts] == NO_EVENT) & (parsed.stamped[starts] == stamped)
    names = [assets[number] for number in numbers.tolist()]
    if others:
        is_plain &= np.array([name not in others for name in names], bool)
    block = Readings(parsed.rows, stamped, source, parsed.positions)
    asset_batch = AssetBatch(names, np.append(starts, len(parsed.rows)), block).select_assets(
        is_plain
    )
    return asset_batch if asset_batch.assets else None, parsed.take(~is_plain.repeat(counts))


class Numbering(dict[str, int]):
    """Gives each new name the next number. `list()` of it has the names in that order."""

    def __missing__(self, name: str) -> int:
        self[name] = number = len(self)
        return number
