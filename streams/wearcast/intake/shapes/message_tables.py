"""Presents messages as tables: JSON Lines, a dump of a topic, or a sample of one.

A first pass over the messages collects their keys, which become the headers. Known producers, such
as Telegraf and Debezium, lay their messages out differently, so each gets a table of its own.
"""

import functools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import orjson

from wearcast.intake.formats.delimited import LineSource
from wearcast.intake.formats.payloads import influx
from wearcast.intake.formats.payloads.decoding import Message, PayloadDecoder, metadata_columns
from wearcast.intake.formats.payloads.errors import BadMessageError
from wearcast.intake.formats.table import BadLine, NotATableError, RowChunk, Table
from wearcast.intake.settings import InputSettings, layout_for, time_keys
from wearcast.intake.shapes.nested import FlatObject, Flattener, records_to_columns
from wearcast.intake.shapes.presets import apply_preset, detect_preset

# A function that yields (messages, fraction of all messages read so far), from the start.
type BatchSource = Callable[[], Iterable[tuple[Sequence[Message], float]]]

_HEX = re.compile(rb"(?:00|08|12|18)(?:[0-9a-fA-F]{2}){7,}+")
_COMMENT_LINES = rb"(?:(?:#|//|```).*\n|\s)*+"
_JSON_START = rb'[\s\[]*\{\s*["}]'
_DUMP_START = re.compile(
    _COMMENT_LINES + rb"(?:[^\t\n]*\t)?(?:%b|%b\n)" % (_JSON_START, _HEX.pattern)
)
_INFLUX_ROW = re.compile(_COMMENT_LINES + rb"(?:[^\t\n]*\t)?([^\t\n]* \d{10,19})\n")


def is_dump(start: bytes) -> bool:
    """Return whether the start of a text file looks like one message per line, rather than CSV."""
    row = _INFLUX_ROW.match(start)
    return bool(_DUMP_START.match(start) or (row and influx.MESSAGE_START.match(row[1])))


def read_dump(blocks: LineSource) -> Iterator[tuple[list[Message], float]]:
    """Parse a text dump of Kafka messages, and yield (messages, fraction of file read) in batches.

    `blocks` reads the file's lines, as `TextDecoder.blocks` does. A line is a value, optionally
    after a key and a tab, or else the output of `kcat -J`. Binary values are in hex. A message's
    line number serves as its offset.
    """
    for first_line, block, progress in blocks():
        lines = enumerate(block.split(b"\n"), start=first_line)
        yield (
            [
                _parse_dump_line(number, line.strip())
                for number, line in lines
                if line.strip(b" \t[]") and not line.startswith((b"#", b"//"))
            ],
            progress,
        )


def _parse_dump_line(number: int, line: bytes) -> Message:
    key = None
    if b"\t" in line and (line[0] not in b"{[" or line.partition(b"\t")[0].endswith(b"}")):
        key, line = line.split(b"\t", 1)
    if line.startswith(b'{"topic":') and (enveloped := _from_kcat(number, line)):
        return enveloped
    if line[0] in b"{[":
        # Python's own json module writes NaN.
        line = line.removesuffix(b",").replace(b": NaN", b": null").replace(b":NaN", b":null")
    return number, key, bytes.fromhex(line.decode()) if _HEX.fullmatch(line) else line


def _from_kcat(number: int, line: bytes) -> Message | None:
    """Unwrap a line that `kcat -J` wrote. Return None for any other line."""
    try:
        found = orjson.loads(line)
        _ = found["offset"]
        texts = [text and text.encode() for text in found.get("headers", ())]
        headers = [(k.decode(), v) for k, v in zip(texts[::2], texts[1::2], strict=True)]
        key, value = (found[name] and found[name].encode() for name in ("key", "payload"))
    except ValueError, KeyError, AttributeError, TypeError:
        return None
    return number, key, value, found.get("ts"), headers


