"""NumPy's .npz: a zip of dense arrays, or the parts of one SciPy sparse matrix."""

from collections.abc import Set
from typing import Any

import numpy as np

from lowrank_cli.formats.binary import flat, npy, sparse
from lowrank_cli.formats.choose import choose_array
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.archives import Zip
from lowrank_cli.formats.variable import Format, Variable
from lowrank_cli.runtime.types import Array

NPZ = Format("NumPy .npz", ".npz")


class Npz:
    """The arrays of a zip, by name."""

    def __init__(self, archive: Zip) -> None:
        self._archive, self._context = archive, archive.context
        names = [name.removesuffix(".npy") for name in archive.sizes if name.endswith(".npy")]
        self.headers = {name: npy.read_header(self.open(name), self._context) for name in names}

    def open(self, name: str) -> Any:
        return self._archive.open(f"{name}.npy")

    def read(self, name: str, allocate: flat.Allocate = np.empty) -> Array:
        source = self.open(name)
        header = npy.read_header(source, self._context)
        if header.dtype.kind not in "SU" or not header.dtype.itemsize:
            npy.require_numbers(header.dtype, self._context)
        return flat.read_values(source, header, self._context, allocate)


def is_sparse(names: Set[str]) -> bool:
    places = {"indices", "indptr", "row", "col", "coords", "offsets"}
    return {"format", "shape", "data"} <= names and not places.isdisjoint(names)


def read_npz(archive: Zip, context: ReadContext) -> Variable:
    arrays = Npz(archive)
    if is_sparse(arrays.headers.keys()):
        return Variable(_read_sparse(arrays, context), Format("SciPy sparse .npz", ".npz"))
    shapes = {
        name: header.shape if _may_be_numbers(header.dtype) or len(arrays.headers) == 1 else None
        for name, header in arrays.headers.items()
    }
    return npy.read_npy(arrays.open(choose_array(shapes, context)), context, NPZ)


def _may_be_numbers(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in npy.NUMERIC_KINDS or npy.is_unnamed_type(dtype)


def _read_sparse(arrays: Npz, context: ReadContext) -> Any:
    headers = arrays.headers
    if headers["shape"].dtype.kind not in "iu" or max(headers["shape"].size, headers["format"].size) > 512:
        raise context.damaged("its shape or format is not that of a sparse matrix")
    shape = tuple(arrays.read("shape").reshape(-1).tolist())
    sparse.require_room(sum(header.size for header in headers.values()), shape, context)
    parts = {name: arrays.read(name) for name in headers}
    layout = parts["format"].tobytes().replace(b"\0", b"").decode("latin-1")  # saved as bytes or as text
    return sparse.build_csr(layout, shape, parts, context)
