"""Opens files and samples of topics as tables. Content decides the format, not the extension."""

import functools
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from wearcast.errors import UsageError
from wearcast.intake.formats.delimited import DelimitedTable
from wearcast.intake.formats.encodings import TextDecoder
from wearcast.intake.formats.payloads.decoding import Message
from wearcast.intake.formats.sources import FileSource, find_sources
from wearcast.intake.formats.table import NotATableError, Table
from wearcast.intake.formats.typed_tables import ParquetTable
from wearcast.intake.settings import InputSettings, layout_for
from wearcast.intake.shapes.message_tables import MessageTable, is_dump, open_messages, read_dump

# The schema registry for dumps in Confluent's framing. A command sets it once, because files are
# opened in many places.
schema_registry: ContextVar[Any] = ContextVar("schema_registry", default=None)


def open_tables(
    paths: Sequence[str | Path], settings: Sequence[InputSettings], on_note: Callable[[str], None]
) -> list[Table]:
    """Open files and folders as tables of rows, detecting each file's format from its content.

    `settings` are the monitors' input settings. A file that is not a table is skipped, with a
    message to `on_note`, if it is in a folder or in an archive of several files. Otherwise, or if
    no table is left, it raises `NotATableError`.
    """
    tables: list[Table] = []
    skipped = []
    for source in find_sources(paths):
        try:
            tables += _open(source, settings)
        except NotATableError as error:
            if not source.is_optional:
                raise
            skipped.append(error)
    if not tables:
        raise skipped[0]
    for reason in skipped:
        on_note(f"Passed over: {reason}")
    return tables


def _common_setting(settings: Sequence[InputSettings], key: str) -> str | None:
    """Return the value that the monitors give a setting, and raise if they disagree."""
    values: set[str] = {getattr(monitor_settings, key) for monitor_settings in settings} - {None}
    if len(values) > 1:
        raise UsageError(f"The monitors differ in `{key}`, but a file is read once. Keep one.")
    return values.pop() if values else None


def open_topics(
    samples: Mapping[str, Sequence[Message]], settings: Sequence[InputSettings]
) -> list[Table]:
    """Turn a sample of each topic's messages into tables, from which a config can be inferred."""
    tables = []
    for topic, messages in samples.items():
        template = MessageTable(topic, topic, 0, len(samples) > 1, topic=topic)
        batches = functools.partial(iter, [(messages, 1.0)])
        tables += open_messages(template, batches, settings, schema_registry.get())
    return tables


def _open(source: FileSource, settings: Sequence[InputSettings]) -> list[Table]:
    about = source.name, source.stem, source.size, source.is_optional
    notes: list[str] = []
    tables: list[Table]
    if source.format == "workbook":
        from wearcast.intake.formats.workbook import open_sheets

        tables = open_sheets(source, _common_setting(settings, "sheet"))
    elif source.format == "parquet":
        tables = [parquet := ParquetTable(*about)]
        parquet.open(source)
    else:
        blocks = TextDecoder(source, _common_setting(settings, "encoding"), notes).blocks
        if is_dump(next((block for _, block, _ in blocks()), b"")):
            template = MessageTable(*about, notes=notes, folders=source.folders)
            return open_messages(
                template, lambda: read_dump(blocks), settings, schema_registry.get()
            )
        tables = [delimited := DelimitedTable(*about, notes=notes)]
        delimited.find_layout(blocks)
    for table in tables:
        table.layout, table.folders = layout_for(settings, None), source.folders
    return tables
