"""The Zarr 3 codec `lowrank`: each chunk is a .lrk file. Zarr finds it by its entry point."""

import asyncio
import io
import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from zarr.abc.codec import ArrayBytesCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer, NDBuffer, cpu

from lowrank_cli.codec.array import plan
from lowrank_cli.codec.array.decode import Decoder
from lowrank_cli.codec.array.description import Description
from lowrank_cli.codec.array.encode import checked_bytes, write_parts
from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.array.passes import Passes, mark
from lowrank_cli.codec.array.tiling import Workspace
from lowrank_cli.codec.array.whole import in_memory
from lowrank_cli.codec.bounds import DEFAULT, Bound
from lowrank_cli.codec.problem import FAST, THOROUGH
from lowrank_cli.codec.targets import Targets, offered
from lowrank_cli.errors import InputError, UsageError
from lowrank_cli.formats.datasets.model import LONE, DataSet
from lowrank_cli.formats.datasets.roles import Roles
from lowrank_cli.formats.markers import is_usual_fill
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.variable import Variable
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import alternatives

_IN_PART = (
    "A chunk of the lowrank codec was written in part, so its other entries are now stored without loss, "
    "which can take ten times the bytes. Write whole chunks: gather the steps first, or make the chunks one "
    "step long."
)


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


@dataclass(frozen=True, init=False)
class LowrankCodec(ArrayBytesCodec):
    """A bound holds for each chunk, against its own norm or range. The fill value is kept exactly."""

    is_fixed_size = False
    bound: Bound
    fast: bool

    def __init__(self, *, fast: bool = False, **target: Any) -> None:
        known = [*(keyword for keyword in offered() if keyword != "size"), "fast"]
        if unknown := target.keys() - known:
            raise UsageError(
                f"The lowrank codec has no setting {min(unknown)!r}. Give {alternatives(known)}."
            )
        if (targets := Targets.parse(**target)).named:
            raise UsageError("The lowrank codec serves one array, so its target is a number without a name.")
        object.__setattr__(self, "bound", targets.rest or DEFAULT)
        object.__setattr__(self, "fast", bool(fast))

    def __getattr__(self, name: str) -> float | None:
        """Each setting, or None."""
        if name not in offered():
            raise AttributeError(name)
        return self.bound.json.get(name)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(**data.get("configuration", {}))

    def to_dict(self) -> dict[str, Any]:
        return {"name": "lowrank", "configuration": self.bound.json | ({"fast": True} if self.fast else {})}

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        raise NotImplementedError("the size of a chunk depends on its entries")

    async def _encode_single(self, chunk_array: NDBuffer, chunk_spec: ArraySpec) -> Buffer:
        values, fill = chunk_array.as_numpy_array(), chunk_spec.fill_value
        before = chunk_array.before if isinstance(chunk_array, _Decoded) else None
        kept = None if before is None else np.asarray(values == before)
        if kept is not None and (kept & (values != fill) & np.isfinite(values)).any():
            warnings.warn(_IN_PART, stacklevel=1)
        data = await asyncio.to_thread(
            self._encode, Variable(values, metadata=Metadata(fill_value=fill)), kept
        )
        return chunk_spec.prototype.buffer.from_bytes(data)

    def _encode(self, chunk: Variable, kept: Array | None) -> bytes:
        # The fill value pads the chunks at the edges, and must neither count in the norm nor be blurred.
        data_set, passes = DataSet("", chunk.format, {LONE: chunk}), Passes(Workspace.within(None), Watcher())
        bound = plan.assign_bounds(data_set, roles := Roles(data_set), Targets(self.bound))[LONE]
        part, _ = plan.variable_part(data_set, roles, LONE, bound, passes)
        # A codec sees no attributes, and no other chunk. An end may mark gaps, or be common elsewhere.
        part.both_ends, part.kept = True, None if kept is None else kept.__getitem__
        passes.survey([part])
        ends = [end[()] for end in part.rules.extent[:2]] if part.rules.extent else []
        if fills := list(filter(is_usual_fill, ends)):
            mark(part, [*part.markers, *fills])
            passes.survey([part], markers=False)
        effort = FAST if self.fast else THOROUGH
        return checked_bytes(
            write_parts(file := io.BytesIO(), [part], Description(), self.bound, effort, passes), file
        )

    async def _decode_single(self, chunk_bytes: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        variables, dtype = (
            Decoder(FileReader(chunk_bytes.to_bytes(), "A chunk")).data_set().variables,
            _native_type(chunk_spec),
        )
        chunk = variables.get(LONE)
        if (
            not chunk
            or chunk.sparse
            or (chunk.shape, chunk.dtype) != (chunk_spec.shape, dtype.newbyteorder("="))
        ):
            raise InputError("A chunk does not have the shape and type of its array. Copy the store again.")
        return _Decoded((await asyncio.to_thread(in_memory, chunk)).astype(dtype, copy=False))


def _native_type(spec: Any) -> np.dtype[Any]:
    dtype: np.dtype[Any] = spec.dtype if isinstance(spec.dtype, np.dtype) else spec.dtype.to_native_dtype()
    return dtype
