"""Counts the rows that a run used and rejected."""

from collections import Counter
from dataclasses import dataclass, field

from wearcast.engine.records import Record
from wearcast.fleet_status.wording import format_count

# Only the value is dropped. The rest of such a row is used.
PARTLY_USED = "out_of_range"


@dataclass
class Tally:
    """A row counts once for each monitor that watches it."""

    used: int = 0
    # Saved in the state, where they wait to be put in order.
    held: int = 0
    rejected: Counter[str] = field(default_factory=Counter)
    # The first of each code: where, and why.
    examples: dict[str, str] = field(default_factory=dict)

    def reject(self, record: Record) -> None:
        fields = record.fields
        self.rejected[fields["code"]] += 1
        if fields["code"] not in self.examples:
            source = fields["source"]
            self.examples[fields["code"]] = (
                f"{source['file']}, line {source['line']}: {fields['reason']}"
            )

    def add(self, other: "Tally") -> None:
        self.used += other.used
        self.held += other.held
        self.rejected += other.rejected
        self.examples = other.examples | self.examples

    def describe(self) -> list[str]:
        """A sentence of totals, then a line for each reason."""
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
