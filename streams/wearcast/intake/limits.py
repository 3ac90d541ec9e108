"""Defines the size limits on input, which docs/your-data.md lists, and what a valid name is."""

import unicodedata

MAX_MESSAGE_BYTES = 1 << 20
MAX_NESTING = 16
# One message may flatten into at most this many objects and values. A value that several nested
# objects inherit counts once for each.
MAX_RECORDS = 20_000
MAX_RECORD_CELLS = 1 << 20
MAX_NAME_CHARACTERS = 200
MAX_COLUMNS = 4096
MAX_LINE_BYTES = 1 << 20
# A compressed file may expand to the larger of these two. Telemetry compresses about 10 to 1.
MAX_UNPACKED_RATIO = 200
ALWAYS_UNPACKED_BYTES = 64 << 20
# A sheet is held in memory as a whole.
MAX_WORKBOOK_BYTES = 1 << 30
MAX_SHEET_CELLS = 30_000_000


def normalize_name(text: str) -> str:
    """Strip padding and compose accents (NFC), so that a name has one spelling on every system."""
    return unicodedata.normalize("NFC", text.strip().rstrip("\0"))


def asset_problem(name: str) -> str | None:
    """Return the reason why a text is not a valid asset name, or None if it is valid."""
    if not name:
        return "the asset's name is empty"
    if len(name) > MAX_NAME_CHARACTERS:
        return f"the asset's name is longer than {MAX_NAME_CHARACTERS} characters"
    if any(character < " " for character in name):
        return "the asset's name holds a control character"
    return None
