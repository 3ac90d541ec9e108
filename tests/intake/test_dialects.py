"""These tests write random tables in random CSV dialects, and check that they read back exactly."""

import csv
import gzip
import io
import random
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest

from tests.intake.helpers import flatten, monitors_for, poll
from wearcast.intake.as_messages import file_messages
from wearcast.intake.reading import read_files

ZONE = ZoneInfo("America/New_York")
# Headers, the cells of a stamp, and the settings that the spelling needs.
TIMES = [
    (["time"], lambda t: [t.isoformat()], []),
    (["Date_Time"], lambda t: [t.astimezone(ZONE).isoformat(" ")], []),
    (["Timestamp"], lambda t: [f"{t:%d/%m/%Y %H:%M:%S}"], []),
    (["Time Stamp"], lambda t: [f"{t:%m/%d/%Y %I:%M:%S %p}"], []),
    (["Date", "Time"], lambda t: [f"{t:%d.%m.%Y}", f"{t:%H:%M:%S}"], []),
    (["timestamp"], lambda t: [int(t.timestamp())], []),
    (["time"], lambda t: [int(t.timestamp()) * 1000], []),
    (["Date"], lambda t: [Decimal(repr(t.timestamp() / 86400 + 25569))], []),
    (["time"], lambda t: [f"{t.astimezone(ZONE):%Y-%m-%d %H:%M:%S}"], [f"timezone={ZONE.key}"]),
]
TEMPERATURES = {
    "°C": lambda c: c,
    "°F": lambda c: c * 9 / 5 + 32,
    "K": lambda c: c + Decimal("273.15"),
}
HEADERS = {
    "temperature": ["temperature", "Rbt_avg", "Main Bearing Temp"],
    "ambient": ["ambient", "AMBIENT TEMPERATURE"],
    "rpm": ["rpm", "Rotor speed"],
}


def random_table(generator):
    assets = generator.sample(
        ["007", "T 1", "Süd-2", "1.50", "NA", "a,b;c"], generator.randint(1, 3)
    )
    start = datetime(2024, generator.randint(4, 9), generator.randint(13, 20), tzinfo=UTC)
    return [
        (
            asset,
            start + timedelta(seconds=601 * step),
            {
                name: Decimal(generator.randint(1, 3999)) / 100
                for name in HEADERS
                if step == 0 or generator.random() > 0.1
            },
        )
        for step in range(generator.randint(2, 60))
        for asset in assets
    ]


def in_random_dialect(generator, table):
    """Return the bytes of the table in a random dialect, and the settings needed to read them."""
    choose = generator.choice
    time_headers, time_cells, settings = choose(TIMES)
    delimiter, mark, missing = choose(",;\t"), choose(".,"), choose(["", "NaN", "n/a", "-999"])
    unit, has_units_row = choose(list(TEMPERATURES)), choose([False, True])
    units = ["", *[""] * len(time_headers), unit, unit, "rpm", ""]
    header = [choose(["asset", "Turbine"]), *time_headers, *map(choose, HEADERS.values()), "Remark"]
    if not has_units_row:
        header = [f"{name} ({u})" if u else name for name, u in zip(header, units, strict=True)]
    rows = []
    for asset, stamp, values in table:
        written = {n: v if n == "rpm" else TEMPERATURES[unit](v) for n, v in values.items()}
        cells = [asset, *time_cells(stamp), *(written.get(name, missing) for name in HEADERS)]
        cells = [str(c).replace(".", mark) if isinstance(c, Decimal) else c for c in cells]
        rows.append([*cells, choose(["", "", "ok", 'a "b", c'])])
    rows = choose([rows, rows[::-1], generator.sample(rows, len(rows))])
    for filler in generator.sample([header, [""] * len(header), None], generator.randint(0, 3)):
        rows.insert(generator.randint(1, len(rows)), filler)
    order = generator.sample(range(len(header)), len(header))
    text, ending = io.StringIO(), choose(["\n", "\r\n"])
    text.write(choose(["", "# Export, v2\n", f"Site{delimiter}North\nRows{delimiter}12\n\n"]))
    quoting = choose([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=delimiter, lineterminator=ending, quoting=quoting)
    for row in (header, *[units] * has_units_row, *rows):
        writer.writerow([row[index] for index in order] if row else [])
    content = text.getvalue().encode(choose(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return choose([content, gzip.compress(content)]), [*settings, "missing=-999"]


@pytest.mark.heavy
@pytest.mark.parametrize("seed", range(100))
def test_a_random_table_reads_back_in_a_run_and_in_a_worker(write, seed):
    generator = random.Random(seed)
    table = random_table(generator)
    content, settings = in_random_dialect(generator, table)
    expected = defaultdict(list)
    for asset, stamp, values in table:
        expected[asset].append((stamp.timestamp(), {n: float(v) for n, v in values.items()}))
    paths = [write(content)]
    monitors = monitors_for(paths, "bearing", *settings)
    run = flatten(read_files(paths, monitors))
    worker = poll(monitors, *(message for _, message in file_messages(paths)))
    assert (run.rows, run.rejected) == (expected, [])
    assert (worker.rows, worker.rejected) == (expected, [])
