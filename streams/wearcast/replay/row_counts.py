"""Counts the rows that a run used and rejected, for its closing summary."""

from collections import Counter
from dataclasses import dataclass, field

from wearcast.engine.records import Record
from wearcast.fleet_status.formatting import format_count

# A rejection with this code drops only the bad value. The rest of the row is used.
PARTLY_USED = "out_of_range"


@dataclass
class RowCounts:
    """Counts a run's used, buffered and rejected rows, once for each monitor that watches them."""

    used: int = 0
    # Rows that are buffered for reordering, and saved in the state for the next run.
    held: int = 0
    rejected: Counter[str] = field(default_factory=Counter)
    # The place and reason of the first rejection with each code.
    examples: dict[str, str] = field(default_factory=dict)

    def reject(self, record: Record) -> None:
        """Count a rejected row under its reason code, and keep each code's first as an example."""
        fields = record.fields
        self.rejected[fields["code"]] += 1
        if fields["code"] not in self.examples:
            source = fields["source"]
            self.examples[fields["code"]] = (
                f"{source['file']}, line {source['line']}: {fields['reason']}"
            )

    def add(self, other: RowCounts) -> None:
        """Add another run's counts to these."""
        self.used += other.used
        self.held += other.held
        self.rejected += other.rejected
        self.examples = other.examples | self.examples

    def describe(self) -> list[str]:
        """Return a sentence with the totals, followed by one line for each rejection code."""
        partly = self.rejected[PARTLY_USED]
        totals = f"{format_count(self.used, 'row')} used"
        if partly:
            totals += f" ({partly:,} of them in part)"
        totals += f", {self.rejected.total() - partly:,} rejected"
        if self.held:
            totals += f", {self.held:,} held for the next run"
        reasons = [
            f"{count:,} {code.replace('_', ' ')}, first at {self.examples[code]}"
            for code, count in self.rejected.most_common()
        ]
        return [f"{totals}.", *reasons]
