"""The Zarr 3 codec `lowrank`: each chunk is a .lrk file. Zarr finds it by its entry point."""

import asyncio
import io
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from zarr.abc.codec import ArrayBytesCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer, NDBuffer, cpu

from lowrank_cli.codec.array.decode import Decoder
from lowrank_cli.codec.array.encode import to_bytes
from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.bounds import DEFAULT, Bound, chosen
from lowrank_cli.errors import InputError, UsageError
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.variable import Variable
from lowrank_cli.runtime.types import Array


class _Decoded(cpu.NDBuffer):
    """To write a part of a chunk, Zarr decodes it, changes a copy and encodes that.

    The copy remembers what it was, so that the entries which stay do not gain a second error.
    """

    before: Array | None = None

    def copy(self) -> Self:
        copied = super().copy()
        copied.before = self.as_numpy_array()
        return copied

    def transpose(self, axes: Any) -> Self:
        turned = super().transpose(axes)
        turned.before = None if self.before is None else self.before.transpose(axes)
        return turned


@dataclass(frozen=True, kw_only=True)
class LowrankCodec(ArrayBytesCodec):
    """`tol` holds for each chunk, against its own norm. Entries equal to the fill value are kept exactly."""

    is_fixed_size = False
    tol: float | None = None
    max_error: float | None = None

    def __post_init__(self) -> None:
        self.to_dict()  # a bad target is refused now, and not at the first write

    @property
    def _target(self) -> Bound:
        return chosen(tol=self.tol, max_error=self.max_error) or DEFAULT

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        configuration = data.get("configuration", {})
        if unknown := set(configuration) - {"tol", "max_error"}:
            raise UsageError(f"The lowrank codec has no setting {min(unknown)!r}. Give tol or max_error.")
        return cls(**configuration)

    def to_dict(self) -> dict[str, Any]:
        return {"name": "lowrank", "configuration": self._target.json}

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        raise NotImplementedError("the size of a chunk depends on its entries")

    async def _encode_single(self, chunk_array: NDBuffer, chunk_spec: ArraySpec) -> Buffer:
        values, fill = chunk_array.as_numpy_array(), chunk_spec.fill_value
        before = chunk_array.before if isinstance(chunk_array, _Decoded) else None
        # The fill value pads the chunks at the edges, and must neither count in the norm nor be blurred.
        variable = Variable(values, metadata=Metadata(fill_value=fill))
        kept = None if before is None else np.asarray(values == before)
        return chunk_spec.prototype.buffer.from_bytes(
            await asyncio.to_thread(to_bytes, variable, self._target, kept)
        )

    async def _decode_single(self, chunk_bytes: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        reader = FileReader(io.BytesIO(chunk_bytes.to_bytes()), "A chunk")
        header, dtype = reader.header, _native_type(chunk_spec)
        if (header.shape, header.dtype) != (chunk_spec.shape, dtype.newbyteorder("=")) or header.tile is None:
            raise InputError("A chunk does not have the shape and type of its array. Copy the store again.")
        return _Decoded((await asyncio.to_thread(Decoder(reader).whole)).astype(dtype, copy=False))


def _native_type(spec: Any) -> np.dtype[Any]:
    dtype: np.dtype[Any] = spec.dtype if isinstance(spec.dtype, np.dtype) else spec.dtype.to_native_dtype()
    return dtype
