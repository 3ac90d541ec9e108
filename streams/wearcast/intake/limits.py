"""The sizes past which input is refused, as docs/your-data.md states them, and what a name is."""

import unicodedata

MAX_MESSAGE_BYTES = 1 << 20
MAX_NESTING = 16
# What one message may unroll into: records, and their cells, counting those that they inherit.
MAX_RECORDS = 20_000
MAX_RECORD_CELLS = 1 << 20
MAX_NAME_CHARACTERS = 200
MAX_COLUMNS = 4096
MAX_LINE_BYTES = 1 << 20
# A packed file may grow to the larger of these two. Telemetry packs about 10 to 1.
MAX_UNPACKED_RATIO = 200
ALWAYS_UNPACKED_BYTES = 64 << 20
# A sheet is held in memory as a whole.
MAX_WORKBOOK_BYTES = 1 << 30
MAX_SHEET_CELLS = 30_000_000


def tidy(text: str) -> str:
    """Without padding, and with accents composed, so that a name has one spelling on any system."""
    return unicodedata.normalize("NFC", text.strip().rstrip("\0"))


def asset_problem(name: str) -> str | None:
    """Why this cannot be an asset's name."""
    if not name:
        return "the asset's name is empty"
    if len(name) > MAX_NAME_CHARACTERS:
        return f"the asset's name is longer than {MAX_NAME_CHARACTERS} characters"
    if any(character < " " for character in name):
        return "the asset's name holds a control character"
    return None
