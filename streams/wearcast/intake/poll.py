"""Collects the result of one Kafka poll: each monitor's rows, and the rejections."""

from collections import defaultdict
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from wearcast.engine.asset_batch import RoutedBatch
from wearcast.engine.records import MAX_INPUT_CHARACTERS, Record, Source, make_rejection
from wearcast.engine.stages.messages import Batch
from wearcast.intake import parsed_rows
from wearcast.intake.formats.payloads.decoding import Message
from wearcast.intake.formats.table import Cells, RowChunk
from wearcast.intake.meaning.headers import KAFKA_KEY, listing
from wearcast.intake.meaning.zones import after_clock_change
from wearcast.intake.parsed_rows import NO_EVENT, Numbering, ParsedRows
from wearcast.intake.plan import ReadPlan
from wearcast.intake.row_reader import ParsedChunk, RowFault, RowReader
from wearcast.intake.shapes.joining import join_partial_rows
from wearcast_models.arrays import Flags, Ints
from wearcast_models.settings import DAY_S

# A row's `line` packs its message's position in the poll above its own index in that message.
_INDEX_BITS = 24
_EVENT_KEYS = "It may have asset, time, event and monitor"


class _MessageRejection(NamedTuple):
    """Says why a message, or some of its rows, was rejected.

    One rejection covers all of a message's bad rows for a monitor. With one for each row, a
    megabyte of input could become a gigabyte of output.
    """

    first_line: int
    rows: int
    code: str
    reason: str
    asset: str | None


class PollCollector:
    """Parses the decoded messages of one Kafka poll, and gathers their readings and rejections.

    A message is identified by its position in `messages`.
    """

    def __init__(self, source: Source, messages: Sequence[Message]) -> None:
        self._source, self._messages = source, messages
        self._assets = Numbering()
        # By message: whether it flattened into several objects, and whether a monitor used any.
        self._is_unrolled, self._is_used = np.zeros((2, len(messages)), bool)
        self._unused: list[tuple[RowReader, RowFault]] = []
        self._row_counts = np.zeros(len(messages), np.int64)
        self._pieces: dict[Any, list[ParsedRows]] = defaultdict(list)
        # The key is a message's position and a monitor's name. An empty name stands for all
        # monitors.
        self._rejections: dict[tuple[int, str], _MessageRejection] = {}

    def make_chunk(
        self, columns: dict[int, Cells], positions: Ints, counts: Ints, starts: Ints | int = 0
    ) -> RowChunk:
        """Wrap columns of decoded messages as rows, each numbered by its message and place in it.

        A message flattens into one or more objects, each with one or more rows. For each object,
        `positions` gives its message's index in the poll, `counts` its number of rows, and `starts`
        the index of its first row in that message.
        """
        lines = (positions << _INDEX_BITS) + starts
        if counts.sum() > len(counts):
            lines = (lines - np.cumsum(counts) + counts).repeat(counts) + np.arange(counts.sum())
        np.add.at(self._row_counts, positions, counts)
        if not isinstance(starts, int):
            self._is_unrolled[positions[starts > 0]] = True
        return RowChunk(columns, lines, str)

    def reject_message(self, position: int, code: str, reason: str) -> None:
        """Reject the whole message at this position, for all monitors."""
        self._rejections[position, ""] = _MessageRejection(0, 0, code, reason, None)

    def add_chunk(self, plans: Sequence[ReadPlan], chunk: RowChunk, *, may_be_unused: bool) -> None:
        """Parse some rows of decoded messages for each monitor, and keep readings and rejections.

        `plans` say how each monitor reads the chunk. A row that gives no monitor an input or an
        event is rejected, unless `may_be_unused` is set or another object in its message was used.
        """
        reads_nothing = not any(
            plan.fields or plan.event is not None or plan.problem for plan in plans
        )
        if not len(chunk.lines) or (reads_nothing and may_be_unused):
            return
        reader = RowReader(chunk, plans, self._assets)
        reader.reject_unwatched(plans)
        rows_by_plan = _rows_by_plan(reader, plans)
        is_taken = np.any(list(rows_by_plan.values()), axis=0)
        for plan, wanted in rows_by_plan.items():
            if not (watched := reader.watched(plan)).any():
                continue
            is_event = reader.events(plan) != NO_EVENT
            concerned = watched & (wanted | is_event | ~is_taken)
            if plan.problem or not plan.time:
                reason = plan.problem or _missing_key_reason(plan, "time")
                code = "bad_message" if plan.problem else "bad_time"
                reader.faults.append(RowFault(plan, concerned, code, reason))
                continue
            if not may_be_unused and (unread := concerned & ~wanted & ~is_event).any():
                self._unused.append(
                    (
                        reader,
                        RowFault(
                            plan, unread, "bad_message", _missing_key_reason(plan, *plan.names)
                        ),
                    )
                )
            if is_event.any() and not plan.has_foreign_events and (unknown := _unknown_keys(plans)):
                reason = f"the event has the unknown key {unknown}. {_EVENT_KEYS}"
                reader.faults.append(RowFault(plan, watched & is_event, "bad_event", reason))
                concerned &= ~is_event
            if concerned.any():
                parsed = _resolve_repeated_hours(
                    reader.read(plan, wanted, excluded=is_event & ~concerned)
                )
                self._is_used[parsed.positions >> _INDEX_BITS] = True
                self._pieces[plan.purpose.monitor].append(parsed)
        for fault in reader.faults:
            self._reject_rows(reader, fault)

    def finish(self, routed_batches: list[RoutedBatch] | None = None) -> Batch:
        """Return the poll's readings and events, by monitor and asset, and its rejections.

        If `routed_batches` is given, most assets that have one block of readings and no event or
        rejection are packed together and appended to it, and are left out of the result.
        """
        offsets = np.fromiter(map(itemgetter(0), self._messages), np.int64, len(self._messages))
        assets = list(self._assets)
        for reader, fault in self._unused:
            rows = (
                fault.rows & ~(self._is_used & self._is_unrolled)[reader.chunk.lines >> _INDEX_BITS]
            )
            self._reject_rows(reader, fault._replace(rows=rows))
        deliveries, refused = [], {rejection.asset for rejection in self._rejections.values()}
        for monitor, pieces in self._pieces.items():
            parsed = parsed_rows.concatenate_rows(pieces).split_events()
            if len(pieces) > 1:
                parsed = parsed.take(np.argsort(parsed.positions, kind="stable"))
            parsed = parsed._replace(
                positions=offsets[positions := parsed.positions >> _INDEX_BITS]
            )
            if (is_unrolled := self._is_unrolled[positions]).any():
                order = np.lexsort((parsed.rows[:, 0] * is_unrolled, positions, parsed.assets))
                parsed = join_partial_rows(parsed.take(order), is_unrolled[order])
            else:
                parsed = parsed.take(parsed_rows.stable_order(parsed.assets))
            if routed_batches is not None:
                asset_batch, parsed = parsed_rows.split_off_asset_batch(
                    parsed, assets, self._source, refused
                )
                routed_batches += [RoutedBatch(monitor, asset_batch)] if asset_batch else []
            deliveries += parsed_rows.make_deliveries(monitor, parsed, assets, [self._source])
        return Batch(deliveries, [self._record(*key) for key in sorted(self._rejections)])

    def _reject_rows(self, reader: RowReader, fault: RowFault) -> None:
        rows = np.flatnonzero(fault.rows)
        lines = reader.chunk.lines[rows]
        positions, firsts, counts = np.unique(lines >> _INDEX_BITS, True, return_counts=True)
        for position, first, count in zip(positions.tolist(), firsts, counts.tolist(), strict=True):
            code, reason, asset, monitor = reader.explain(fault, rows[first])
            plan = fault.plan
            if code == "bad_asset" and (plan.asset is None or plan.label(plan.asset) == KAFKA_KEY):
                reason = plan.problem or _missing_key_reason(plan, "asset")
            rejection = _MessageRejection(int(lines[first]), count, code, reason, asset)
            if other := self._rejections.get((position, monitor or "")):
                rejection = min(rejection, other)._replace(rows=count + other.rows)
            self._rejections[position, monitor or ""] = rejection

    def _record(self, position: int, monitor: str) -> Record:
        line, count, code, reason, asset = self._rejections[position, monitor]
        if count and (total := self._row_counts[position]) > 1:
            index = line - (position << _INDEX_BITS)
            reason = f"{count} of {total} readings, first at index {index}: {reason}"
        offset, _, value, *_ = self._messages[position]
        text = (value or b"")[: 4 * MAX_INPUT_CHARACTERS].decode(errors="replace")
        origin = self._source, offset, text
        return make_rejection(code, reason, *origin, asset=asset, monitor=monitor or None)


