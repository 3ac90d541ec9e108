"""Guards the stage hosts of the partitions that this worker owns.

A rebalance can take a partition away at any `await`. Work on a host therefore checks that the host
is still owned before it writes anything, and drops the host if the work is cut short.
"""

import asyncio
import contextlib
from collections.abc import Callable, Iterator, Mapping

from wearcast.engine.stored_state import StageName
from wearcast.kafka.worker.stage_host import StageHost


class OwnedHosts:
    """Holds this worker's stage hosts by stage and partition, with a lock for each stage."""

    def __init__(self, by_stage: Mapping[StageName, dict[int, StageHost]]) -> None:
        self.by_stage = by_stage
        # A stage's lock is held while any of its hosts applies input or commits a checkpoint.
        self.locks = {stage: asyncio.Lock() for stage in by_stage}

    def __getitem__(self, stage: StageName) -> dict[int, StageHost]:
        return self.by_stage[stage]

    @property
    def cached_bytes(self) -> int:
        """The estimated size of the states that all hosts hold in memory."""
        return sum(
            host.table.cached_bytes for hosts in self.by_stage.values() for host in hosts.values()
        )

    @contextlib.contextmanager
    def dropping_on_failure(
        self, stage: StageName, working: Mapping[int, StageHost]
    ) -> Iterator[Callable[[], bool]]:
        """Drop the `working` hosts if the block fails. Yield a test of whether they are owned.

        A host whose output or checkpoint was cut short is ahead of Kafka, and must not go on.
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
