"""All the members of an .npz. One that is pickled, or is no array, is carried as its bytes."""

import zipfile
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from lowrank_cli.formats.binary import npy
from lowrank_cli.formats.binary.flat import Header, check_length
from lowrank_cli.formats.binary.npz import NPZ, is_sparse, read_npz
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.datasets import packed
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.io.archives import Zip
from lowrank_cli.formats.io.atomic import atomic_file, check_room
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.variable import Variable
from lowrank_cli.formats.writers.arrays import BlockArray
from lowrank_cli.runtime.watcher import Watcher

# Version 3 differs only in having names of fields beyond Latin-1, and NumPy offers no way to write it.
_ARRAY_MAGIC = (b"\x93NUMPY\x01", b"\x93NUMPY\x02")


def read(archive: Zip, context: ReadContext) -> DataSet | Variable:
    if is_sparse({name.removesuffix(".npy") for name in archive.sizes}):
        return read_npz(archive, context)
    methods = {name: archive.zip.getinfo(name).compress_type for name in archive.sizes}
    usual = next(iter(methods.values()))
    file, spool = packed.FileBytes(archive.source) if archive.source.path else None, packed.new_spool(context)
    variables = {}
    for member, method in methods.items():
        source = archive.open(member)
        header = _array_header(member, source, context)
        name = member.removesuffix(".npy")
        name = member if not name or name in methods else name
        storage: dict[str, Any] = {
            "bytes": header is None,
            "member": member != f"{name}.npy" and member,
            "fortran": header and header.by_columns,
            "big": header and header.dtype.byteorder == ">",
        }
        storage = {key: value for key, value in storage.items() if value}
        storage |= {} if method == usual else {"method": method}
        if header is None:
            source, header = archive.open(member), Header((archive.sizes[member],), False, packed.BYTE)
        if file and source.path:
            values = packed.PackedArray(file, source.offset + source.tell(), header, context)
            source.drain()  # for its checksum
        else:
            context.budget.require_disk(header.size)
            values = packed.PackedArray(spool, packed.spooled(spool, source.pieces()), header, context)
        if source.tell() != source.size:
            raise context.damaged(f"{member} ends early")
        metadata = Metadata(name=name, exact="bytes" in storage, storage=storage)
        variables[name] = Variable(values, NPZ, metadata, context=context)
    whole = {"method": usual, "comment": archive.zip.comment.decode("latin-1")}
    return DataSet("npz", NPZ, variables, storage={key: value for key, value in whole.items() if value})


def _array_header(member: str, source: Source, context: ReadContext) -> Header | None:
    if not member.endswith(".npy") or not source.head.startswith(_ARRAY_MAGIC):
        return None
    if b"'descr': '<f1'" in source.head[:32]:  # a float8 of ml_dtypes, which NumPy cannot read back
        return None
    header = npy.read_header(source, context)
    if header.dtype.hasobject or not header.dtype.itemsize:
        return None
    check_length(source, header, context)
    return header


def write(path: Path, data_set: DataSet, watcher: Watcher) -> int:
    own = data_set.kind == "npz"
    whole = data_set.storage if own else {}
    if not whole.get("method"):
        check_room(path, packed.dense_bytes(data_set))
    with atomic_file(path) as file:
        with zipfile.ZipFile(file, "w") as archive:
            archive.comment = whole.get("comment", "").encode("latin-1")
            for name, variable, blocks in packed.watched_contents(data_set, watcher):
                storage = whole | variable.metadata.storage if own else {}
                if storage.get("bytes"):
                    packed.require_uncut(path, name, storage)
                entry = zipfile.ZipInfo(storage.get("member", f"{name}.npy"))
                entry.compress_type = storage.get("method", zipfile.ZIP_STORED)
                with archive.open(entry, "w", force_zip64=True) as member:
                    _write_member(member, packed.plain_array(variable, blocks), storage)
        return file.tell()


def _write_member(member: IO[bytes], array: BlockArray, storage: dict[str, Any]) -> None:
    by_columns = bool(storage.get("fortran"))
    if storage.get("big"):
        array = replace(array, dtype=array.dtype.newbyteorder(">"))
    if not storage.get("bytes"):
        description = np.lib.format.dtype_to_descr(array.dtype)
        header = {"descr": description, "fortran_order": by_columns, "shape": array.shape}
        np.lib.format.write_array_header_1_0(member, header)
    packed.write_pieces(member, packed.pieces(array, by_columns))
