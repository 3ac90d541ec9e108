"""Reads the messages of one poll. What a message gives never depends on the others in it.

Messages with the same keys make a chunk of rows, which is read by a plan as a file's rows are.
"""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from wearcast.engine.asset_batch import RoutedBatch
from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Source
from wearcast.engine.stages.messages import Batch
from wearcast.errors import UsageError
from wearcast.intake.formats.json_columns import ColumnDecoder, Shape, shape_of
from wearcast.intake.formats.payloads.decoding import Message, Payloads, decode_json
from wearcast.intake.formats.payloads.errors import BadMessageError, DecoderUnavailableError
from wearcast.intake.formats.table import Cells, Chunk, LazyColumns
from wearcast.intake.inference.sample import Sample
from wearcast.intake.inference.shape import groups_of_keys, layout_of_keys
from wearcast.intake.inference.table_plan import make_plan
from wearcast.intake.key_usage import KeyUsage, describe_monitor, value_keys
from wearcast.intake.meaning.headers import KAFKA, KAFKA_KEY
from wearcast.intake.plan import Plan, Purpose
from wearcast.intake.poll import Poll
from wearcast.intake.settings import Layout, layout_for, named_keys, time_keys
from wearcast.intake.shapes.nested import Flattener, Record, columns_of
from wearcast.intake.shapes.presets import recognise, with_preset
from wearcast.intake.shapes.reshaping import Part, Reshaping
from wearcast_models.arrays import Ints

if TYPE_CHECKING:
    from wearcast.intake.formats.payloads.registry import Access

__all__ = ["DecoderUnavailableError", "Message", "MessageReader"]

_Keys: TypeAlias = tuple[str, ...]

_MAX_CACHED_KEY_CHARACTERS = 1 << 22
_MIN_ALIKE = 4
_SAMPLED_MESSAGES = 13


class _Sort(NamedTuple):
    """Messages that are read alike. `topic` is None for Wearcast's own."""

    topic: str | None
    preset: str | None
    keys: _Keys


class _Form(NamedTuple):
    shape: Reshaping
    # Of wide messages: the keys by asset and signal.
    groups: dict[str, dict[str, int]]
    # By the headers of a part.
    plans: dict[_Keys, list[Plan]]


