"""Summarises a whole fleet, or one asset's learning progress, in a sentence."""

from collections import Counter
from collections.abc import Sequence

from wearcast.fleet_status.formatting import format_count
from wearcast.fleet_status.ranking import AssetStatus


def fleet_headline(fleet: Sequence[AssetStatus]) -> str:
    """Return one sentence that says how many assets need attention, or that none does.

    The sentence counts assets: a turbine needs attention if any of its parts has an open alarm or a
    status that cannot be trusted. "No alarm is open" is said only if no asset needs attention and
    none is learning.
    """
    assets = {part.asset for part in fleet if not part.is_retired}
    if not assets:
        return "Every asset is retired" if fleet else "No asset is watched"

    def subject_and_verb(names: set[str], singular: str, plural: str) -> str:
        subject = min(assets) if len(assets) == 1 else f"{len(names):,} of {len(assets):,} assets"
        return f"{subject} {singular if len(names) == 1 else plural}"

    if urgent := {part.asset for part in fleet if part.needs_attention}:
        unwatched = {part.asset for part in fleet if part.unwatched_reasons}
        if unwatched and all(part.unwatched_reasons for part in fleet if part.needs_attention):
            return f"{subject_and_verb(unwatched, 'needs', 'need')} attention: not fully watched"
        rest = (
            f", and {len(unwatched):,} {'is' if len(unwatched) == 1 else 'are'} not fully watched"
        )
        return f"{subject_and_verb(urgent, 'needs', 'need')} attention{rest if unwatched else ''}"
    if learning := {part.asset for part in fleet if part.status == "learning"}:
        start = "Too early to tell:" if learning == assets else "No alarm so far, but"
        return f"{start} {subject_and_verb(learning, 'is', 'are')} still learning"
    return "No alarm is open"


def describe_status_counts(fleet: Sequence[AssetStatus]) -> str:
    """Count a fleet by status, as in `4 assets with 8 parts: 1 degrading, 7 healthy`."""
    count = len({part.asset for part in fleet})
    parts = f" with {len(fleet):,} parts" if len(fleet) > count else ""
    labels = ", ".join(
        f"{n:,} {label}" for label, n in Counter(part.label for part in fleet).items()
    )
    return f"{format_count(count, 'asset')}{parts}{labels and ': '}{labels}"


def describe_learning(asset_status: AssetStatus) -> str:
    """Say how far an asset has come in learning its baseline, and what it is waiting for."""
    learning = (asset_status.forecast or {}).get("learning") or {}
    progress, waiting_for = learning.get("progress"), learning.get("waiting_for")
    done = "" if progress is None else f": {int(100 * progress)}% done"
    return f"Still learning what is normal{done}" + (
        f", waiting for {waiting_for}" if waiting_for else ""
    )
