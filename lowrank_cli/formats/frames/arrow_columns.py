"""Arrow's types of column, as numbers, as text and as ids."""

from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from lowrank_cli.formats.text.table.cells import as_text
from lowrank_cli.runtime.types import Array

_DTYPES = {pa.from_numpy_dtype(np.dtype(code)).id: np.dtype(code) for code in "bhiqBHIQefd"}


def is_list(kind: Any) -> bool:
    return bool(types.is_fixed_size_list(kind) or types.is_list(kind) or types.is_large_list(kind))


def plain_type(kind: Any) -> Any:
    """The type of the single values in a column of this type."""
    if isinstance(kind, pa.BaseExtensionType):
        return plain_type(kind.storage_type) if is_list(kind.storage_type) else kind
    return kind.value_type if types.is_dictionary(kind) or is_list(kind) else kind


def is_numeric(kind: Any) -> bool:
    kind = plain_type(kind)
    return kind.id in _DTYPES or any(
        test(kind) for test in (types.is_decimal, types.is_boolean, types.is_null)
    )


def unwrapped(column: Any) -> Any:
    if isinstance(column, pa.ExtensionArray):
        return column.storage
    return column.dictionary_decode() if types.is_dictionary(column.type) else column


def first_length(lists: Any) -> int:
    return next((len(cell) for cell in unwrapped(lists) if cell.is_valid), 0)


def as_numbers(column: Any) -> Array:
    """A column of single numbers, with NaN for its nulls."""
    if (dtype := _DTYPES.get(column.type.id)) is None:
        column = unwrapped(column)
        if types.is_decimal(column.type):
            column = column.cast(pa.string())  # the direct cast does not give the nearest double
        return as_numbers(column if column.type.id in _DTYPES else column.cast(pa.float64()))
    # pyarrow's own to_numpy imports pandas, which takes longer than reading most files.
    valid, data = column.buffers()
    values = np.frombuffer(data or b"", dtype, column.offset + len(column))
    if column.null_count:
        values = np.where(
            np.unpackbits(np.frombuffer(valid, np.uint8), count=len(values), bitorder="little"),
            values,
            np.nan,
        )
    return values[column.offset :]


def as_texts(column: Any) -> list[str]:
    column = unwrapped(column)
    if types.is_temporal(column.type) or types.is_float32(column.type):
        # Python's own types lack nanoseconds, and would show the noise in a float's last digits.
        return [_without_zeros(text or "") for text in column.cast(pa.string()).to_pylist()]
    cells = column.to_pylist()
    if types.is_string(column.type) or types.is_large_string(column.type):
        return [cell or "" for cell in cells] if column.null_count else list(cells)
    return list(map(as_text, cells))


def as_ids(column: Any) -> Array | list[str]:
    column = unwrapped(column)
    if types.is_integer(column.type) and not column.null_count:
        values = as_numbers(column)
        if values.min() >= 0 and int(values.max()) < 10**18:
            return values.astype(np.int64)
    return as_texts(column)


def _without_zeros(text: str) -> str:
    whole, _, fraction = text.partition(".")
    return (text if fraction.strip("0") else whole).removesuffix(" 00:00:00")
