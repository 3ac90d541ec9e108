"""Downsamples readings to about one per ten minutes, and stores those of the learning period.

A sample has the same columns as a reading. Slower readings pass through one by one.
"""

import math
import zlib
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from wearcast_models.arrays import Chunk, Floats, Rows, width
from wearcast_models.compiled import helper, kernel
from wearcast_models.kinds.bearing.normal.residuals import MAX_STEP_S
from wearcast_models.kinds.bearing.settings import (
    AMBIENT,
    COLUMNS,
    INPUTS,
    POWER,
    RPM,
    TEMPERATURE,
    TIME,
)
from wearcast_models.settings import HOUR_S
from wearcast_models.stored_arrays import TIME_AND_INPUTS, ArraySpec, Fields, StackedSpec

# This is under ten minutes, so that each reading of a ten-minute log is a sample despite jitter.
_MIN_SPACING_S = 540.0
# The air changes slowly, so its last temperature bridges a short drop-out.
_MAX_AMBIENT_HOLD_S = 3 * HOUR_S
_RUNNING_RPM = 2.0
_RUNNING_SHARE = 1 / 3
_SAMPLES_PER_CHUNK = 72
_CHUNK_BYTES = _SAMPLES_PER_CHUNK * COLUMNS * 8

# The times of the latest sample and reading, and the latest measured ambient with its time.
_LATEST_FIELDS = Fields(
    "bearing.latest_sample",
    sample_time=-math.inf,
    reading_time=-math.inf,
    ambient=-math.inf,
    ambient_time=-math.inf,
)
_LATEST = _LATEST_FIELDS.dtype
# The times of a baseline's first usable sample and its last sample, and the time spent running.
_PROGRESS_FIELDS = Fields(
    "bearing.baseline_progress",
    start_time=math.inf,
    last_time=-math.inf,
    running_s=0.0,
)
_PROGRESS = _PROGRESS_FIELDS.dtype
# Progress stays under 1 until the final models have been fitted.
_MAX_UNFITTED_PROGRESS = 0.99
# A sampler has a row of sums and a row of counts, by column of the readings, then a `_LATEST`.
SAMPLER_SPEC = StackedSpec(ArraySpec(2, TIME_AND_INPUTS, fill=0.0), ArraySpec(1, _LATEST_FIELDS))
_LATEST_WIDTH = width(_LATEST)


def new_sampler() -> Floats:
    """Return the empty sums and counts with which `downsample` averages readings."""
    return SAMPLER_SPEC.new([column.name for column in INPUTS])


@kernel
def downsample(readings: Rows, sampler: Floats) -> Rows:
    """Average readings into samples about ten minutes apart or more, and update `sampler`.

    Each sample is the mean of the readings since the last sample or gap, and has the time of the
    newest. A recent ambient temperature stands in for a missing one. `sampler` carries the
    unfinished sums between calls.
    """
    samples = np.empty(readings.shape)
    sums, counts, latest = sampler[0], sampler[1], sampler[2, :_LATEST_WIDTH].view(_LATEST)[0]
    count = 0
    for index in range(readings.shape[0]):
        time = readings[index, TIME]
        follows_gap = time - latest.reading_time > 2 * _MIN_SPACING_S
        latest.reading_time = time
        for column in range(1, COLUMNS):
            if follows_gap:
                sums[column] = counts[column] = 0.0
            if not math.isnan(readings[index, column]):
                sums[column] += readings[index, column]
                counts[column] += 1
        if time - latest.sample_time < _MIN_SPACING_S:
            continue
        samples[count, TIME] = latest.sample_time = time
        for column in range(1, COLUMNS):
            samples[count, column] = sums[column] / counts[column]
            sums[column] = counts[column] = 0.0
        if not math.isnan(samples[count, AMBIENT]):
            latest.ambient, latest.ambient_time = samples[count, AMBIENT], time
        elif time - latest.ambient_time <= _MAX_AMBIENT_HOLD_S:
            samples[count, AMBIENT] = latest.ambient
        count += 1
    return samples[:count]


