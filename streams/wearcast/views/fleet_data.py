"""Builds the fleet's JSON index: just enough of each asset for the page to search and count."""

from collections.abc import Iterable, Sequence
from typing import Any

from wearcast.fleet_status.ranking import AssetStatus
from wearcast.fleet_status.summary import fleet_headline
from wearcast.views.repairs import by_repair_date

_FIELDS = ("id", "asset", "monitor", "farm", "status", "label", "urgent", "unwatched", "repair")


def describe_fleet(fleet: Sequence[AssetStatus], ids: Iterable[int]) -> dict[str, Any]:
    """Return the page's JSON index: a summary sentence, and a short row per asset and monitor.

    `fleet` must be sorted worst first. `ids` gives each row the id by which the page asks for its
    details.
    """
    repair_ranks = {
        id(asset_status): rank for rank, asset_status in enumerate(by_repair_date(fleet), 1)
    }
    rows = [
        (
            part_id,
            asset_status.asset,
            asset_status.monitor,
            asset_status.forecast and asset_status.forecast.get("farm"),
            shown_status(asset_status),
            asset_status.label,
            int(asset_status.needs_attention),
            len(asset_status.unwatched_reasons),
            repair_ranks.get(id(asset_status), 0),
        )
        for part_id, asset_status in zip(ids, fleet, strict=True)
    ]
    return {"headline": fleet_headline(fleet), "fields": _FIELDS, "rows": rows}


def shown_status(asset_status: AssetStatus) -> str:
    """Return an asset's status for the page, or `unwatched` if a good status cannot be trusted.

    A healthy or learning asset becomes `unwatched` if it is not fully monitored, as when it is
    silent. A degrading or failed asset keeps its status even then.
    """
    return "unwatched" if asset_status.is_unknown else asset_status.status