class MessageTable(Table):
    """Presents as rows the messages of one known producer, such as Telegraf, or of no known one.

    Its columns are all the keys that occur in those messages.
    """

    def attach(self, reader: _RecordReader, preset: str | None, *, is_first: bool) -> None:
        """Make this the table of the messages from the producer `preset`, such as "telegraf".

        None stands for no known producer. Several tables may share `reader`, which decodes the
        messages, so only the one with `is_first` reports the unreadable ones.
        """
        self._reader, self._preset, self._is_first = reader, preset, is_first
        self.headers, self.layout = list(reader.keys[preset]), reader.flattener(preset).layout
        self.has_partial_rows = reader.is_unrolled

    def chunks(self, indices: Sequence[int]) -> Iterator[RowChunk]:
        """Decode each batch of messages, and yield this table's rows, always with every column."""
        for messages, progress in self._reader.batches():
            bad_lines: list[BadLine] = []
            found = self._reader.records(messages, bad_lines)
            matching = [
                (record, message) for preset, record, message in found if preset == self._preset
            ]
            records = [record for record, _ in matching]
            origins = [message for record, message in matching for _ in range(record.length or 1)]
            lines = np.array([message[0] for message in origins], np.int64)
            row_text = functools.partial(_message_text, origins)
            columns = records_to_columns(records, self.headers)
            yield RowChunk(columns, lines, row_text, bad_lines * self._is_first, progress)


class _RecordReader:
    """Decodes and flattens messages for all the tables made from one file or topic."""

    def __init__(
        self,
        batches: BatchSource,
        settings: Sequence[InputSettings],
        topic: str | None,
        registry: Any,
    ) -> None:
        self.batches, self._topic, self._payloads = batches, topic, PayloadDecoder(registry)
        layout, times = layout_for(settings, topic), time_keys(settings)
        self.flattener = functools.cache(lambda name: Flattener(apply_preset(layout, name), times))
        self.keys: dict[str | None, dict[str, Any]] = {}
        self.is_unrolled = False

    def records(
        self, messages: Sequence[Message], bad_lines: list[BadLine]
    ) -> Iterator[tuple[str | None, FlatObject, Message]]:
        """Yield (preset, flat record, message), and append unreadable messages to `bad_lines`."""
        for message in messages:
            self._payloads.learn_birth(message, self._topic)
        for message in messages:
            if not message[2]:
                continue
            try:
                content = self._payloads.decode(message, self._topic)
                preset = detect_preset(content, message)
                records = self.flattener(preset).records(content)
            except BadMessageError as error:
                bad_lines.append(BadLine(message[0], str(error), _message_text([message], 0)))
                continue
            self.is_unrolled |= len(records) > 1
            metadata = {
                n: self._payloads.metadata_cell(message, self._topic, n)
                for n in metadata_columns(message)
            }
            for record in records:
                record.cells.update(metadata)
                yield preset, record, message


def open_messages(
    template: MessageTable, batches: BatchSource, settings: Sequence[InputSettings], registry: Any
) -> list[Table]:
    """Scan messages for their keys, and return a table for each producer found, such as Telegraf.

    Messages of no known producer share one table. Each table is a copy of `template`, which gives
    its name and topic. `batches()` yields (messages, fraction read) from the start. `registry` is
    the schema registry's config, or None. Raise `NotATableError` if no message can be read.
    """
    reader = _RecordReader(batches, settings, template.topic, registry)
    bad_lines: list[BadLine] = []
    for messages, _ in batches():
        for preset, record, _ in reader.records(messages, bad_lines):
            reader.keys.setdefault(preset, {}).update(record.cells)
        template.check_width(sum(map(len, reader.keys.values())))
        del bad_lines[1:]
    if not reader.keys:
        cause = f" At {bad_lines[0].number}: {bad_lines[0].reason}." if bad_lines else ""
        hint = "" if template.topic else " Write one whole message on each line."
        raise NotATableError(f"{template.name} holds no message that can be read.{cause}{hint}")
    tables: list[Table] = []
    for preset in reader.keys:
        table = replace(template, notes=list(template.notes))
        table.attach(reader, preset, is_first=not tables)
        table.is_optional |= len(reader.keys) > 1
        tables.append(table)
    return tables


def _message_text(messages: Sequence[Message], row: int) -> str:
    return str(messages[row][2].decode(errors="replace"))
