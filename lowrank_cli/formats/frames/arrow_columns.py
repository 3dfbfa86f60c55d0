"""Arrow's types of column, as numbers, as text and as ids."""

import json
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from lowrank_cli.formats.frames.periods import spell_periods
from lowrank_cli.formats.text.table.cells import as_text
from lowrank_cli.runtime.types import Array

_DTYPES = {pa.from_numpy_dtype(np.dtype(code)).id: np.dtype(code) for code in "bhiqBHIQefd"}


def coded_columns(schema: Any) -> dict[int, str]:
    """The columns whose numbers stand for something else, each with its frequency if it holds periods.

    pyarrow knows pandas' types only once pandas has registered them. Until then they pass for integers.
    """
    described = {}
    with suppress(KeyError, TypeError, ValueError):
        columns = json.loads(schema.metadata[b"pandas"])["columns"]
        described = {each["field_name"]: str(each["numpy_type"]) for each in columns}
    coded = {}
    for place, field in enumerate(schema):
        kind, metadata = field.type, field.metadata or {}
        name = getattr(kind, "extension_name", metadata.get(b"ARROW:extension:name", b"").decode())
        if getattr(kind, "storage_type", kind).id not in _DTYPES:
            continue
        pandas_type = described.get(field.name, "")
        if pandas_type.startswith("period["):
            coded[place] = pandas_type[len("period[") : -1]
        elif name == "pandas.period":
            with suppress(KeyError, TypeError, ValueError):
                coded[place] = getattr(kind, "freq", "")
                coded[place] = coded[place] or str(json.loads(metadata[b"ARROW:extension:metadata"])["freq"])
        elif name and name != "arrow.bool8":
            coded[place] = ""
    return coded


def spelt_out(batch: Any, coded: dict[int, str]) -> Any:
    """The batch with text in place of its `coded_columns`."""
    for place, frequency in coded.items():
        column = unwrapped(batch.column(place))
        if frequency and types.is_int64(column.type):
            texts = spell_periods(as_numbers(column.fill_null(0)), frequency)
            texts = [
                text if valid else ""
                for text, valid in zip(texts, column.is_valid().to_pylist(), strict=True)
            ]
        else:
            texts = as_texts(column)
        batch = batch.set_column(place, batch.schema.field(place).name, pa.array(texts, pa.string()))
    return batch


def is_list(kind: Any) -> bool:
    return bool(types.is_fixed_size_list(kind) or types.is_list(kind) or types.is_large_list(kind))


def plain_type(kind: Any) -> Any:
    """The type of the single values in a column of this type."""
    if isinstance(kind, pa.BaseExtensionType):
        is_plain = is_list(kind.storage_type) or kind.extension_name == "arrow.bool8"
        return plain_type(kind.storage_type) if is_plain else kind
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
