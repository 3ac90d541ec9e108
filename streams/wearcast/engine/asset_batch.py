"""The blocks of many assets as one matrix. Live, an asset brings a reading or two at a time."""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple, Self, TypeAlias

import msgspec
import numpy as np

from wearcast.engine.monitor import Monitor
from wearcast.engine.stages.messages import Delivery, Features, Readings
from wearcast_models.arrays import Flags, Floats, Ints

# Bounds what one call of a stage can put out.
MAX_BLOCK_ROWS = 1024


class AssetBatch(msgspec.Struct, tag="Crowd", array_like=True, gc=False):
    """It means the same as its members' blocks, one after another.

    Member `n` has the rows from `bounds[n]` up to `bounds[n + 1]`: at least one, and at most
    `MAX_BLOCK_ROWS`. No asset is a member twice.
    """

    assets: list[str]
    bounds: Ints
    block: Readings | Features
    # Of features: each member's place in the input that it was made from.
    input_versions: Ints | None = None

    @property
    def counts(self) -> Ints:
        return self.bounds[1:] - self.bounds[:-1]

    @property
    def last_times(self) -> Floats:
        return self.block.rows[:, 0].take(self.bounds[1:] - 1)

    def positions(self, *, first: bool = False) -> Ints:
        """Where each member ends in its source, or where it begins."""
        if isinstance(self.block, Readings):
            return self.block.positions[self.bounds[:-1] if first else self.bounds[1:] - 1]
        assert self.input_versions is not None
        return self.input_versions

    def blocks(
        self, selected: Flags | None = None
    ) -> Iterator[tuple[int, str, Readings | Features]]:
        """The number, asset and block of all, or of those flagged."""
        bounds, indices = self.bounds.tolist(), range(len(self.assets))
        for index in indices if selected is None else compress(indices, selected.tolist()):
            yield index, self.assets[index], self.block.slice(bounds[index], bounds[index + 1])

    def select_assets(self, selected: Flags) -> Self:
        return self if selected.all() else self.select_rows(selected.repeat(self.counts))

    def select_rows(self, selected: Flags) -> Self:
        """Members that are left with none drop out."""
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
        """Of those assets that have rows."""
        has_rows = bounds[1:] > bounds[:-1]
        return cls(
            list(compress(assets, has_rows.tolist())),
            np.append(bounds[:-1][has_rows], bounds[-1]),
            block,
            None if input_versions is None else input_versions[has_rows],
        )


class RoutedBatch(NamedTuple):
    """A crowd of readings for one monitor. Its assets have no other delivery from its source."""

    monitor: Monitor
    asset_batch: AssetBatch

    @property
    def block(self) -> Readings:
        assert isinstance(self.asset_batch.block, Readings)
        return self.asset_batch.block

    def deliveries(self, selected: Flags | None = None) -> list[Delivery]:
        blocks = self.asset_batch.blocks(selected)
        return [
            Delivery(self.monitor, asset, block)
            for _, asset, block in blocks
            if isinstance(block, Readings)
        ]


Arrival: TypeAlias = Delivery | RoutedBatch
