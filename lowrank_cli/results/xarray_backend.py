"""Opens a compressed file in xarray, which does the indexing and the decoding of conventions."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from xarray import Dataset, DataTree, Variable
from xarray.backends import (
    AbstractDataStore,
    BackendArray,
    BackendEntrypoint,
    CachingFileManager,
    StoreBackendEntrypoint,
)
from xarray.core import indexing

from lowrank_cli.errors import InputError
from lowrank_cli.runtime.types import Array


class LowrankBackend(BackendEntrypoint):
    description = "Open the arrays and data sets that lowrank has compressed (.lrk)"
    supports_groups = True
    open_dataset_parameters = (
        *("filename_or_obj", "drop_variables", "group", "mask_and_scale", "concat_characters"),
        *("decode_times", "decode_timedelta", "use_cftime", "decode_coords"),
    )

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        return (
            isinstance(filename_or_obj, str | os.PathLike) and Path(filename_or_obj).suffix.lower() == ".lrk"
        )

    def open_dataset(self, filename_or_obj: Any, *, group: str | None = None, **decoding: Any) -> Dataset:
        return _Group(_manager(filename_or_obj), (group or "").strip("/")).decoded(decoding)

    def open_groups_as_dict(
        self, filename_or_obj: Any, *, group: str | None = None, **decoding: Any
    ) -> dict[str, Dataset]:
        manager, top = _manager(filename_or_obj), (group or "").strip("/")
        below = [path for path in manager.acquire().groups if f"/{path}".startswith(f"/{top}/") or not top]
        return {
            f"/{path.removeprefix(top).lstrip('/')}": _Group(manager, path).decoded(decoding)
            for path in dict.fromkeys((top, *below))
        }

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> DataTree:
        tree = DataTree.from_dict(groups := self.open_groups_as_dict(filename_or_obj, **options))
        tree.set_close(groups["/"].close)
        return tree


def _manager(source: Any) -> Any:
    """It limits the number of open files, and opens one again after `close` or in another process."""
    is_path = isinstance(source, str | os.PathLike)
    return CachingFileManager(_open, Path(source).expanduser().absolute() if is_path else source, mode="r")


def _open(source: Any, mode: str) -> Any:
    from lowrank_cli.results.lazy import LrkFile  # xarray imports every backend, whatever it is to open

    return LrkFile(source, labelled=True)


class _Group(AbstractDataStore):
    def __init__(self, manager: Any, path: str) -> None:
        self._manager, self._path, self._file = manager, path, manager.acquire()
        if path not in self._file.groups:
            known = ", ".join(f"/{each}" for each in self._file.groups)
            raise InputError(f"{self._file.name} has no group {path}. It has {known}.")

    def decoded(self, decoding: dict[str, Any]) -> Dataset:
        dataset = StoreBackendEntrypoint().open_dataset(self, **decoding)
        dataset.set_close(self._manager.close)
        return dataset

    def get_attrs(self) -> dict[str, Any]:
        return dict(self._file.groups[self._path])

    def get_encoding(self) -> dict[str, Any]:
        unlimited = self._file.data_set.storage.get("unlimited")
        paths = (str(path).rpartition("/") for path in (unlimited if isinstance(unlimited, list) else ()))
        return {"unlimited_dims": {name for group, _, name in paths if group[1:] == self._path}}

    def get_variables(self) -> dict[str, Variable]:
        return {path.rpartition("/")[2]: self._variable(path) for path in self._file.members[self._path]}

    def _variable(self, path: str) -> Variable:
        array = self._file[path]
        encoding = {"dtype": str if array.dtype.hasobject else array.dtype, "source": self._file.name}
        if array.chunks and array.size:
            encoding["preferred_chunks"] = dict(zip(array.dims, array.chunks, strict=True))
        if array.dtype.kind == "S" and isinstance(array.attrs.get("_FillValue"), str):
            array.attrs["_FillValue"] = np.bytes_(array.attrs["_FillValue"].encode())
        values = indexing.LazilyIndexedArray(_Values(self._manager, path, array.shape, array.dtype))
        return Variable(array.dims, values, array.attrs, encoding)


class _Values(BackendArray):
    def __init__(self, manager: Any, path: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self._manager, self._path, self.shape, self.dtype = manager, path, shape, dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self._read
        )

    def _read(self, index: Iterable[Any]) -> Array:
        with self._manager.acquire_context() as file:
            return np.asarray(file[self._path].outer(tuple(index)), self.dtype)
