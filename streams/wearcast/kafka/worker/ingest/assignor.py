"""Decides which worker reads which partitions of the input topics."""

from collections.abc import Mapping
from typing import Any

from aiokafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor

from wearcast.kafka.worker.releases import GROUP_PROTOCOL


class InputAssignor(RoundRobinPartitionAssignor):  # type: ignore[misc]
    """Spreads input partitions over the workers, but gives all to one if there are several topics.

    In any topic but Wearcast's own `readings`, one asset's messages may be spread over many
    partitions. Only a single reader can put those in order of time.
    """

    name = GROUP_PROTOCOL

    @classmethod
    def assign(cls, cluster: Any, members: Mapping[str, Any]) -> Any:
        """Return each group member's partitions, as aiokafka asks of the group's leader."""
        # Workers notice a new topic at different times, so choose one that knows the most topics.
        reader = max(sorted(members), key=lambda member: len(members[member].subscription))
        if len(members[reader].subscription) > 1:
            members = dict.fromkeys(members, cls.metadata([])) | {reader: members[reader]}
        return super().assign(cluster, members)
