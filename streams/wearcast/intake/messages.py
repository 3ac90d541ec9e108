"""Turns the Kafka messages of one poll into readings and rejections.

Messages with the same keys form a chunk of rows, which a `ReadPlan` reads just as it reads a file's
rows. Plans are made from the keys alone and cached, so the result for a message never depends on
the other messages in its poll.
"""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from wearcast.engine.asset_batch import RoutedBatch
from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Source
from wearcast.engine.stages.messages import Batch
from wearcast.errors import UsageError
from wearcast.intake.formats.json_columns import ColumnDecoder, JsonShape, json_shape
from wearcast.intake.formats.payloads.decoding import Message, PayloadDecoder, decode_json
from wearcast.intake.formats.payloads.errors import BadMessageError, DecoderUnavailableError
from wearcast.intake.formats.table import Cells, LazyColumns, RowChunk
from wearcast.intake.inference.shape import group_wide_keys, infer_message_layout
from wearcast.intake.inference.table_plan import make_plan
from wearcast.intake.key_usage import KeyUsage, describe_monitor, value_keys
from wearcast.intake.meaning.headers import KAFKA, KAFKA_KEY
from wearcast.intake.plan import ReadPlan, ReadPurpose
from wearcast.intake.poll import PollCollector
from wearcast.intake.sample import Sample
from wearcast.intake.settings import Layout, layout_for, named_keys, time_keys
from wearcast.intake.shapes.nested import FlatObject, Flattener, records_to_columns
from wearcast.intake.shapes.presets import apply_preset, detect_preset
from wearcast.intake.shapes.reshaping import FlatChunk, Reshaper
from wearcast_models.arrays import Ints

if TYPE_CHECKING:
    from wearcast.intake.formats.payloads.registry import RegistryConfig

__all__ = ["DecoderUnavailableError", "Message", "MessageReader"]

type _Keys = tuple[str, ...]

_MAX_CACHED_KEY_CHARACTERS = 1 << 22
_MIN_SAME_SHAPE = 4
_SAMPLED_MESSAGES = 13


class _GroupKey(NamedTuple):
    """Identifies messages that are read alike: same topic, producer (such as Telegraf) and keys.

    `topic` is None for Wearcast's own readings topic.
    """

    topic: str | None
    preset: str | None
    keys: _Keys


class _GroupPlan(NamedTuple):
    """Caches how to reshape and read the messages that share a topic, a producer and keys."""

    shape: Reshaper
    # For wide messages: the index of each key, by asset and signal.
    groups: dict[str, dict[str, int]]
    # The monitors' plans, by the headers of the reshaped chunk.
    plans: dict[_Keys, list[ReadPlan]]