@dataclass(slots=True)
class Baseline:
    """Collects the first samples of a part, from which its healthy temperature is learned.

    The length of this learning period is the time since the first usable sample, but at most three
    times the time that the turbine has run.
    """

    progress: Annotated[Floats, ArraySpec(_PROGRESS_FIELDS)] = field(
        default_factory=_PROGRESS_FIELDS.new
    )
    # Compressed samples. A chunk never changes, so it is stored only once.
    chunks: list[Chunk] = field(default_factory=list)
    # The newest samples, which do not yet fill a chunk.
    tail: Annotated[bytes, ArraySpec("tail rows", TIME_AND_INPUTS)] = b""
    # How many fits have been attempted.
    fits: int = 0

    def has_run_enough(self, duration_s: float) -> bool:
        """Return whether the turbine has run for a third of a learning period this long."""
        return bool(self.progress.view(_PROGRESS)["running_s"] >= _RUNNING_SHARE * duration_s)

    def may_complete(self, first_time: float, last_time: float, duration_s: float) -> bool:
        """Return whether readings between these times could end a learning period this long."""
        progress = dict(zip(_PROGRESS_FIELDS.labels, self.progress.tolist(), strict=True))
        if last_time - min(progress["start_time"], first_time) < duration_s:
            return False
        since_time = max(progress["last_time"], first_time - MAX_STEP_S)
        max_running_s = progress["running_s"] + last_time - since_time
        return bool(max_running_s >= _RUNNING_SHARE * duration_s)

    def reset_running_time(self) -> None:
        """Zero the turbine's counted running time, so that learning goes on after a failed fit."""
        self.progress.view(_PROGRESS)["running_s"] = 0

    def extend(self, samples: Rows, due_s: float, baseline_s: float) -> tuple[Floats, bool]:
        """Store samples for learning the healthy temperature, until they cover `due_s` seconds.

        Return the progress after each sample that was taken, as a fraction of the whole learning
        period `baseline_s`, and whether `due_s` was reached. The caller must offer the remaining
        samples again.
        """
        collected_s = _advance_progress(samples, self.progress, due_s)
        self.tail += samples[: len(collected_s)].tobytes()
        if len(self.tail) >= _CHUNK_BYTES:
            starts = range(0, len(self.tail) - _CHUNK_BYTES + 1, _CHUNK_BYTES)
            self.chunks += [_pack(self.tail[start : start + _CHUNK_BYTES]) for start in starts]
            self.tail = self.tail[starts[-1] + _CHUNK_BYTES :]
            # Drop the oldest chunks. A turbine that hardly runs would otherwise collect for ever.
            del self.chunks[: -math.ceil(3 * baseline_s / _MIN_SPACING_S / _SAMPLES_PER_CHUNK)]
        is_due = len(collected_s) > 0 and collected_s[-1] >= due_s
        return np.minimum(collected_s / baseline_s, _MAX_UNFITTED_PROGRESS), bool(is_due)

    def samples(self) -> Rows:
        """Decompress and return all the stored samples, oldest first."""
        tail = np.frombuffer(self.tail).reshape(-1, COLUMNS)
        return np.concatenate([*map(_unpack, self.chunks), tail])


def _pack(rows: bytes) -> Chunk:
    """Compress samples. Values are rounded to single precision, which is plenty for them.

    The bytes are transposed first, because bytes of equal significance compress well together.
    """
    samples = np.frombuffer(rows).reshape(-1, COLUMNS).copy()
    samples[:, 1:] = samples[:, 1:].astype(np.float32)
    return Chunk(zlib.compress(samples.view(np.uint8).T.tobytes(), 1))


def _unpack(chunk: Chunk) -> Rows:
    byte_planes = np.frombuffer(zlib.decompress(chunk.content), np.uint8).reshape(
        -1, _SAMPLES_PER_CHUNK
    )
    samples = np.ascontiguousarray(byte_planes.T).view(np.float64)
    # A chunk never changes, so it lacks the inputs that were added after it was made.
    return np.pad(samples, ((0, 0), (0, COLUMNS - samples.shape[1])), constant_values=math.nan)


@helper
def is_running(sample: Floats) -> bool:
    """Return whether a sample shows the rotor above idle speed, or the turbine producing power."""
    return bool(sample[RPM] > _RUNNING_RPM or sample[POWER] > 0)


@kernel
def _advance_progress(samples: Rows, progress_array: Floats, due_s: float) -> Floats:
    """Return the baseline's length after each sample, and stop at the one that reaches `due_s`."""
    progress, collected_s = progress_array.view(_PROGRESS)[0], np.empty(samples.shape[0])
    for index in range(samples.shape[0]):
        time = samples[index, TIME]
        spacing_s, progress.last_time = time - progress.last_time, time
        if not math.isnan(samples[index, TEMPERATURE] + samples[index, AMBIENT]):
            progress.start_time = min(progress.start_time, time)
            if is_running(samples[index]) and spacing_s <= MAX_STEP_S:
                progress.running_s += spacing_s
        span_s = max(time - progress.start_time, 0.0)
        collected_s[index] = min(span_s, progress.running_s / _RUNNING_SHARE)
        if collected_s[index] >= due_s:
            return collected_s[: index + 1]
    return collected_s
