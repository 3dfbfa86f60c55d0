"""NetCDF 3 whole.

It is written without the library, which moves all the values each time that the header grows, and whose
Python interface changes the bytes of text attributes.
"""

import math
from pathlib import Path
from typing import IO, Any

import numpy as np

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.datasets.chunks import whole_chunks
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.datasets.netcdf_dimensions import Dimensions, describe_dimensions, dimensions_of
from lowrank_cli.formats.io.atomic import atomic_file, check_room
from lowrank_cli.formats.io.rows import Box
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.metadata import Attributes, Axis, Metadata
from lowrank_cli.formats.trees.container import Container
from lowrank_cli.formats.trees.netcdf import NetcdfNode, netcdf_container
from lowrank_cli.formats.trees.netcdf_header import Entry, Header, encode_header, lay_out
from lowrank_cli.formats.variable import LazyArray, Variable
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher


def read(source: Source, context: ReadContext) -> DataSet:
    container = netcdf_container(source, context)
    with container.reading():
        root = container.node()
        assert isinstance(root, NetcdfNode)
        header, variables = root.header, {}
        for key, (name, entry) in zip(root.keys(), header.variables.items(), strict=True):
            attributes, storage = _plain(entry.attributes)
            metadata = Metadata(tuple(map(Axis, entry.dimensions)), name, attributes, storage=storage)
            variables[name] = Variable(_Values(container, key), root.format, metadata, context=context)
    lengths = {f"/{name}": length or header.records for name, length in header.dimensions.items()}
    unlimited = {f"/{name}" for name, length in header.dimensions.items() if not length}
    of = {name: [f"/{each}" for each in entry.dimensions] for name, entry in header.variables.items()}
    attributes, storage = _plain(header.attributes)
    storage |= describe_dimensions(Dimensions(lengths, unlimited, of)) | {"version": header.version}
    return DataSet("netcdf", root.format, variables, {"": attributes}, storage, context)


class _Values(LazyArray):
    def __init__(self, container: Container, key: str) -> None:
        self._container, self._node = container, container.node((key,))
        self.shape, self.dtype = self._node.shape, self._node.dtype

    def read(self, box: Box) -> Array:
        with self._container.reading():
            return self._node.read(box)


def fits_classic(data_set: DataSet) -> bool:
    _, unlimited, of = dimensions_of(data_set)
    return len(unlimited) < 2 and not any(unlimited.intersection(paths[1:]) for paths in of.values())


def write_classic(path: Path, data_set: DataSet, watcher: Watcher) -> int:
    lengths, unlimited, of = dimensions_of(data_set)
    entries = {
        name: Entry(
            [dimension[1:] for dimension in of[name]],
            _stored(each.metadata.attributes, each.metadata.storage),
            each.dtype.newbyteorder(">"),
        )
        for name, each in data_set.variables.items()
    }
    header = Header(
        data_set.storage["version"],
        max(map(lengths.__getitem__, unlimited), default=0),
        {name[1:]: 0 if name in unlimited else length for name, length in lengths.items()},
        _stored(data_set.groups.get("", {}), data_set.storage),
        entries,
    )
    size, done = lay_out(header), 0
    check_room(path, size)
    with atomic_file(path) as file:
        file.write(encode_header(header))
        stride = header.record_bytes
        for name, blocks in data_set.contents():
            entry, shape = entries[name], data_set.variables[name].shape
            steps = [entry.dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
            apart = header.has_records(entry) and steps[0] != stride
            steps[:1] = [stride] if apart else steps[:1]
            for box, values in whole_chunks(blocks, shape, None, data_set.context.budget):
                start = entry.start + sum(span.start * step for span, step in zip(box, steps, strict=True))
                _put(file, values.astype(entry.dtype).reshape(len(values) if apart else 1, -1), start, stride)
                watcher.transferred(done := done + values.nbytes, size)
        file.truncate(size)
    return size


def _put(file: IO[bytes], runs: Array, start: int, stride: int) -> None:
    for at, run in enumerate(runs):
        file.seek(start + at * stride)
        file.write(run.data)


def _plain(stored: dict[str, Array]) -> tuple[Attributes, dict[str, Any]]:
    """With the bytes of the texts that are not plain UTF-8."""
    attributes: Attributes = {}
    odd = {}
    for name, values in stored.items():
        if values.dtype.kind == "S":
            attributes[name] = values.tobytes().replace(b"\0", b"").decode(errors="replace")
            if attributes[name].encode() != values.tobytes():
                odd[name] = values.tobytes().decode(errors="surrogateescape")
        else:
            native = values.astype(values.dtype.newbyteorder("="))
            attributes[name] = native[0] if native.size == 1 else native
    return attributes, {"texts": odd} if odd else {}


def _stored(attributes: Attributes, storage: dict[str, Any]) -> dict[str, Array]:
    return {
        name: np.frombuffer(storage.get("texts", {}).get(name, value).encode(errors="surrogateescape"), "S1")
        if isinstance(value, str)
        else np.ravel(value)
        for name, value in attributes.items()
    }
