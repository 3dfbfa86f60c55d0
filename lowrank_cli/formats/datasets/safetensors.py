"""All the tensors of a .safetensors file. Types that NumPy lacks, but for bfloat16, are carried as bytes."""

import json
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.errors import OutputError
from lowrank_cli.formats.binary.flat import Header
from lowrank_cli.formats.binary.safetensors import TYPES, open_tensors
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.datasets import packed
from lowrank_cli.formats.datasets.model import LOSS_ATTRIBUTES, DataSet, error_texts
from lowrank_cli.formats.io.atomic import atomic_file, check_room
from lowrank_cli.formats.io.rows import Box
from lowrank_cli.formats.io.source import Source, translate_errors
from lowrank_cli.formats.metadata import Attributes, Metadata
from lowrank_cli.formats.variable import Format, LazyArray, Variable
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher

_FORMAT = Format("safetensors", ".safetensors")
_NOTES = "__metadata__"


class _Bfloat16(LazyArray):
    """Its bits are the upper half of a float32's."""

    def __init__(self, bits: LazyArray) -> None:
        self._bits, self.shape, self.dtype = bits, bits.shape, np.dtype(np.float32)

    def read(self, box: Box) -> Array:
        wide = self._bits.read(box).astype(np.uint32)
        wide <<= 16
        return wide.view(np.float32)


def read(source: Source, context: ReadContext) -> DataSet:
    source = source.with_random_access()
    with translate_errors(context, Exception), open_tensors(source, context):  # which checks the header
        source.seek(0)
        header = json.loads(source.read(int.from_bytes(source.read(8), "little")))
    notes, start, file = header.pop(_NOTES, None), source.tell(), packed.FileBytes(source)
    variables = {}
    for name, entry in sorted(header.items(), key=lambda item: item[1]["data_offsets"]):
        kind, shape, (first, last) = entry["dtype"], tuple(entry["shape"]), entry["data_offsets"]
        metadata = Metadata(name=name, attributes=_take_errors(notes or {}, name), bfloat16=kind == "BF16")
        if kind not in TYPES:
            storage = {"type": kind}
            if math.prod(shape) != last - first:  # several values share a byte
                storage["shape"], shape = shape, (last - first,)
            metadata = replace(metadata, exact=True, storage=storage)
        dtype = np.dtype("u2" if metadata.bfloat16 else TYPES.get(kind, "u1")).newbyteorder("<")
        values = packed.PackedArray(file, start + first, Header(shape, False, dtype), context)
        variables[name] = Variable(_Bfloat16(values) if metadata.bfloat16 else values, _FORMAT, metadata)
    if notes and notes.pop("", None) is not None:
        context.warn(f"The entry without a name in {_NOTES} is left out.")
    return DataSet("safetensors", _FORMAT, variables, {} if notes is None else {"": notes})


def _take_errors(notes: dict[str, str], tensor: str) -> Attributes:
    """A tensor has no attributes of its own, so those of lowrank are among the file's."""
    errors = {}
    for name in LOSS_ATTRIBUTES:
        with suppress(KeyError, ValueError):
            errors[name] = np.float64(notes[f"{name}:{tensor}"])
            del notes[f"{name}:{tensor}"]
    return errors


def write(path: Path, data_set: DataSet, watcher: Watcher) -> int:
    notes = {name: str(value) for name, value in data_set.groups.get("", {}).items()}
    for tensor, variable in data_set.variables.items():
        notes |= {f"{name}:{tensor}": text for name, text in error_texts(variable.metadata).items()}
    header: dict[str, Any] = {_NOTES: notes} if notes or "" in data_set.groups else {}
    size = 0
    # The widest types come first, so that every tensor is aligned.
    for name, variable in sorted(data_set.variables.items(), key=lambda item: -_item_bytes(item[1])):
        storage = variable.metadata.storage if data_set.kind == "safetensors" else {}
        end = size + math.prod(variable.shape) * _item_bytes(variable)
        if "shape" in storage:
            packed.require_uncut(path, name, storage)
        if name == _NOTES:
            raise OutputError(
                f"Cannot write {path}: safetensors keeps the name {name} for itself. Write .npz instead."
            )
        kind = storage.get("type") or _type_name(path, name, variable)
        header[name] = {
            "dtype": kind,
            "shape": storage.get("shape", variable.shape),
            "data_offsets": [size, end],
        }
        size = end
    text = json.dumps(header, ensure_ascii=False, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    check_room(path, size)
    with atomic_file(path) as file:
        start = file.write(len(text).to_bytes(8, "little") + text)
        for name, variable, blocks in packed.watched_contents(data_set, watcher):
            file.seek(start + header[name]["data_offsets"][0])
            array = replace(packed.plain_array(variable, blocks), dtype=variable.dtype.newbyteorder("<"))
            parts = packed.pieces(array)
            packed.write_pieces(file, map(_upper_halves, parts) if variable.metadata.bfloat16 else parts)
    return start + size


def _item_bytes(variable: Variable) -> int:
    return 2 if variable.metadata.bfloat16 else variable.dtype.itemsize


def _type_name(path: Path, name: str, variable: Variable) -> str:
    if variable.metadata.bfloat16:
        return "BF16"
    for kind, dtype in TYPES.items():
        if kind != "BF16" and variable.dtype == dtype:
            return kind
    raise OutputError(
        f"Cannot write {path}: safetensors has no {variable.dtype} for {name}. Write .npz instead."
    )


def _upper_halves(values: Array) -> Array:
    halves = values.astype("<f4", copy=False).view("<u2")
    if halves[::2].any():
        raise ValueError("a value has more digits than bfloat16")
    return halves[1::2].copy()
