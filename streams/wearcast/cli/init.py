"""`wearcast init`: infers a config from samples of files or Kafka topics, and writes it."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wearcast.cli.common import options
from wearcast.cli.common.connection import with_connection, with_registry
from wearcast.errors import UsageError

if TYPE_CHECKING:
    from wearcast.intake.formats.payloads.decoding import Message
    from wearcast.kafka.client.connection import Connection, RegistryAccess


@with_registry
@with_connection
def init(
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE]...", help="Files or folders; - is standard input."),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The config to write. It must not exist yet.")
    ] = Path("fleet.toml"),
    kind: options.KindOption = None,
    column: options.ColumnOption = None,
    assignments: options.SetOption = None,
    topic: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Sample this topic, or those of a glob. Repeatable."),
    ] = None,
    connection: Connection | None = None,
    registry: RegistryAccess | None = None,
) -> None:
    """Work out how files or topics are written, and write a commented config."""
    from wearcast.cli.common import terminal
    from wearcast.intake.inference.config_draft import draft_config, try_on_samples
    from wearcast.intake.inference.kind_guess import input_settings_in
    from wearcast.intake.opening import open_tables, open_topics, schema_registry

    if out.exists():
        raise UsageError(f"{out} exists already. Delete it, or name another with --out.")
    if bool(files) == bool(topic):
        raise UsageError("Give either files, or --broker HOST:PORT and --topic NAME.")
    schema_registry.set(registry)
    keys = {"kind": kind} | options.parse_settings(column, assignments)
    settings = input_settings_in(keys)
    if topic:
        keys["topics"], samples = topic, _sample(connection, topic)
        tables = open_topics(samples, [settings])
    else:
        tables = open_tables(files or (), [settings], terminal.print_note)
    draft = draft_config(tables, keys, out.parent, terminal.print_note)
    if topic and not draft.to_fill_in:
        try_on_samples(draft, samples, terminal.print_note)
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(draft.text, encoding="utf-8")
    terminal.show_table(("Input", "Column", "Read as"), draft.columns)
    if draft.readings:
        terminal.print_line()
        terminal.show_table(draft.readings[0], draft.readings[1:])
    terminal.print_line()
    parts = f", with the monitors {', '.join(draft.monitors)}" * (len(draft.monitors) > 1)
    terminal.print_line(f"Wrote {out}, for kind {draft.kind}{parts}.", "bold")
    if draft.to_fill_in:
        terminal.print_line(
            f"Fill in what the data cannot show: {', '.join(draft.to_fill_in)}.", "yellow"
        )
    registry_options = ["--schema-registry", registry.url] if registry else []
    given = shlex.join([*map(str, files or [Path("HISTORY.csv")]), "--config", str(out)])
    if draft.model:
        terminal.print_line(f"Next: wearcast fit {given} --out {shlex.quote(str(draft.model))}")
    command = " ".join(["run", given, *map(shlex.quote, registry_options), "--out results"])
    if topic and connection:
        brokers = ",".join(connection.brokers)
        command = (
            f"worker {shlex.join(['--broker', brokers, *registry_options, '--config', str(out)])}"
        )
    if draft.can_run:
        terminal.print_line(f"{'Then' if draft.model else 'Next'}: wearcast {command}")


def _sample(connection: Connection | None, topics: list[str]) -> dict[str, list[Message]]:
    from wearcast.kafka.client.inputs import sample_topics

    if connection is None:
        raise UsageError("Say where Kafka is, with --broker HOST:PORT or WEARCAST_BROKER.")
    samples: dict[str, list[Message]] = {}
    for (topic, _), records in sample_topics(connection, topics).items():
        messages = samples.setdefault(topic, [])
        # Offsets repeat across partitions, so a message is known by its place in the sample.
        for record in records:
            messages.append(
                (len(messages) + 1, record.key, record.value, record.timestamp, record.headers)
            )
    return samples
