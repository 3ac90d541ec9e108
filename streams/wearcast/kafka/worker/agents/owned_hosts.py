"""Stops a stage from writing for a partition that this worker has lost in a rebalance.

A `StageHost` runs one stage on one partition, which a rebalance can take away at any `await`. Work
on a host therefore checks that the host is still owned before it writes anything, and drops the
host if the work is cut short.
"""

import asyncio
import contextlib
from collections.abc import Callable, Iterator, Mapping

from wearcast.engine.stored_state import StageName
from wearcast.kafka.worker.stage_host import StageHost


class OwnedHosts:
    """Holds the `StageHost` that runs each stage on each owned partition, and a lock per stage."""

    def __init__(self, by_stage: Mapping[StageName, dict[int, StageHost]]) -> None:
        self.by_stage = by_stage
        # A stage's lock is held while any of its hosts applies input or commits a checkpoint.
        self.locks = {stage: asyncio.Lock() for stage in by_stage}

    def __getitem__(self, stage: StageName) -> dict[int, StageHost]:
        return self.by_stage[stage]

    @property
    def cached_bytes(self) -> int:
        """The estimated size of the assets' states in memory, over all stages and partitions."""
        return sum(
            host.table.cached_bytes for hosts in self.by_stage.values() for host in hosts.values()
        )

    @contextlib.contextmanager
    def dropping_on_failure(
        self, stage: StageName, working: Mapping[int, StageHost]
    ) -> Iterator[Callable[[], bool]]:
        """Discard a stage's in-memory state for the `working` partitions if the `with` body fails.

        A stage whose output or checkpoint was cut short is ahead of Kafka, and must not go on.
        Yield a function that tells whether this worker still owns all those partitions. If it has
        lost one, nothing is discarded, and an `Exception` from the body is suppressed.
        """
        hosts = self.by_stage[stage]

        def is_owned() -> bool:
            return working.items() <= hosts.items()

        try:
            yield is_owned
        except BaseException as error:
            if is_owned():
                for partition in working:
                    del hosts[partition]
                raise
            # A revoked host may fail on its closed table, which has no effect.
            if not isinstance(error, Exception):
                raise
