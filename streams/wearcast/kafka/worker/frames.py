"""Defines frames, the Kafka records that carry input from one stage to the next.

Faust spends some hundred microseconds on a record, so it is never given a single reading. A frame
packs the input of many assets instead. It is a format byte followed by a MessagePack array of
pieces. A piece is one block of input with its address: a monitor and an asset, or a batch of
assets.
"""

from collections.abc import Iterator
from typing import Final

import msgspec
import numpy as np

from wearcast.engine.asset_batch import AssetBatch
from wearcast.engine.codec import make_decoder, make_encoder
from wearcast.engine.records import Partition
from wearcast.engine.stages.messages import (
    Event,
    FarmAnswer,
    FarmReport,
    Features,
    Notice,
    Readings,
    Snapshot,
    Watermark,
)
from wearcast.errors import StateError
from wearcast_models.arrays import Flags

# Format 1 had no asset batches.
FRAME_FORMAT: Final = 2
# No frame or changelog value is much larger, which leaves room under Kafka's default of 1 MB.
MAX_RECORD_BYTES: Final = 256 * 1024
# A larger batch is split into batches of about this size, which leaves room for uneven assets.
_SUB_BATCH_BYTES = MAX_RECORD_BYTES * 7 // 8
# A piece's version is `(frame offset << INDEX_BITS) + index in the frame`.
INDEX_BITS: Final = 16

# These blocks pass between assets and their farms, within the track stage.
# This is a plain union, since `isinstance` does not take a `type` alias.
FarmBlock = FarmReport | FarmAnswer | Watermark
type Block = Readings | Event | Features | Notice | Snapshot | FarmBlock


class Fragment(msgspec.Struct, tag=True, array_like=True):
    """Carries part of the encoding of a block that is too large for one frame."""

    content: bytes
    is_last: bool


class Piece(msgspec.Struct, array_like=True, gc=False):
    """Holds one item of a frame: a block, the monitor and asset that it is for, and its origin.

    A stage recognises redelivery by `(position, part)`. For one asset and `source` that pair only
    rises, and it is the same whenever the block is sent again. `part` numbers the pieces that share
    a position.

    - From an input topic, `source` is the partition and `position` is the block's last offset.
      `epoch` tells that topic from an earlier one of the same name, and is 0 if unknown.
    - From a stage, `position` is the version (frame offset and index) of the piece that caused this
      one. `source` is 0, or -1 minus the sender's partition for messages between assets and farms.

    A piece that holds an `AssetBatch` stands for one piece per asset (see `unbatch`), and takes up
    that many indices in its frame.
    """

    monitor: str
    kind: str
    asset: str
    source: Partition
    epoch: int
    position: int
    part: int
    block: Block | Fragment | AssetBatch


def unbatch(piece: Piece, selected: Flags | None = None) -> Iterator[tuple[int, Piece]]:
    """Split one item of a frame (a `Piece`) that batches many assets into one item per asset.

    Yield (the asset's index in the batch, its item). `selected` is a boolean mask of the assets to
    yield, by default all. An item that holds no batch is yielded as it is, with index 0.
    """
    if not isinstance(asset_batch := piece.block, AssetBatch):
        yield 0, piece
        return
    monitor, kind, source, epoch = piece.monitor, piece.kind, piece.source, piece.epoch
    positions = asset_batch.positions().tolist()
    for number, asset, block in asset_batch.blocks(selected):
        yield number, Piece(monitor, kind, asset, source, epoch, positions[number], 0, block)


