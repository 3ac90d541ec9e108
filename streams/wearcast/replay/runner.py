"""Runs batches of readings through the engine, and writes the records into a folder."""

import contextlib
import tempfile
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import BinaryIO, NamedTuple

from wearcast.engine.envelopes import RejectionMerger
from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Channel, Record
from wearcast.engine.stages.messages import Batch, Readings
from wearcast.errors import UsageError, WearcastError
from wearcast.replay.outputs import atomic_write, output_paths, record_files
from wearcast.replay.process_pool import Dispatcher, ReplayPool
from wearcast.replay.replay import Replay, ReplayOutput
from wearcast.replay.row_counts import PARTLY_USED, RowCounts
from wearcast.replay.saved_state import dump_state, load_state

# How far reading runs ahead of writing, for each process. A batch may hold one asset alone, so
# several must be under way to keep all processes busy.
_BATCHES_AHEAD = 4


class RunResult(NamedTuple):
    """Holds a finished run's engine, with every asset's final state, and its counts of rows."""

    replay: Replay
    row_counts: RowCounts


def run_batches(
    monitors: Sequence[Monitor],
    batches: Iterable[Batch],
    folder: Path,
    *,
    state_path: Path | None = None,
    processes: int | ReplayPool | None = None,
    on_progress: Callable[[int], None] = lambda rows: None,
    on_record: Callable[[Record], None] | None = None,
) -> RunResult:
    """Replay batches of readings, and write files of forecasts, alarms and rejected rows.

    With `state_path`, the assets' state is saved there, including readings still held for
    reordering. If that file exists, the run continues from it and appends to the record files. No
    file is replaced until everything is computed, and the state is replaced last. A crash may
    therefore repeat a record, but never lose one. Raise `UsageError` if no asset has usable rows.

    `processes` is a pool, which this call closes, or its size: by default one process per core, up
    to 16. `on_progress` receives the number of rows used so far. `on_record` receives each forecast
    and alarm in the order of the files.
    """
    if state_path and state_path.resolve() in (path.resolve() for path in output_paths(folder)):
        raise UsageError(f"{state_path} is one of the outputs. Give the state another name.")
    replay = Replay(monitors, keeps_records=on_record is not None)
    resumes = state_path is not None and state_path.exists()
    others = (
        load_state(state_path, replay.pipeline, replay.traces) if state_path and resumes else []
    )
    with contextlib.ExitStack() as stack:
        state_file = stack.enter_context(atomic_write(state_path)) if state_path else None
        writer = _Writer(stack.enter_context(record_files(folder, append=resumes)), on_record)
        writer.row_counts.used = _count_held(replay)
        if any(monitor.settings.farm for monitor in monitors):
            replay.spool_folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        pool = processes if isinstance(processes, ReplayPool) else ReplayPool(monitors, processes)
        try:
            with contextlib.closing(pool):
                dispatcher = Dispatcher(replay, pool)
                _process_batches(
                    dispatcher, RejectionMerger(monitors), batches, writer, on_progress
                )
                if not state_file:
                    writer.write(replay.flush())
                for replies in replay.pipeline.rounds():
                    for output in dispatcher.submit(replies)():
                        writer.write(output)
                dispatcher.gather()
        except BrokenExecutor as error:
            raise WearcastError(
                "A process of this run was ended, perhaps for lack of memory. Nothing was changed."
            ) from error
        # A run that found no asset at all must not pass for one that found no alarm.
        if not _has_seen_readings(replay):
            reasons = writer.row_counts.describe()[1:] or ["the input has none"]
            raise UsageError(f"No row could be used: {'; '.join(reasons)}.")
        replay.compute_fan_charts()
        writer.add_rejections_to_traces(replay)
        writer.row_counts.held = _count_held(replay)
        writer.row_counts.used -= writer.row_counts.held
        if state_file:
            state_file.write(dump_state(replay.pipeline, replay.traces, others))
    return RunResult(replay, writer.row_counts)


class _Writer:
    """Writes records to the output files, and counts the rejected rows."""

    def __init__(
        self, files: dict[Channel, BinaryIO], on_record: Callable[[Record], None] | None
    ) -> None:
        self._on_record = on_record or (lambda record: None)
        self.row_counts = RowCounts()
        self._files = files
        # By monitor, asset and code.
        self._rejections: Counter[tuple[str | None, str | None, str]] = Counter()

    def write(self, output: ReplayOutput) -> None:
        """Write one step's records. Rows that the engine rejected no longer count as used."""
        self._files["forecasts"].write(output.forecasts)
        self._files["alarms"].write(output.alarms)
        for record in output.records:
            self._on_record(record)
        for record in output.rejected:
            self.row_counts.used -= record.fields["code"] != PARTLY_USED
            self.reject(record)

    def reject(self, record: Record) -> None:
        """Write and count one rejection record."""
        self._files["rejected"].write(record.encoded + b"\n")
        self.row_counts.reject(record)
        self._rejections[record.fields["monitor"], record.asset, record.fields["code"]] += 1

    def add_rejections_to_traces(self, replay: Replay) -> None:
        """Add each asset's rejection counts to its plot history, for the report.

        A rejection that names no monitor counts for every monitor that watches the asset.
        """
        for (monitor, asset, code), count in self._rejections.items():
            for name in [monitor] if monitor else replay.pipeline.monitors:
                if asset and replay.pipeline.monitors[name].watches(asset):
                    counts = replay.traces[name, asset].rejected
                    counts[code] = counts.get(code, 0) + count


def _process_batches(
    dispatcher: Dispatcher,
    merger: RejectionMerger,
    batches: Iterable[Batch],
    writer: _Writer,
    on_progress: Callable[[int], None],
) -> None:
    """Submit every batch, and write the outputs in input order while later batches compute."""
    pending: deque[tuple[int, list[Record], Callable[[], list[ReplayOutput]]]] = deque()

    def write_until(length: int) -> None:
        while len(pending) > length:
            rows, rejected, collect = pending.popleft()
            writer.row_counts.used += rows
            for record in rejected:
                writer.reject(record)
            for output in collect():
                writer.write(output)
            on_progress(writer.row_counts.used)

    for batch in batches:
        rows = sum(len(b.rows) if isinstance(b, Readings) else 1 for _, _, b in batch.deliveries)
        pending.append((rows, batch.rejected, dispatcher.submit(merger.merge(batch))))
        write_until(_BATCHES_AHEAD * dispatcher.size if dispatcher.is_distributed else 0)
    pending.append((0, [], dispatcher.submit(merger.flush())))
    write_until(0)
    dispatcher.gather()


def _has_seen_readings(replay: Replay) -> bool:
    conditions = (state.condition for state in replay.pipeline.states.values())
    if any(
        condition and (condition.order.stamped is not None or condition.is_quarantined)
        for condition in conditions
    ):
        return True
    return any(trace.past_lives or trace.condition.count for trace in replay.traces.values())


def _count_held(replay: Replay) -> int:
    """Return the number of rows that are still buffered for reordering."""
    orders = (state.condition.order for state in replay.pipeline.states.values() if state.condition)
    return sum(len(order.held) + len(order.undecided) for order in orders)
