"""This module turns text in any encoding, with any line ending, into lines of UTF-8.

A byte-order mark decides the encoding, then the `encoding` setting, then the pattern of zero bytes
that UTF-16 leaves. Other text is read as UTF-8, with a guessed code page for any invalid line.
"""

import codecs
import re
from collections.abc import Iterator

import numpy as np

from wearcast.errors import UsageError
from wearcast.intake import limits
from wearcast.intake.formats.sources import FileSource
from wearcast.intake.formats.table import NotATableError

_BLOCK_BYTES = 1 << 20
_HEAD_BYTES = 1 << 16
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WESTERN_CODE_PAGE = "cp1252"
_WESTERN_CHARACTERS = {
    0xDC00 + n: bytes([n]).decode(_WESTERN_CODE_PAGE, "replace") for n in range(128, 256)
}
_OTHER_CODE_PAGES = ["cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950"]
# A quoted cell may span this many lines.
MAX_LINES_PER_ROW = 50


class TextDecoder:
    """A decoder reads one text file as whole lines of UTF-8, about a megabyte at a time.

    `encoding` is the user's setting, or None to detect it. A byte-order mark overrides it. The
    constructor raises `NotATableError` if no encoding is known and the file looks binary. If a code
    page has to be guessed, a note for the user is appended to `notes`.
    """

    def __init__(self, source: FileSource, encoding: str | None, notes: list[str]) -> None:
        self._source = source
        self._notes = notes
        with source.open() as stream:
            head = stream.read(_HEAD_BYTES)
        bom_encoding = next(
            (name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), None
        )
        # None means UTF-8, with a code page as the fallback for any invalid line.
        self._encoding = bom_encoding or encoding or _detect_utf16_without_bom(head)
        self._code_page: str | None = None
        control_count = len(re.findall(rb"[\x01-\x08\x0e-\x19]", head))
        if not self._encoding and (control_count > len(head) / 50 or head[257:262] == b"ustar"):
            raise NotATableError(
                f"{source.name} is not CSV, a workbook, Parquet or JSON Lines, "
                "nor a gzip or zip of those. Export it as one of them."
            )

    def blocks(self) -> Iterator[tuple[int, bytes, float]]:
        """Read the file from its start, and yield (first line number, lines, fraction read).

        Lines count from 1, and come as about a megabyte of UTF-8 bytes at a time. Those bytes end
        with a line feed, outside quotes if possible.
        """
        line, rest = 1, b""
        for piece, progress, is_last in self._read_pieces():
            block = rest + piece
            # A final carriage return may be half of a Windows line ending.
            safe_length = len(block) if is_last else len(block.rstrip(b"\r"))
            block, rest = block[:safe_length], block[safe_length:][-2:]
            if b"\r" in block:
                block = (
                    block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                )
            if is_last and block and not block.endswith(b"\n"):
                block += b"\n"
            if block.find(b"\n") > limits.MAX_LINE_BYTES or (
                b"\n" not in block and len(block) > limits.MAX_LINE_BYTES
            ):
                raise NotATableError(
                    f"{self._source.name}, line {line}: it is over {limits.MAX_LINE_BYTES:,} "
                    "bytes long. Write one row or one JSON object on each line."
                )
            end = len(block) if is_last else _end_of_rows(block)
            block, rest = block[:end], block[end:] + rest
            if block:
                yield line, self._as_utf8(block), progress
                line += count_lines(block)

    def _read_pieces(self) -> Iterator[tuple[bytes, float, bool]]:
        """Yield (bytes, fraction read, is last). A known encoding is converted to UTF-8."""
        errors = "replace" if self._encoding == "utf-8-sig" else "strict"
        decoder = codecs.getincrementaldecoder(self._encoding or "utf-8")(errors)
        bytes_read = 0
        with self._source.open() as stream:
            next_piece = stream.read(_BLOCK_BYTES)
            while piece := next_piece:
                next_piece = stream.read(_BLOCK_BYTES)
                bytes_read += len(piece)
                self._source.check_size(bytes_read)
                try:
                    piece = decoder.decode(piece).encode() if self._encoding else piece
                except UnicodeError as error:
                    raise UsageError(
                        f"{self._source.name} is not {self._encoding} text. Check `encoding`."
                    ) from error
                yield piece, min(1.0, bytes_read / max(self._source.size, 1)), not next_piece

    def _as_utf8(self, block: bytes) -> bytes:
        """Convert the lines that are not valid UTF-8, with a code page guessed once per file."""
        if block.isascii() or _is_utf8(block):
            return block
        lines = block.split(b"\n")
        non_utf8 = [number for number, line in enumerate(lines) if not _is_utf8(line)]
        if not self._code_page:
            self._code_page = _guess_code_page(b"\n".join(lines[n] for n in non_utf8[:200]))
            self._notes.append(
                f"it is not UTF-8, and is read as {self._code_page}; "
                "set `encoding` if names look wrong"
            )
        for number in non_utf8:
            if self._code_page == _WESTERN_CODE_PAGE:
                # Valid UTF-8 on the same line as a stray byte is kept as it is.
                text = lines[number].decode(errors="surrogateescape").translate(_WESTERN_CHARACTERS)
            else:
                text = lines[number].decode(self._code_page, "replace")
            lines[number] = text.encode()
        return b"\n".join(lines)


def count_lines(block: bytes) -> int:
    """Count the line feeds in some bytes, several times as fast as `bytes.count` does."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def _is_utf8(content: bytes) -> bool:
    try:
        content.decode()
    except UnicodeDecodeError:
        return False
    return True


def _detect_utf16_without_bom(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _guess_code_page(text: bytes) -> str:
    """Guess the code page of text that is not UTF-8.

    Western text has non-ASCII bytes one or two at a time. Other scripts have whole words of them.
    """
    if not re.search(rb"[\x80-\xff]{4}", text):
        return _WESTERN_CODE_PAGE
    import charset_normalizer

    best = charset_normalizer.from_bytes(text, cp_isolation=_OTHER_CODE_PAGES).best()
    return best.encoding if best else _WESTERN_CODE_PAGE


def _end_of_rows(block: bytes) -> int:
    """Return the offset just after the last line break that is outside quotes.

    If none of the last `MAX_LINES_PER_ROW` breaks is outside quotes, the last break is used.
    """
    last = end = block.rfind(b"\n") + 1
    quotes = block.count(b'"', 0, end) if b'"' in block else 0
    for _ in range(MAX_LINES_PER_ROW):
        if quotes % 2 == 0:
            return end or last
        start = block.rfind(b"\n", 0, end - 1) + 1
        quotes -= block.count(b'"', start, end)
        end = start
    return last