class MessageReader:
    def __init__(self, monitors: Sequence[Monitor], registry: "Access | None" = None) -> None:
        self.monitors = list(monitors)
        self._settings = [monitor.input_settings for monitor in monitors]
        self._around = {key for key in named_keys(self._settings) if key.startswith(KAFKA)}
        self._payloads, self._usage = Payloads(registry), KeyUsage()
        self._flatteners: dict[tuple[str | None, str | None], Flattener] = {}
        self._forms: dict[_Sort, _Form] = {}
        self._decoders: dict[Shape, ColumnDecoder] = {}
        self._cached_characters = 0
        for plan in self._make_plans(Sample((), Layout())):
            if plan.problem:
                raise UsageError(f"Monitor '{plan.purpose.name}': {plan.problem}.")

    @property
    def memory(self) -> dict[str, bytes]:
        """What Sparkplug's births have told, which must outlast a restart."""
        return self._payloads.aliases.memory

    @memory.setter
    def memory(self, stored: dict[str, bytes]) -> None:
        self._payloads.aliases.memory = stored

    def describe(self) -> list[str]:
        return list(map(describe_monitor, self.monitors))

    def take_warnings(self) -> list[str]:
        """Of inputs that have not come and keys that are not used. Each is given once."""
        return self._usage.take_warnings()

    def learn_births(self, source: Source, messages: Sequence[Message]) -> None:
        """A birth may come on another partition than its data, so call this for all first."""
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
        """As `Poll.batch`. Raise `DecoderUnavailableError` if they cannot be judged yet."""
        poll, topic = Poll(source, messages), _topic_of(source)
        places = self._read_alike(poll, topic, messages)
        found: dict[_Sort, list[tuple[Record, int, int]]] = defaultdict(list)
        for place in places:
            # Others' topics have tombstones, which are no readings and no faults.
            if topic is None or messages[place][2]:
                try:
                    content = self._payloads.decode(messages[place], topic)
                    preset, start = recognise(content, messages[place]), 0
                    for record in self._flattener(topic, preset).records(content):
                        sort = _Sort(topic, preset, tuple(sorted(record.cells)))
                        found[sort].append((record, place, start))
                        start += record.length or 1
                except BadMessageError as error:
                    poll.reject(place, error.code, str(error))
        for sort, each in found.items():
            records, origins, starts = zip(*each, strict=True)
            counts = np.array([record.length or 1 for record in records])
            places_of = np.array(origins)
            columns = self._with_around(
                sort, columns_of(records, sort.keys), messages, places_of.repeat(counts)
            )
            self._take(poll, sort, poll.chunk(columns, places_of, counts, np.array(starts)))
        return poll.batch(routed_batches)

    def _read_alike(
        self, poll: Poll, topic: str | None, messages: Sequence[Message]
    ) -> Sequence[int]:
        """Decode the usual shapes straight into columns. Return the places of the rest."""
        values = list(map(itemgetter(2), messages))
        places: Sequence[int] = range(len(messages))
        tried = set()
        while (usual := self._usual_shape(topic, messages, places)) and usual not in tried:
            tried.add(usual)
            decoder = self._decoders[usual[0]]
            form = self._form(sort := _Sort(topic, usual[1], decoder.keys))
            wanted = set(range(len(sort.keys)))
            if form.shape.tag is None and not form.groups:
                used = (plan.indices() for plan in form.plans[self._headers(sort)])
                wanted &= form.shape.own_indices.union(*used)
            columns, kept, counts = decoder.decode(values, places, wanted)
            columns = self._with_around(sort, columns, messages, kept.repeat(counts))
            self._take(poll, sort, poll.chunk(columns, kept, counts))
            places = [] if len(kept) == len(places) else np.setdiff1d(places, kept, True).tolist()
        return places

    def _usual_shape(
        self, topic: str | None, messages: Sequence[Message], places: Sequence[int]
    ) -> tuple[Shape, str | None] | None:
        """That of a good share of these messages, with its preset, if it has plain columns."""
        counts: Counter[Any] = Counter()
        examples = {}
        for place in (
            places[:: len(places) // _SAMPLED_MESSAGES + 1] if len(places) >= _MIN_ALIKE else ()
        ):
            with contextlib.suppress(BadMessageError):
                content = decode_json(messages[place][2] or b"")
                preset = recognise(content, messages[place])
                record, *others = self._flattener(topic, preset).records(content)
                usual = None if others else shape_of(content), preset
                counts[usual], examples[usual] = counts[usual] + 1, record
        for (shape, preset), count in counts.most_common(1):
            if shape and count >= _MIN_ALIKE:
                if shape not in self._decoders:
                    self._count_in_cache(tuple(examples[shape, preset].cells))
                    self._decoders[shape] = ColumnDecoder(shape)
                decoder, record = self._decoders[shape], examples[shape, preset]
                is_plain = decoder.keys == tuple(sorted(record.cells))
                if is_plain and bool(decoder.list_keys) == bool(record.length):
                    return shape, preset
        return None

    def _take(self, poll: Poll, sort: _Sort, chunk: Chunk) -> None:
        form = self._form(sort)
        chunk = form.shape.filtered(chunk)
        parts = (
            form.shape.by_asset(chunk, form.groups)
            if form.groups
            else [Part(self._headers(sort), chunk)]
        )
        is_tall = form.shape.tag is not None
        for headers, part in form.shape.by_signal(chunk) if is_tall else parts:
            if len(part.lines):
                plans = self._plans(sort, form, headers)
                signals = headers[-1:] if is_tall else value_keys(plans)
                self._usage.note(plans, signals)
                # On others' topics, one signal to a message is usual, and most are not for us.
                poll.take(plans, part, may_be_unused=bool(sort.topic) and len(signals) == 1)

    def _with_around(
        self, sort: _Sort, columns: dict[int, Cells], messages: Sequence[Message], places: Ints
    ) -> LazyColumns:
        def column(index: int) -> Cells:
            if index < len(sort.keys):
                return columns[index]
            name = self._headers(sort)[index]
            return [self._payloads.around(messages[n], sort.topic, name) for n in places.tolist()]

        return LazyColumns(column)

    def _headers(self, sort: _Sort) -> _Keys:
        has_key = sort.topic is not None or sort.preset == "sparkplug"
        return (*sort.keys, *sorted(self._around | ({KAFKA_KEY} if has_key else set())))

    def _flattener(self, topic: str | None, preset: str | None) -> Flattener:
        if (topic, preset) not in self._flatteners:
            layout = with_preset(layout_for(self._settings, topic), preset)
            self._flatteners[topic, preset] = Flattener(layout, time_keys(self._settings))
        return self._flatteners[topic, preset]

    def _form(self, sort: _Sort) -> _Form:
        if sort not in self._forms:
            headers, layout = self._headers(sort), self._flattener(sort.topic, sort.preset).layout
            self._count_in_cache(headers)
            if (
                sort.topic is None
                and "asset" in sort.keys
                and Reshaping(headers, layout).tag is None
            ):
                layout = Layout(quality=layout.quality, good=layout.good, mode=layout.mode)
            flat_plans = self._make_plans(Sample(headers, layout, sort.topic))
            shape = Reshaping(headers, layout_of_keys(layout, flat_plans))
            groups = groups_of_keys(layout, flat_plans) if shape.tag is None else {}
            self._forms[sort] = _Form(shape, groups, {headers: flat_plans})
        return self._forms[sort]

    def _plans(self, sort: _Sort, form: _Form, headers: _Keys) -> list[Plan]:
        if headers not in form.plans:
            self._count_in_cache(headers)
            sample = Sample(headers, form.shape.layout, sort.topic)
            if form.shape.tag is not None:
                sample.signals = range(len(headers) - 1, len(headers))
            form.plans[headers] = self._make_plans(sample)
        return form.plans[headers]

    def _make_plans(self, sample: Sample) -> list[Plan]:
        return [make_plan(sample, Purpose.of(monitor)) for monitor in self.monitors]

    def _count_in_cache(self, keys: _Keys) -> None:
        if self._cached_characters > _MAX_CACHED_KEY_CHARACTERS:
            self._forms, self._decoders, self._cached_characters = {}, {}, 0
        self._cached_characters += 500 + sum(map(len, keys)) + 50 * len(keys)


def _topic_of(source: Source) -> str | None:
    return source[0] if isinstance(source, tuple) else None
