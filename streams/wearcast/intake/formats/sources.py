"""This module expands paths, folders, archives and standard input into readable files.

Each file can be opened any number of times, because input is read in several passes. Compression
and binary formats are detected from the first bytes, never from the file's extension. A limit on
the unpacked size guards against decompression bombs.
"""

import atexit
import bz2
import contextlib
import functools
import gzip
import lzma
import math
import os
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any, Literal

from wearcast.errors import UsageError
from wearcast.intake import limits

STANDARD_INPUT = "-"

FileFormat = Literal["text", "parquet", "workbook"]

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_ARCHIVE_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_MAX_ARCHIVE_DEPTH = 3
_PROBE_BYTES, _READ_AHEAD_BYTES = 1 << 22, 1 << 17
_CORRUPTION_ERRORS = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


@dataclass(frozen=True)
class FileSource:
    """A source is one input file, perhaps inside an archive, that can be opened repeatedly."""

    name: str
    # The file's name without extensions. It names the asset if no column does.
    stem: str
    opener: Callable[[], contextlib.AbstractContextManager[IO[bytes]]]
    # The size in bytes. It is the unpacked size if the archive states that.
    size: int
    # The limit on the unpacked size.
    max_bytes: float
    # Whether the file may be skipped if it holds no table, as one in a folder or an archive may.
    is_optional: bool = False
    format: FileFormat = "text"
    # The names of the enclosing folders and archives, the nearest first.
    folders: tuple[str, ...] = ()

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the file's unpacked bytes. Read errors and corruption raise `UsageError`."""
        try:
            with self.opener() as stream:
                yield stream
        except OSError as error:
            raise UsageError(f"Cannot read {self.name}: {error.strerror or error}.") from error
        except _CORRUPTION_ERRORS as error:
            raise UsageError(f"Cannot unpack {self.name}: {error}. Copy it again.") from error

    def check_size(self, size: float) -> None:
        """Raise `UsageError` if `size`, in unpacked bytes, is over this file's limit."""
        if size > self.max_bytes:
            raise UsageError(
                f"{self.name} unpacks to over {limits.MAX_UNPACKED_RATIO} times its size. "
                "If that is right, unpack it first."
            )


def find_sources(paths: Sequence[str | Path]) -> list[FileSource]:
    """Expand paths, folders and archives into the files that they hold.

    The path `-` is standard input. A file that is named twice counts once. Hidden files in folders
    and archives are skipped.
    """
    files: dict[Path, FileSource] = {}
    for path in map(Path, paths):
        if path.is_dir():
            inside = [file for file in sorted(path.rglob("*")) if file.is_file()]
            inside = [file for file in inside if not _is_hidden(file.relative_to(path).parts)]
            if not inside:
                raise UsageError(f"The folder {path} holds no files.")
            for file in inside:
                files.setdefault(file.resolve(), replace(_source_for_path(file), is_optional=True))
        else:
            files[path.resolve()] = _source_for_path(path)
    if not files:
        raise UsageError("No file is given.")
    return [file for source in files.values() for file in _unpack(source, _MAX_ARCHIVE_DEPTH)]


def _source_for_path(path: Path) -> FileSource:
    name, stem = str(path), _stem(path.name)
    try:
        if name == STANDARD_INPUT:
            name, stem, path = "stdin", "stdin", _spool(sys.stdin.buffer)
        elif not path.is_file():
            path = _spool(path)
        size = path.stat().st_size
    except OSError as error:
        raise UsageError(f"Cannot read {name}: {error.strerror}.") from error
    max_bytes = max(limits.ALWAYS_UNPACKED_BYTES, limits.MAX_UNPACKED_RATIO * size)
    folders = () if name == "stdin" else Path(os.path.abspath(name)).parts[-2:0:-1]
    return FileSource(name, stem, lambda: path.open("rb"), size, max_bytes, folders=folders)


