"""The index of a fleet: just enough of every asset for the page to search, filter and count."""

from collections.abc import Iterable, Sequence
from typing import Any

from wearcast.fleet_status.ranking import AssetStatus
from wearcast.fleet_status.summary import fleet_headline
from wearcast.views.repairs import by_repair_date

_FIELDS = ("id", "asset", "monitor", "farm", "status", "label", "urgent", "unwatched", "repair")


def describe_fleet(fleet: Sequence[AssetStatus], ids: Iterable[int]) -> dict[str, Any]:
    """`fleet` is worst first. The page asks for the rest of an asset by its id."""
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
            len(asset_status.doubts),
            repair_ranks.get(id(asset_status), 0),
        )
        for part_id, asset_status in zip(ids, fleet, strict=True)
    ]
    return {"headline": fleet_headline(fleet), "fields": _FIELDS, "rows": rows}


def shown_status(asset_status: AssetStatus) -> str:
    return "unwatched" if asset_status.is_unknown else asset_status.status
