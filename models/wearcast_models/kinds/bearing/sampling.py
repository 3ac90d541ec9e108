"""Brings readings of any rate to samples about ten minutes apart, and stores a baseline of them."""

import math
import zlib
from dataclasses import dataclass, field

import numpy as np

from wearcast_models.arrays import Chunk, Floats, Rows
from wearcast_models.compiled import kernel
from wearcast_models.kinds.bearing.normal_model import LONGEST_STEP_S
from wearcast_models.kinds.bearing.settings import AMBIENT, COLUMNS, POWER, RPM, TEMPERATURE, TIME
from wearcast_models.settings import HOUR_S

# A little under ten minutes, so that each reading of a ten-minute log is a sample, jitter or not.
_LEAST_SPACING_S = 540.0
# The air changes slowly, so its last temperature bridges a short drop-out.
_AMBIENT_LASTS_S = 3 * HOUR_S
_RUNNING_RPM = 2.0
_RUNNING_SHARE = 1 / 3
_SAMPLES_PER_CHUNK = 72
_CHUNK_BYTES = _SAMPLES_PER_CHUNK * COLUMNS * 8

# Rows of a sampler: sums and counts by column, and these four marks.
_SUMS, _COUNTS, _MARKS = range(3)
_SAMPLE_TIME, _READING_TIME, _LAST_AMBIENT, _AMBIENT_TIME = range(4)
# A baseline's progress: its first usable sample, its last sample, and the time spent running.
_START_TIME, _LAST_TIME, _RUNNING_S = range(3)


def new_sampler() -> Floats:
    sampler = np.zeros((3, COLUMNS))
    sampler[_MARKS] = -math.inf
    return sampler


@kernel
def take_samples(readings: Rows, sampler: Floats) -> Rows:
    """Each sample is the mean of the readings since the last, at the time of the newest."""
    samples = np.empty(readings.shape)
    count = 0
    for index in range(readings.shape[0]):
        time = readings[index, TIME]
        follows_gap = time - sampler[_MARKS, _READING_TIME] > 2 * _LEAST_SPACING_S
        sampler[_MARKS, _READING_TIME] = time
        for column in range(1, COLUMNS):
            if follows_gap:
                sampler[_SUMS, column] = sampler[_COUNTS, column] = 0.0
            if not math.isnan(readings[index, column]):
                sampler[_SUMS, column] += readings[index, column]
                sampler[_COUNTS, column] += 1
        if time - sampler[_MARKS, _SAMPLE_TIME] < _LEAST_SPACING_S:
            continue
        samples[count, TIME] = sampler[_MARKS, _SAMPLE_TIME] = time
        for column in range(1, COLUMNS):
            samples[count, column] = sampler[_SUMS, column] / sampler[_COUNTS, column]
            sampler[_SUMS, column] = sampler[_COUNTS, column] = 0.0
        if not math.isnan(samples[count, AMBIENT]):
            sampler[_MARKS, _LAST_AMBIENT] = samples[count, AMBIENT]
            sampler[_MARKS, _AMBIENT_TIME] = time
        elif time - sampler[_MARKS, _AMBIENT_TIME] <= _AMBIENT_LASTS_S:
            samples[count, AMBIENT] = sampler[_MARKS, _LAST_AMBIENT]
        count += 1
    return samples[:count]


@dataclass(slots=True)
class Baseline:
    """Samples in append-only chunks, and how far the collection has come."""

    progress: Floats = field(default_factory=lambda: np.array([math.inf, -math.inf, 0.0]))
    chunks: list[Chunk] = field(default_factory=list)
    tail: bytes = b""

    def has_run_enough(self, duration_s: float) -> bool:
        return bool(self.progress[_RUNNING_S] >= _RUNNING_SHARE * duration_s)

    def may_complete(self, first_time: float, last_time: float, duration_s: float) -> bool:
        """Whether readings between these times could complete it."""
        start_time, sample_time, running_s = self.progress.tolist()
        if last_time - min(start_time, first_time) < duration_s:
            return False
        most_running_s = running_s + last_time - max(sample_time, first_time - LONGEST_STEP_S)
        return bool(most_running_s >= _RUNNING_SHARE * duration_s)

    def prolong(self) -> None:
        """Collect some more, because what there is could not be fitted."""
        self.progress[_RUNNING_S] = 0

    def extend(self, samples: Rows, duration_s: float) -> int:
        """Take samples until there are enough. Return how many that took, or 0 if more are due."""
        needed = _count_until_complete(samples, self.progress, duration_s)
        self.tail += (samples[:needed] if needed else samples).tobytes()
        if len(self.tail) >= _CHUNK_BYTES:
            starts = range(0, len(self.tail) - _CHUNK_BYTES + 1, _CHUNK_BYTES)
            self.chunks += [_pack(self.tail[start : start + _CHUNK_BYTES]) for start in starts]
            self.tail = self.tail[starts[-1] + _CHUNK_BYTES :]
            # A turbine that hardly ever runs would otherwise collect for ever.
            del self.chunks[: -math.ceil(3 * duration_s / _LEAST_SPACING_S / _SAMPLES_PER_CHUNK)]
        return needed

    def samples(self) -> Rows:
        return np.concatenate([_unpack(chunk) for chunk in (*self.chunks, _pack(self.tail))])


def _pack(rows: bytes) -> Chunk:
    """Single precision is plenty for the values, and bytes of one rank compress well together."""
    samples = np.frombuffer(rows).reshape(-1, COLUMNS).copy()
    samples[:, 1:] = samples[:, 1:].astype(np.float32)
    return Chunk(zlib.compress(samples.view(np.uint8).T.tobytes(), 1))


def _unpack(chunk: Chunk) -> Rows:
    ranks = np.frombuffer(zlib.decompress(chunk.content), np.uint8).reshape(COLUMNS * 8, -1)
    return np.ascontiguousarray(ranks.T).view(np.float64)


@kernel
def _count_until_complete(samples: Rows, progress: Floats, duration_s: float) -> int:
    """Complete once the duration has passed, a third of it with the turbine seen running."""
    for index in range(samples.shape[0]):
        time = samples[index, TIME]
        spacing_s = time - progress[_LAST_TIME]
        progress[_LAST_TIME] = time
        if math.isnan(samples[index, TEMPERATURE] + samples[index, AMBIENT]):
            continue
        progress[_START_TIME] = min(progress[_START_TIME], time)
        is_running = samples[index, RPM] > _RUNNING_RPM or samples[index, POWER] > 0
        if is_running and spacing_s <= LONGEST_STEP_S:
            progress[_RUNNING_S] += spacing_s
        if (
            time - progress[_START_TIME] >= duration_s
            and progress[_RUNNING_S] >= _RUNNING_SHARE * duration_s
        ):
            return index + 1
    return 0
