"""A data set as a MAT-file, with its structs put together again."""

import re
import struct
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from lowrank_cli.errors import OutputError
from lowrank_cli.formats.binary import matlab
from lowrank_cli.formats.datasets import mat4, packed
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.io.atomic import atomic_file, check_room
from lowrank_cli.formats.variable import Variable
from lowrank_cli.formats.writers import matlab as elements
from lowrank_cli.formats.writers.arrays import BlockArray
from lowrank_cli.formats.writers.matlab import Style
from lowrank_cli.runtime.chunks import CHUNK_BYTES
from lowrank_cli.runtime.watcher import Watcher

WORKSPACE = "__function_workspace__"  # SciPy's name for the nameless variable in which objects are stored
# By the code of the element that holds the text. The byte order fills the braces.
ENCODINGS = {2: "latin-1", 4: "utf-16-{}", 16: "utf-8", matlab.UTF16: "utf-16-{}", matlab.UTF32: "utf-32-{}"}
_WORKSPACE_OFFSET = 116  # where the header has it


def usual_flags(values: Any) -> int:
    if values.dtype.kind == "U":
        return matlab.CHAR
    return elements.array_flags(values.dtype, hasattr(values, "nnz"))


def write(path: Path, data_set: DataSet, watcher: Watcher) -> int:
    own = data_set.kind == "mat"
    if own and data_set.storage.get("version") == 4:
        return mat4.write(path, data_set, watcher)
    whole = data_set.storage if own else {}
    order = whole.get("order", "<")
    text = whole.get("text", elements.HEADER_TEXT).ljust(_WORKSPACE_OFFSET, whole.get("padding", " "))
    if not whole.get("compressed"):  # doubles may be stored as bytes
        check_room(path, packed.dense_bytes(data_set) // (8 if own else 1))
    carried = (each.metadata.storage.get("element") for each in data_set.variables.values())
    if whole.get("objects") and WORKSPACE not in data_set.variables and any(carried):
        watcher.warn(f"MATLAB can load objects, such as tables and strings, only with --key {WORKSPACE}.")
    writer = _Writer(path, packed.watched_contents(data_set, watcher), order, own)
    with atomic_file(path) as file:
        file.write(struct.pack(f"{order}116sQHH", text.encode("latin-1"), 0, 0x100, 0x4D49))
        for name, tree in _structs(path, data_set).items():
            if name == WORKSPACE and own:
                _patch(file, _WORKSPACE_OFFSET, struct.pack(f"{order}Q", file.tell()))
            first = tree
            while isinstance(first, dict):
                first = next(iter(first.values()))
            compressed = own and (whole | data_set.variables[first].metadata.storage).get("compressed")
            with _deflated(file, order) if compressed else nullcontext(file) as target:
                writer.write(target, name, tree)
        next(writer.contents, None)
        return file.tell()


def _structs(path: Path, data_set: DataSet) -> dict[str, Any]:
    """Each struct as a dict of its fields, down to the names of the variables."""
    root: dict[str, Any] = {}
    for name, variable in data_set.variables.items():
        if data_set.kind == "mat":
            *parents, last = variable.metadata.storage.get("path") or name.split(".")
        else:
            parents, last = [], re.sub(r"^(?![a-zA-Z])", "x", re.sub(r"\W", "_", name, flags=re.ASCII))
        fields = root
        for parent in parents:
            fields = fields.setdefault(parent, {})
        if fields.setdefault(last, name) != name:
            raise OutputError(
                f"Cannot write {path}: two variables would be called {last}. Write .npz instead."
            )
    return root


@dataclass
class _Writer:
    path: Path
    contents: Iterator[tuple[str, Variable, Any]]
    order: str
    own: bool  # the variables come from a MAT-file

    def write(self, file: IO[bytes], name: str, tree: dict[str, Any] | str) -> None:
        """A field has no name of its own."""
        if isinstance(tree, str):
            found, variable, blocks = next(self.contents)
            if found != tree:
                raise ValueError("the fields of a struct do not follow each other")
            self._write_variable(file, name, variable, blocks)
            return
        style, width = Style(self.order), 1 + max(map(len, tree))
        names = b"".join(field.encode("latin-1").ljust(width, b"\0") for field in tree)
        with _sized(file, matlab.MATRIX, self.order):
            file.write(style.head(name, matlab.STRUCT, (1, 1)))
            file.write(struct.pack(f"{self.order}Ii", 4 << 16 | 5, width) + style.element(1, names))
            for field in tree.values():
                self.write(file, "", field)

    def _write_variable(self, file: IO[bytes], name: str, variable: Variable, blocks: Any) -> None:
        storage = variable.metadata.storage if self.own else {}
        style = Style(self.order, storage.get("flags", 0))
        if variable.sparse:
            matrix = packed.whole_array(variable, blocks).tocsc()
            elements.write_sparse(file, name, matrix, style, storage.get("type"))
            return
        array = packed.plain_array(variable, blocks)
        if storage.get("element"):
            packed.require_uncut(self.path, variable.metadata.name or name, storage)
            packed.write_pieces(file, packed.pieces(array))
            file.write(bytes(-array.shape[0] % 8))
        elif array.dtype.kind in "SU":
            file.write(_characters(name, array, storage.get("encoding"), style))
        elif array.dtype.kind in "biufc" and array.dtype.char not in "gG":
            if not self.own:
                elements.check_size(self.path, name, array)
            if not array.shape:
                array = replace(array, shape=(1, 1), blocks=(each.reshape(1, 1) for each in array.blocks))
            elements.write_matrix(file, name, array, style, storage.get("type"))
        else:
            raise OutputError(f"Cannot write {self.path}: MATLAB has no {array.dtype}. Write .npz instead.")


def _characters(name: str, array: BlockArray, code: int | None, style: Style) -> bytes:
    """Without an encoding they come from elsewhere, and each string becomes a row."""
    texts = np.concatenate([np.empty(0, array.dtype), *packed.pieces(array)]).astype(str).reshape(array.shape)
    if code is None:
        width = max(map(len, texts.flat), default=0)
        rows = [list(each.ljust(width)) for each in texts.flat]
        texts, code = np.array(rows, "U1").reshape(*texts.shape or (1,), width), matlab.UTF32
    text = "".join(each or "\0" for each in texts.ravel("F"))
    data = text.encode(ENCODINGS[code].format("le" if style.order == "<" else "be"), "replace")
    head = style.head(name, matlab.CHAR, np.atleast_2d(texts).shape)
    return style.element(matlab.MATRIX, head + style.element(code, data))


@contextmanager
def _sized(file: IO[bytes], code: int, order: str) -> Iterator[None]:
    """An element whose size shows only at its end."""
    start = file.tell()
    file.write(bytes(8))
    yield
    if (size := file.tell() - start - 8) >= 2**32:
        raise OutputError("A variable of a .mat file cannot take more than 4 GB. Write .npz instead.")
    _patch(file, start, struct.pack(f"{order}II", code, size))


def _patch(file: IO[bytes], position: int, data: bytes) -> None:
    end = file.tell()
    file.seek(position)
    file.write(data)
    file.seek(end)


@contextmanager
def _deflated(file: IO[bytes], order: str) -> Iterator[IO[bytes]]:
    with tempfile.SpooledTemporaryFile(CHUNK_BYTES) as plain, _sized(file, matlab.COMPRESSED, order):
        yield plain
        plain.seek(0)
        deflater = zlib.compressobj()
        file.writelines(map(deflater.compress, iter(lambda: plain.read(CHUNK_BYTES), b"")))
        file.write(deflater.flush())
