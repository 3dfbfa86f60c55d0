"""The tensors of a .safetensors file. bfloat16 becomes float32, which holds it exactly."""

from typing import Any

import numpy as np

from lowrank_cli.errors import import_extra
from lowrank_cli.formats.choose import choose_array
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.rows import TiledRows
from lowrank_cli.formats.io.source import Source, translate_errors
from lowrank_cli.formats.origin import Origin
from lowrank_cli.formats.variable import Format, Variable
from lowrank_cli.runtime.types import Array

TYPES = {"BF16": "f4", "BOOL": "?", "C64": "c8"} | {
    f"{kind}{8 * size}": f"{kind.lower()}{size}"
    for kind in "FIU"
    for size in (1, 2, 4, 8)
    if (kind, size) != ("F", 1)
}


def read_safetensors(source: Source, context: ReadContext) -> Variable:
    source = source.with_random_access()
    with translate_errors(context, Exception), open_tensors(source, context) as file:
        tensors = {name: file.get_slice(name) for name in file.keys()}  # noqa: SIM118 (it is no mapping)
        name = choose_array({name: tuple(each.get_shape()) for name, each in tensors.items()}, context)
        shape, kind = tuple(tensors[name].get_shape()), tensors[name].get_dtype()
    if kind not in TYPES:
        raise context.error(
            f"{name} is of the type {kind}, which is not read. Save it as bfloat16 or float32."
        )
    context.budget.require_shape(shape)
    rows = _TensorRows(source, name, shape, np.dtype(TYPES[kind]), context)
    values = rows.whole().reshape(shape) if context.budget.fits_dense(shape, rows.dtype) else rows
    return Variable(values, Format("safetensors"), stored_shape=shape)


def open_tensors(source: Source, origin: Origin) -> Any:
    purpose = f"{origin.name}: reading safetensors"
    import_extra("ml_dtypes", "safetensors", purpose)  # teaches NumPy bfloat16
    return import_extra("safetensors", "safetensors", purpose).safe_open(source.file_name, "np")


class _TensorRows(TiledRows):
    def __init__(
        self, source: Source, name: str, shape: tuple[int, ...], dtype: np.dtype[Any], origin: Origin
    ) -> None:
        super().__init__(shape, dtype, origin)
        self._source, self._name, self._is_matrix = source, name, len(shape) == 2

    def tile(self, rows: range, columns: range) -> Array:
        down, across = slice(rows.start, rows.stop), slice(columns.start, columns.stop)
        # Opened each time: the library maps the file, and what has been read would stay resident.
        with translate_errors(self.origin, Exception), open_tensors(self._source, self.origin) as file:
            tensor = file.get_slice(self._name)
            values = (
                tensor[down, across] if self._is_matrix else tensor[down].reshape(len(rows), -1)[:, across]
            )
        return np.asarray(values, self.dtype)