def _rows_by_plan(reader: RowReader, plans: Sequence[ReadPlan]) -> dict[ReadPlan, Flags]:
    """Return a mask of the rows from which each plan takes values.

    A plan takes whatever inputs it finds. The exception is a row in which a monitor of another kind
    finds all the inputs that it needs, and no monitor of the plan's own kind does.
    """
    nothing = np.zeros(len(reader.chunk.lines), bool)
    served: dict[Any, Flags] = defaultdict(lambda: nothing)
    for plan in plans:
        if plan.is_complete:
            for key in (None, plan.purpose.kind_type):
                served[key] = served[key] | reader.watched(plan)
    return {
        plan: reader.watched(plan) & (~served[None] | served[plan.purpose.kind_type])
        if plan.fields
        else nothing
        for plan in plans
    }


def _unknown_keys(plans: Sequence[ReadPlan]) -> str:
    known = {index for plan in plans for index in plan.indices()}
    return listing([key for index, key in enumerate(plans[0].headers) if index not in known], 3)


def _missing_key_reason(plan: ReadPlan, *names: str) -> str:
    given = plan.purpose.settings.columns
    wanted = " or ".join(f"`{given.get(name, name)}`" for name in names)
    seen = listing(plan.headers, limit=12) or "none"
    return (
        f"the message has no {wanted}. Its keys are {seen}. Name the right one with "
        f"--column {names[0]}=KEY, or `columns` in a config"
    )


def _resolve_repeated_hours(piece: ParsedChunk) -> ParsedRows:
    """Place times in the hour that repeats when clocks go back, by their order in the message."""
    parsed = piece.parsed
    hours: dict[tuple[int, int, float], list[int]] = defaultdict(list)
    for row in np.flatnonzero(~np.isnan(piece.later_ticks)).tolist():
        month = parsed.rows[row, 0] // (30 * DAY_S)
        hours[parsed.positions[row] >> _INDEX_BITS, parsed.assets[row], month].append(row)
    for rows in hours.values():
        later = np.array(rows)[after_clock_change(parsed.rows[rows, 0].tolist())]
        parsed.rows[later, 0] = piece.later_ticks[later]
    return parsed
