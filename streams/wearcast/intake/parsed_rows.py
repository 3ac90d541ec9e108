"""Holds the parsed rows of many assets as arrays, and cuts them into blocks for the engine."""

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


class ParsedRows(NamedTuple):
    """These parallel arrays hold the parsed rows of many assets, with one entry per row.

    `rows` has the shape (rows, 1 + inputs), with the time in ticks first. `stamped` says whether
    that time is a date. `assets` and `sources` index lists that the caller keeps, and `events`
    indexes `EVENT_NAMES` or is `NO_EVENT`. `positions` are the rows' lines or offsets.
    """

    rows: Rows
    stamped: Flags
    assets: Ints
    events: Ints
    sources: Ints
    positions: Ints

    def take(self, which: Ints | Flags | slice) -> ParsedRows:
        """Select rows by indices, a mask or a slice. A slice gives views, and the others copies."""
        if isinstance(which, slice) or which.dtype == bool:
            return ParsedRows._make(array[which] for array in self)
        return ParsedRows._make(array.take(which, axis=0) for array in self)

    def split_events(self) -> ParsedRows:
        """Split each row that has both values and an event, such as `retired`, into two rows.

        The event comes first, and then the reading.
        """
        has_event = self.events != NO_EVENT
        if not has_event.any():
            return self
        has_both = has_event & ~np.isnan(self.rows[:, 1:]).all(axis=1)
        origin = np.repeat(np.arange(len(has_both)), 1 + has_both)
        apart = self.take(origin)
        apart.events[1:][origin[1:] == origin[:-1]] = NO_EVENT
        return apart


def concatenate_rows(pieces: Sequence[ParsedRows]) -> ParsedRows:
    """Concatenate parsed rows in the order given. A single piece is returned without a copy."""
    if len(pieces) == 1:
        return pieces[0]
    return ParsedRows._make(np.concatenate(arrays) for arrays in zip(*pieces, strict=True))


def stable_order(numbers: Ints) -> Ints:
    """Return the indices that stably sort non-negative integers, such as asset numbers.

    Small ones are cast to 16 bits, which numpy sorts in linear time.
    """
    is_small = numbers.max(initial=0) < 1 << 16
    return np.argsort(numbers.astype(np.uint16) if is_small else numbers, kind="stable")


def block_starts(parsed: ParsedRows) -> Ints:
    """Return the index at which each block of readings begins, in rows grouped by asset.

    A block has one asset, one file or partition, and either dates or plain numbers as its times. An
    event, such as `retired`, is a block by itself.
    """
    is_event = parsed.events != NO_EVENT
    is_start = is_event.copy()
    is_start[:1] = True
    is_start[1:] |= is_event[:-1]
    for array in (parsed.assets, parsed.stamped, parsed.sources):
        is_start[1:] |= array[1:] != array[:-1]
    return np.flatnonzero(is_start)


def make_deliveries(
    monitor: Monitor, parsed: ParsedRows, assets: Sequence[str], sources: Sequence[Source]
) -> list[Delivery]:
    """Cut rows that are grouped by asset into (monitor, asset, block or event) for the engine.

    `assets` and `sources` are the lists that `parsed.assets` and `parsed.sources` index. The blocks
    of readings are views of `parsed`.
    """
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
    parsed: ParsedRows, assets: Sequence[str], source: Source, others: Set[str | None]
) -> tuple[AssetBatch | None, ParsedRows]:
    """Pack the assets that have a single block of readings into one batch, to process in bulk.

    Return that `AssetBatch`, or None, and the remaining rows. The rows must be grouped by asset. An
    asset is left out if it has over `MAX_BLOCK_ROWS` readings, if it is named in `others`, or if
    its times are dates where most are plain numbers, or the reverse.
    """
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
    """This dict numbers names from 0, in the order in which they are first looked up."""

    def __missing__(self, name: str) -> int:
        self[name] = number = len(self)
        return number
