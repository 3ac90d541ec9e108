"""Reads and writes the state file in which `run --state` and the Python API keep every asset.

The file is a magic line followed by MessagePack: a format number, a CRC-32 and the assets.
"""

import shutil
import zlib
from pathlib import Path
from typing import get_args

import msgspec

from wearcast.engine.pipeline import AssetKey, AssetState, Pipeline
from wearcast.engine.quarantine import log
from wearcast.engine.stages.farm import KEY_PREFIX
from wearcast.engine.stored_state import StageName, StateCodec, StateName
from wearcast.errors import StateError
from wearcast.fleet_status.trace import Trace

FILE_FORMAT = 1

_MAGIC = b"wearcast-state\n"
_STAGES: tuple[StageName, ...] = get_args(StageName)


class SavedAsset(msgspec.Struct):
    """Holds the encoded stage states and the plot history of one asset, or a farm's state.

    `chunks` holds the large values that the encoded states refer to by key.
    """

    monitor: str
    asset: str
    stages: dict[StateName, bytes]
    chunks: dict[str, bytes]
    trace: Trace | None = None


class _Envelope(msgspec.Struct):
    """Wraps the encoded assets of a state file with its format number and their CRC-32."""

    format: int
    checksum: int
    assets: msgspec.Raw


def load_state(path: Path, pipeline: Pipeline, traces: dict[AssetKey, Trace]) -> list[SavedAsset]:
    """Restore assets' states into `pipeline` and their plot histories into `traces`, from a file.

    Return the saved assets of monitors that are not configured now, so that `dump_state` can keep
    them. Raise `StateError` if the file is unusable. A file with a malformed state is copied, since
    saving over it would lose that part.
    """
    codecs = _codecs(pipeline)
    others = []
    for saved in _read(path):
        if saved.monitor not in codecs:
            others.append(saved)
            continue
        try:
            stages = {
                stage: codecs[saved.monitor][stage].decode(encoded, saved.chunks.__getitem__)
                for stage, encoded in saved.stages.items()
            }
        except StateError as error:
            raise StateError(f"{path}, asset '{saved.asset}': {error}") from error
        for state in stages.values():
            if defect := getattr(state, "defect", None):
                message = "Asset %r of monitor %r is set aside at its next reading: %s."
                log.warning(message, saved.asset, saved.monitor, defect)
        if "farm" in stages:
            pipeline.farms[saved.monitor, stages["farm"].name] = stages["farm"]
        elif stages:
            pipeline.states[saved.monitor, saved.asset] = AssetState(*map(stages.get, _STAGES))
        if saved.trace:
            traces[saved.monitor, saved.asset] = saved.trace
    if any(codec.malformed_count for group in codecs.values() for codec in group.values()):
        backup = path.with_name(f"{path.name}.malformed-{zlib.crc32(path.read_bytes()):08x}")
        shutil.copy(path, backup)
        log.warning("The state file is kept as it was in %s.", backup)
    return others


def dump_state(
    pipeline: Pipeline, traces: dict[AssetKey, Trace], others: list[SavedAsset]
) -> bytes:
    """Return the bytes of a state file: each asset's state and plot history, and each farm's state.

    `others` are the saved assets of monitors that are not configured now. They are kept unchanged.
    """
    codecs = _codecs(pipeline)
    assets = list(others)
    for key, state in sorted(pipeline.states.items()):
        saved = SavedAsset(*key, {}, {}, traces.get(key))
        for stage in _STAGES:
            if getattr(state, stage) is not None:
                saved.stages[stage], chunks = codecs[key[0]][stage].encode(getattr(state, stage))
                saved.chunks |= chunks
        assets.append(saved)
    for (monitor, name), farm in sorted(pipeline.farms.items()):
        encoded, _ = codecs[monitor]["farm"].encode(farm)
        assets.append(SavedAsset(monitor, KEY_PREFIX + name, {"farm": encoded}, {}))
    body = msgspec.msgpack.encode(assets)
    envelope = _Envelope(FILE_FORMAT, zlib.crc32(body), msgspec.Raw(body))
    return _MAGIC + msgspec.msgpack.encode(envelope)


def _read(path: Path) -> list[SavedAsset]:
    try:
        with path.open("rb") as file:
            if file.read(len(_MAGIC)) != _MAGIC:
                raise StateError(f"{path} is not a Wearcast state file. Name another file.")
            envelope = msgspec.msgpack.decode(file.read(), type=_Envelope)
        if envelope.format > FILE_FORMAT:
            raise StateError(f"{path} has the newer format {envelope.format}. Upgrade Wearcast.")
        if zlib.crc32(envelope.assets) != envelope.checksum:
            raise msgspec.DecodeError("wrong checksum")
        return msgspec.msgpack.decode(envelope.assets, type=list[SavedAsset])
    except OSError as error:
        raise StateError(f"Cannot read the state {path}: {error.strerror}.") from error
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise StateError(f"{path} is damaged ({error}). Restore it from a copy.") from error


def _codecs(pipeline: Pipeline) -> dict[str, dict[StateName, StateCodec]]:
    return {
        name: {stage: StateCodec(monitor, stage) for stage in get_args(StateName)}
        for name, monitor in pipeline.monitors.items()
    }
