"""Packs the blocks of many assets into one matrix, so that they can be processed together.

In a live feed each asset brings only a reading or two at a time, so a call for each asset would
cost far more than its numerics.
"""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple, Self

import msgspec
import numpy as np

from wearcast.engine.monitor import Monitor
from wearcast.engine.stages.messages import Delivery, Features, Readings
from wearcast_models.arrays import Flags, Floats, Ints

# The most rows in one asset's block. This limits the output of one call of a stage.
MAX_BLOCK_ROWS = 1024


class AssetBatch(msgspec.Struct, tag="Crowd", array_like=True, gc=False):
    """Holds the readings or the features of many assets in one matrix, one asset after another.

    Processing it must give the same result as processing each asset's rows in turn. Asset `n` has
    the rows from `bounds[n]` up to `bounds[n + 1]`: at least one, and at most `MAX_BLOCK_ROWS`. No
    asset appears twice.
    """

    assets: list[str]
    bounds: Ints
    block: Readings | Features
    # Only for features: the position of each asset's readings in the condition stage's input, which
    # the worker calls a version.
    input_versions: Ints | None = None

    @property
    def counts(self) -> Ints:
        """Return each asset's number of rows."""
        return self.bounds[1:] - self.bounds[:-1]

    @property
    def last_times(self) -> Floats:
        """Return the time of each asset's last row, in ticks."""
        return self.block.rows[:, 0].take(self.bounds[1:] - 1)

    def positions(self, *, first: bool = False) -> Ints:
        """Return the line or offset of each asset's last row, or of its first if `first` is set.

        These are positions in a file or a Kafka partition. Features have none, so for them return
        `input_versions`: where their readings were in the condition stage's input.
        """
        if isinstance(self.block, Readings):
            return self.block.positions[self.bounds[:-1] if first else self.bounds[1:] - 1]
        assert self.input_versions is not None
        return self.input_versions

    def blocks(
        self, selected: Flags | None = None
    ) -> Iterator[tuple[int, str, Readings | Features]]:
        """Yield the index, name and block of every asset, or of those flagged in `selected`."""
        bounds, indices = self.bounds.tolist(), range(len(self.assets))
        for index in indices if selected is None else compress(indices, selected.tolist()):
            yield index, self.assets[index], self.block.slice(bounds[index], bounds[index + 1])

    def select_assets(self, selected: Flags) -> Self:
        """Return a batch of only the flagged assets."""
        return self if selected.all() else self.select_rows(selected.repeat(self.counts))

    def select_rows(self, selected: Flags) -> Self:
        """Return a batch of only the flagged rows, without the assets that are left with none."""
        indices = np.flatnonzero(selected)
        block = msgspec.structs.replace(self.block, rows=self.block.rows.take(indices, axis=0))
        if isinstance(block, Readings):
            block.positions = block.positions[indices]
        return self.from_bounds(
            self.assets, indices.searchsorted(self.bounds), block, self.input_versions
        )

    @classmethod
    def from_bounds(
        cls,
        assets: list[str],
        bounds: Ints,
        block: Readings | Features,
        input_versions: Ints | None,
    ) -> Self:
        """Make a batch from each asset's range of rows, leaving out assets whose range is empty.

        Asset `n` has the rows of `block` from `bounds[n]` up to `bounds[n + 1]`. `input_versions`
        is only for features: where each asset's readings were in the condition stage's input.
        """
        has_rows = bounds[1:] > bounds[:-1]
        return cls(
            list(compress(assets, has_rows.tolist())),
            np.append(bounds[:-1][has_rows], bounds[-1]),
            block,
            None if input_versions is None else input_versions[has_rows],
        )


class RoutedBatch(NamedTuple):
    """Pairs a batch of many assets' readings with the monitor that they are for.

    No asset in the batch has another block from the same source in the same Kafka poll.
    """

    monitor: Monitor
    asset_batch: AssetBatch

    @property
    def block(self) -> Readings:
        """Return the readings of all the assets in the batch, as one matrix of rows."""
        assert isinstance(self.asset_batch.block, Readings)
        return self.asset_batch.block

    def deliveries(self, selected: Flags | None = None) -> list[Delivery]:
        """Return each asset's block with its monitor and name, for all or the `selected` assets."""
        blocks = self.asset_batch.blocks(selected)
        return [
            Delivery(self.monitor, asset, block)
            for _, asset, block in blocks
            if isinstance(block, Readings)
        ]


type Arrival = Delivery | RoutedBatch
