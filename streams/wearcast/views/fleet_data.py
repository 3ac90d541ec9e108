"""The index of a fleet: just enough of every asset for the page to search, filter and count."""

from collections.abc import Iterable, Sequence
from typing import Any

from wearcast.fleet_status.ranking import AssetStatus
from wearcast.fleet_status.summary import headline
from wearcast.views.repairs import by_repair_date

_FIELDS = ("id", "asset", "monitor", "farm", "status", "label", "urgent", "unwatched", "repair")


def describe_fleet(fleet: Sequence[AssetStatus], ids: Iterable[int]) -> dict[str, Any]:
    """`fleet` is worst first. The page asks for the rest of an asset by its id."""
    repair_places = {id(each): place for place, each in enumerate(by_repair_date(fleet), 1)}
    rows = [
        (
            number,
            each.asset,
            each.monitor,
            each.forecast and each.forecast.get("farm"),
            shown_status(each),
            each.label,
            int(each.needs_attention),
            len(each.doubts),
            repair_places.get(id(each), 0),
        )
        for number, each in zip(ids, fleet, strict=True)
    ]
    return {"headline": headline(fleet), "fields": _FIELDS, "rows": rows}


def shown_status(asset_status: AssetStatus) -> str:
    return "unwatched" if asset_status.is_unknown else asset_status.status