class FrameWriter:
    """Packs assets' blocks, in order, into frames of bounded size for one partition."""

    def __init__(self) -> None:
        self.size_bytes = 0
        self._encode = make_encoder().encode
        self._frames: list[bytes] = []
        self._pieces: list[bytes] = []
        self._free_bytes = MAX_RECORD_BYTES

    def add(self, piece: Piece) -> int:
        """Append a block, with its monitor and asset, to the frames. Return its number of parts.

        That is one, unless the block was too large for a frame and was cut into fragments. A batch
        of assets that is too large is split into smaller batches, and counts as one.
        """
        encoded = self._encode(piece)
        if len(encoded) <= MAX_RECORD_BYTES:
            self._append(encoded)
            return 1
        if isinstance(asset_batch := piece.block, AssetBatch):
            self._add_sub_batches(piece, asset_batch, 1 + len(encoded) // _SUB_BATCH_BYTES)
            return 1
        contents = split_bytes(self._encode(piece.block))
        for index, content in enumerate(contents):
            fragment = Fragment(content, index + 1 == len(contents))
            changed = msgspec.structs.replace(piece, part=piece.part + index, block=fragment)
            self._append(self._encode(changed))
        return len(contents)

    def take(self) -> list[bytes]:
        """Return the encoded frames that hold all the blocks added so far, and start afresh."""
        self._close_frame()
        frames, self._frames, self.size_bytes = self._frames, [], 0
        return frames

    def _add_sub_batches(self, piece: Piece, asset_batch: AssetBatch, count: int) -> None:
        if (size := len(asset_batch.assets)) <= count:
            for _, asset_piece in unbatch(piece):
                self.add(asset_piece)
            return
        groups = np.arange(size) * count // size
        for group in range(count):
            self.add(
                msgspec.structs.replace(piece, block=asset_batch.select_assets(groups == group))
            )

    def _append(self, encoded: bytes) -> None:
        if len(encoded) > self._free_bytes:
            self._close_frame()
        self._pieces.append(encoded)
        self._free_bytes -= len(encoded)
        self.size_bytes += len(encoded)

    def _close_frame(self) -> None:
        if self._pieces:
            head = bytes((FRAME_FORMAT, _MSGPACK_ARRAY)) + len(self._pieces).to_bytes(4)
            self._frames.append(b"".join((head, *self._pieces)))
        self._pieces, self._free_bytes = [], MAX_RECORD_BYTES


_MSGPACK_ARRAY = 0xDD
# This empty frame asks the stage for a checkpoint as soon as all input before it is applied.
# It keeps format 1, because a worker of the first release must still read it and refuses any newer
# format. Stages also recognise the request by these exact bytes.
CHECKPOINT_REQUEST: Final = bytes((1, _MSGPACK_ARRAY)) + bytes(4)

_decode_pieces = make_decoder(list[Piece]).decode
_decode_block = make_decoder(Block).decode


def read_frame(frame: bytes) -> list[Piece]:
    """Decode a frame into one `Piece` per asset and block: the block, its addressee and origin.

    Raise `ValueError` if the bytes are not a frame, and `StateError` if its format is newer.
    """
    return [
        asset_piece for piece in read_batched_pieces(frame) for _, asset_piece in unbatch(piece)
    ]


def read_batched_pieces(frame: bytes) -> list[Piece]:
    """Decode a frame into its items (`Piece`), leaving whole those that batch many assets.

    Raise `ValueError` if the bytes are not a frame, and `StateError` if its format is newer.
    """
    if len(frame) < 2 or frame[1] != _MSGPACK_ARRAY:
        raise ValueError("it has no frame header")
    if frame[0] > FRAME_FORMAT:
        raise StateError(f"Another worker writes the newer frame format {frame[0]}. Upgrade.")
    try:
        pieces: list[Piece] = _decode_pieces(memoryview(frame)[1:])
    except (msgspec.DecodeError, TypeError, LookupError) as error:
        raise ValueError(str(error)) from error
    return pieces


def join_fragments(contents: list[bytes]) -> Block:
    """Join and decode the bytes of a block that was split as too large for one frame."""
    block: Block = _decode_block(b"".join(contents))
    return block


def split_bytes(content: bytes) -> list[bytes]:
    """Split bytes into parts that each fit a Kafka record. Empty content gives one empty part."""
    starts = range(0, len(content) or 1, MAX_RECORD_BYTES)
    return [content[start : start + MAX_RECORD_BYTES] for start in starts]
