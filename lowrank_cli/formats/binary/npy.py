"""NumPy's .npy: one array of any numeric type, byte order and layout. Pickles are never opened."""

import io
import warnings
from typing import Any

import numpy as np

from lowrank_cli.formats.binary.flat import Header, read_flat
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.source import Source, translate_errors
from lowrank_cli.formats.variable import Format, Variable

NUMERIC_KINDS = "biufc"
_NPY = Format("NumPy .npy")


def read_npy(source: Source, context: ReadContext, kind: Format = _NPY) -> Variable:
    header = read_header(source, context)
    require_numbers(header.dtype, context)
    return read_flat(source, header, context, kind)


def read_header(source: Source, context: ReadContext) -> Header:
    # NumPy's parser raises whatever evaluating a damaged Python literal does, and warns of old files.
    with translate_errors(context, Exception), warnings.catch_warnings(action="ignore"):
        major, _ = np.lib.format.read_magic(source)
        size = source.read(2 if major == 1 else 4)
        text = io.BytesIO(size + source.read(min(int.from_bytes(size, "little"), 1 << 16)))
        parse = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        if b"'<f1'" in text.getvalue():  # how ml_dtypes records float8_e5m2, which NumPy cannot read back
            raise _unnamed_type(1, context)
        header = Header(*parse(text, max_header_size=1 << 16))
    if min(header.shape, default=0) < 0:
        raise context.damaged(f"its shape is {header.shape}")
    return header


def require_numbers(dtype: np.dtype[Any], context: ReadContext) -> None:
    if is_unnamed_type(dtype):
        raise _unnamed_type(dtype.itemsize, context)
    if dtype.kind not in NUMERIC_KINDS:
        held = (
            "pickled Python objects, which are never opened" if dtype.hasobject else f"{dtype}, not numbers"
        )
        raise context.error(
            f"the array holds {held}. Save it as a plain numeric array, "
            "or with scipy.sparse.save_npz if it is sparse."
        )


def is_unnamed_type(dtype: np.dtype[Any]) -> bool:
    """NumPy saves the narrow numbers of machine learning as bare bytes."""
    return dtype.kind == "V" and dtype.names is None and dtype.itemsize in (1, 2)


def _unnamed_type(size: int, context: ReadContext) -> Exception:
    likely = "bfloat16" if size == 2 else "float8 or int4"
    return context.error(
        f"the array holds {size}-byte values of a type that the file does not name, which is how NumPy saves "
        f"{likely}. Save it after astype('float32')."
    )