@functools.cache
def _spool(pipe: Path | IO[bytes]) -> Path:
    """Copy a pipe, which can be read only once, to a file that is deleted at exit."""
    with contextlib.ExitStack() as stack:
        stream = stack.enter_context(pipe.open("rb")) if isinstance(pipe, Path) else pipe
        copy = stack.enter_context(tempfile.NamedTemporaryFile(prefix="wearcast-", delete=False))
        atexit.register(Path(copy.name).unlink, missing_ok=True)
        shutil.copyfileobj(stream, copy)
    return Path(copy.name)


def _unpack(source: FileSource, depth_left: int) -> list[FileSource]:
    """Detect a file's format and return the files in it, opening up to `depth_left` archives."""
    with source.open() as stream:
        signature = stream.read(8)
    decompressor = next(
        (u for magic, u in _DECOMPRESSORS.items() if signature.startswith(magic)), None
    )
    if signature.startswith(b"PAR1"):
        return [replace(source, format="parquet")]
    if signature.startswith(b"\xd0\xcf\x11\xe0"):
        return [replace(source, format="workbook")]
    if not decompressor and not signature.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return [source]
    if not depth_left:
        raise UsageError(f"{source.name} is packed over and over. Unpack it first.")
    if decompressor:
        opener = functools.partial(_open_compressed, source, decompressor)
        size = _gzip_size(source) if decompressor is gzip.open else source.size
        unpacked = replace(source, opener=opener, size=size)
        if depth_left == _MAX_ARCHIVE_DEPTH:
            _check_compression_ratio(source, decompressor)
        return _unpack(unpacked, depth_left - 1)
    with source.open() as stream, zipfile.ZipFile(stream) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
    size = sum(member.file_size for member in members)
    source.check_size(size)
    if _WORKBOOK_PARTS.intersection(member.filename for member in members):
        return [replace(source, format="workbook", size=size)]
    members = [member for member in members if not _is_hidden(PurePosixPath(member.filename).parts)]
    if not members:
        raise UsageError(f"The archive {source.name} holds no files.")
    inside = [
        FileSource(
            f"{source.name}/{member.filename}",
            _stem(PurePosixPath(member.filename).name),
            functools.partial(_open_member, source, member),
            member.file_size,
            source.max_bytes,
            source.is_optional or len(members) > 1,
            folders=(*PurePosixPath(member.filename).parts[-2::-1], source.stem, *source.folders),
        )
        for member in members
    ]
    return [nested for member in inside for nested in _unpack(member, depth_left - 1)]


def _check_compression_ratio(source: FileSource, decompressor: Callable[..., Any]) -> None:
    """Refuse a decompression bomb, by unpacking for as long as the output grows too fast.

    An ordinary file passes after one block.
    """
    with source.open() as packed, decompressor(packed) as stream:
        size = 0
        while block := stream.read(_PROBE_BYTES):
            size += len(block)
            if size <= limits.MAX_UNPACKED_RATIO * (packed.tell() - _READ_AHEAD_BYTES):
                return
            if size > max(limits.ALWAYS_UNPACKED_BYTES, limits.MAX_UNPACKED_RATIO * packed.tell()):
                source.check_size(math.inf)


@contextlib.contextmanager
def _open_compressed(source: FileSource, decompressor: Callable[..., Any]) -> Iterator[IO[bytes]]:
    with source.opener() as packed, decompressor(packed) as stream:
        yield stream


@contextlib.contextmanager
def _open_member(source: FileSource, member: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    with (
        source.opener() as packed,
        zipfile.ZipFile(packed) as archive,
        archive.open(member) as stream,
    ):
        yield stream


def _gzip_size(source: FileSource) -> int:
    """Return the unpacked size that a gzip trailer states.

    The trailer of a truncated file is nonsense, so the size is good only for showing progress.
    """
    with source.open() as stream:
        stream.seek(-min(4, source.size), os.SEEK_END)
        return int(min(int.from_bytes(stream.read(4), "little"), source.max_bytes + 1))


def _stem(name: str) -> str:
    while name.lower().endswith(_ARCHIVE_SUFFIXES):
        name = name.rpartition(".")[0]
    return PurePosixPath(name).stem


def _is_hidden(parts: Sequence[str]) -> bool:
    return any(part.startswith((".", "~$", "__MACOSX")) for part in parts)