class MessageReader:
    """A message reader decodes Kafka messages into batches of readings for a list of monitors.

    Creating one raises `UsageError` if a monitor's input settings are wrong whatever the message.
    """

    def __init__(self, monitors: Sequence[Monitor], registry: RegistryConfig | None = None) -> None:
        self.monitors = list(monitors)
        self._settings = [monitor.input_settings for monitor in monitors]
        self._metadata_keys = {key for key in named_keys(self._settings) if key.startswith(KAFKA)}
        self._payloads, self._usage = PayloadDecoder(registry), KeyUsage()
        self._flatteners: dict[tuple[str | None, str | None], Flattener] = {}
        self._group_plans: dict[_GroupKey, _GroupPlan] = {}
        self._decoders: dict[JsonShape, ColumnDecoder] = {}
        self._cached_characters = 0
        for plan in self._make_plans(Sample((), Layout())):
            if plan.problem:
                raise UsageError(f"Monitor '{plan.purpose.name}': {plan.problem}.")

    @property
    def sparkplug_births(self) -> dict[str, bytes]:
        """This maps each Sparkplug sender to the metric aliases that its birth messages gave.

        Later messages may name a metric only by its alias, so save this across restarts.
        """
        return self._payloads.aliases.births

    @sparkplug_births.setter
    def sparkplug_births(self, stored: dict[str, bytes]) -> None:
        """Restore the Sparkplug aliases that were saved before a restart."""
        self._payloads.aliases.births = stored

    def describe(self) -> list[str]:
        """Describe for the user how each monitor finds its assets and inputs in messages."""
        return list(map(describe_monitor, self.monitors))

    def take_warnings(self) -> list[str]:
        """Return warnings about missing inputs and unused keys. Each is returned only once."""
        return self._usage.take_warnings()

    def learn_births(self, source: Source, messages: Sequence[Message]) -> None:
        """Learn metric aliases from the Sparkplug birth messages among one partition's messages.

        A birth may arrive on another partition than its data, so call this for every partition
        before `read`. `source` is as for `read`.
        """
        topic = _topic_of(source)
        for message in messages:
            if message[2] and message[2][0] < ord(" "):
                self._payloads.learn_birth(message, topic)

    def read(
        self,
        source: Source,
        messages: Sequence[Message],
        routed_batches: list[RoutedBatch] | None = None,
    ) -> Batch:
        """Decode one partition's messages into each asset's readings and events, and rejections.

        `source` is the partition's number in Wearcast's own topic, or (topic, partition) for any
        other. If `routed_batches` is given, most assets that have one block of readings and no
        event or rejection are packed together and appended to it, and are left out of the result.
        Raise `DecoderUnavailableError` if the messages cannot be decoded yet.
        """
        poll, topic = PollCollector(source, messages), _topic_of(source)
        positions = self._read_common_shapes(poll, topic, messages)
        found: dict[_GroupKey, list[tuple[FlatObject, int, int]]] = defaultdict(list)
        for position in positions:
            # Other systems' topics have tombstones, which are skipped and not rejected.
            if topic is None or messages[position][2]:
                try:
                    content = self._payloads.decode(messages[position], topic)
                    preset, start = detect_preset(content, messages[position]), 0
                    for record in self._flattener(topic, preset).records(content):
                        group_key = _GroupKey(topic, preset, tuple(sorted(record.cells)))
                        found[group_key].append((record, position, start))
                        start += record.length or 1
                except BadMessageError as error:
                    poll.reject_message(position, error.code, str(error))
        for group_key, entries in found.items():
            records, origins, starts = zip(*entries, strict=True)
            counts = np.array([record.length or 1 for record in records])
            record_positions = np.array(origins)
            columns = self._with_metadata(
                group_key,
                records_to_columns(records, group_key.keys),
                messages,
                record_positions.repeat(counts),
            )
            self._read_chunk(
                poll,
                group_key,
                poll.make_chunk(columns, record_positions, counts, np.array(starts)),
            )
        return poll.finish(routed_batches)

    def _read_common_shapes(
        self, poll: PollCollector, topic: str | None, messages: Sequence[Message]
    ) -> Sequence[int]:
        """Decode messages with common keys and types in bulk. Return the positions of the rest."""
        values = list(map(itemgetter(2), messages))
        positions: Sequence[int] = range(len(messages))
        tried = set()
        while (usual := self._most_common_shape(topic, messages, positions)) and usual not in tried:
            tried.add(usual)
            decoder = self._decoders[usual[0]]
            group_plan = self._group_plan(group_key := _GroupKey(topic, usual[1], decoder.keys))
            wanted = set(range(len(group_key.keys)))
            if group_plan.shape.tag is None and not group_plan.groups:
                used = (plan.indices() for plan in group_plan.plans[self._headers(group_key)])
                wanted &= group_plan.shape.used_indices.union(*used)
            columns, kept, counts = decoder.decode(values, positions, wanted)
            columns = self._with_metadata(group_key, columns, messages, kept.repeat(counts))
            self._read_chunk(poll, group_key, poll.make_chunk(columns, kept, counts))
            positions = (
                [] if len(kept) == len(positions) else np.setdiff1d(positions, kept, True).tolist()
            )
        return positions

    def _most_common_shape(
        self, topic: str | None, messages: Sequence[Message], positions: Sequence[int]
    ) -> tuple[JsonShape, str | None] | None:
        """Return the commonest (keys and types, producer) among some of the messages, or None.

        It is None if that combination is rare, or if its messages need more than plain decoding.
        """
        counts: Counter[Any] = Counter()
        examples = {}
        for position in (
            positions[:: len(positions) // _SAMPLED_MESSAGES + 1]
            if len(positions) >= _MIN_SAME_SHAPE
            else ()
        ):
            with contextlib.suppress(BadMessageError):
                content = decode_json(messages[position][2] or b"")
                preset = detect_preset(content, messages[position])
                record, *others = self._flattener(topic, preset).records(content)
                usual = None if others else json_shape(content), preset
                counts[usual], examples[usual] = counts[usual] + 1, record
        for (shape, preset), count in counts.most_common(1):
            if shape and count >= _MIN_SAME_SHAPE:
                if shape not in self._decoders:
                    self._count_in_cache(tuple(examples[shape, preset].cells))
                    self._decoders[shape] = ColumnDecoder(shape)
                decoder, record = self._decoders[shape], examples[shape, preset]
                is_plain = decoder.keys == tuple(sorted(record.cells))
                if is_plain and bool(decoder.list_keys) == bool(record.length):
                    return shape, preset
        return None

    def _read_chunk(self, poll: PollCollector, group_key: _GroupKey, chunk: RowChunk) -> None:
        group_plan = self._group_plan(group_key)
        chunk = group_plan.shape.filter_rows(chunk)
        parts = (
            group_plan.shape.split_by_asset(chunk, group_plan.groups)
            if group_plan.groups
            else [FlatChunk(self._headers(group_key), chunk)]
        )
        is_tall = group_plan.shape.tag is not None
        for headers, part in group_plan.shape.split_by_signal(chunk) if is_tall else parts:
            if len(part.lines):
                plans = self._plans(group_key, group_plan, headers)
                signals = headers[-1:] if is_tall else value_keys(plans)
                self._usage.record(plans, signals)
                # Other systems often send one signal per message, and most signals are not inputs.
                poll.add_chunk(
                    plans, part, may_be_unused=bool(group_key.topic) and len(signals) == 1
                )

    def _with_metadata(
        self,
        group_key: _GroupKey,
        columns: dict[int, Cells],
        messages: Sequence[Message],
        positions: Ints,
    ) -> LazyColumns:
        """Extend the columns by those from outside the payload, such as the Kafka key."""

        def column(index: int) -> Cells:
            if index < len(group_key.keys):
                return columns[index]
            name = self._headers(group_key)[index]
            return [
                self._payloads.metadata_cell(messages[n], group_key.topic, name)
                for n in positions.tolist()
            ]

        return LazyColumns(column)

    def _headers(self, group_key: _GroupKey) -> _Keys:
        has_key = group_key.topic is not None or group_key.preset == "sparkplug"
        return (*group_key.keys, *sorted(self._metadata_keys | ({KAFKA_KEY} if has_key else set())))

    def _flattener(self, topic: str | None, preset: str | None) -> Flattener:
        if (topic, preset) not in self._flatteners:
            layout = apply_preset(layout_for(self._settings, topic), preset)
            self._flatteners[topic, preset] = Flattener(layout, time_keys(self._settings))
        return self._flatteners[topic, preset]

    def _group_plan(self, group_key: _GroupKey) -> _GroupPlan:
        if group_key not in self._group_plans:
            headers, layout = (
                self._headers(group_key),
                self._flattener(group_key.topic, group_key.preset).layout,
            )
            self._count_in_cache(headers)
            if (
                group_key.topic is None
                and "asset" in group_key.keys
                and Reshaper(headers, layout).tag is None
            ):
                layout = Layout(quality=layout.quality, good=layout.good, mode=layout.mode)
            flat_plans = self._make_plans(Sample(headers, layout, group_key.topic))
            shape = Reshaper(headers, infer_message_layout(layout, flat_plans))
            groups = group_wide_keys(layout, flat_plans) if shape.tag is None else {}
            self._group_plans[group_key] = _GroupPlan(shape, groups, {headers: flat_plans})
        return self._group_plans[group_key]

    def _plans(
        self, group_key: _GroupKey, group_plan: _GroupPlan, headers: _Keys
    ) -> list[ReadPlan]:
        if headers not in group_plan.plans:
            self._count_in_cache(headers)
            sample = Sample(headers, group_plan.shape.layout, group_key.topic)
            if group_plan.shape.tag is not None:
                sample.signals = range(len(headers) - 1, len(headers))
            group_plan.plans[headers] = self._make_plans(sample)
        return group_plan.plans[headers]

    def _make_plans(self, sample: Sample) -> list[ReadPlan]:
        return [make_plan(sample, ReadPurpose.of(monitor)) for monitor in self.monitors]

    def _count_in_cache(self, keys: _Keys) -> None:
        """Add an entry's rough size to the total, after emptying the caches if they are full."""
        if self._cached_characters > _MAX_CACHED_KEY_CHARACTERS:
            self._group_plans, self._decoders, self._cached_characters = {}, {}, 0
        self._cached_characters += 500 + sum(map(len, keys)) + 50 * len(keys)


def _topic_of(source: Source) -> str | None:
    return source[0] if isinstance(source, tuple) else None
